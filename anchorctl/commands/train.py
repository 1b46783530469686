"""`anchorctl train`: fit the LSTM to traces."""

from __future__ import annotations

import argparse
import importlib.util

from anchor_core.errors import InputError
from anchor_core.files.streams import replacing
from anchor_core.mobility.examples import Roughness
from anchor_core.mobility.lstm import read_model
from anchor_core.mobility.towns import generated_trips
from anchor_core.mobility.trips import MOST_ROWS, Trips
from anchor_core.placement.settings import PlanSettings
from anchorctl.options.inputs import (
    add_network_options,
    add_reading_options,
    check_not_an_input,
    need_positions,
    open_trace,
    topology_from,
)
from anchorctl.terminal.output import show
from anchorctl.terminal.progress import bar, reading

EXAMPLE = "anchorctl train --trace monday.csv --trace tuesday.csv --out city.npz"
_FEWEST_SAMPLES = 100
_ANY_FEED = Roughness(thinned=0.55, noisy=0.12, young=0.1)
_TRUST_IN_GENERATED = 0.6  # Real cities differ from the generated ones: a full correction overshoots there.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--trace", metavar="FILE", action="append", help="a trace to learn from; may be repeated")
    source.add_argument("--generated", action="store_true", help="learn from generated towns, as the shipped model did")
    parser.add_argument("--out", metavar="MODEL", required=True, help="the model file to write")
    parser.add_argument("--slot-seconds", metavar="S", default="5", help="the horizon to be best at (5)")
    parser.add_argument("--epochs", type=int, default=10, metavar="N", help="passes of up to 200,000 samples each (10)")
    parser.add_argument("--seed", default="0", help="of every random draw (0)")
    parser.add_argument("--no-places", action="store_true", help="do not learn junctions: the model is for any city")
    parser.add_argument("--topology", metavar="FILE", help="needed to learn junctions from a trace in degrees")
    add_reading_options(parser)
    add_network_options(parser)


def run(args: argparse.Namespace) -> None:
    settings = PlanSettings().updated({"slot_seconds": args.slot_seconds, "seed": args.seed})
    horizon = settings.slot_seconds
    if args.epochs < 1:
        raise InputError(f"--epochs is {args.epochs}; give 1 or more")
    for path in args.trace or [None]:
        check_not_an_input(argparse.Namespace(trace=path, topology=args.topology), args.out)
    if importlib.util.find_spec("torch") is None:
        raise InputError('training needs PyTorch; run `pip install ".[train]"` in the checkout')

    with replacing(args.out) as scratch:
        trips, on_the_map = (generated_trips(settings.seed), False) if args.generated else _read(args, horizon)
        samples = len(trips.samples(horizon))
        if samples < _FEWEST_SAMPLES:
            raise InputError(
                f"{', '.join(args.trace or ['--generated'])}: only {samples} rows have another of the same vehicle "
                f"{horizon:g} s later, and training needs {_FEWEST_SAMPLES}; give a longer trace, or set "
                "--slot-seconds to a multiple of the time between its rows"
            )
        from anchor_core.mobility.training import train

        with bar(total=args.epochs, desc="training", unit="epoch") as shown:
            model = train(
                trips,
                horizon,
                epochs=args.epochs,
                seed=settings.seed,
                learn_places=on_the_map and not args.no_places,
                roughness=_ANY_FEED if args.generated else Roughness(),
                start=None if args.generated else read_model(),
                on_epoch=shown.update,
            )
        if args.generated:
            model = model.hedged(_TRUST_IN_GENERATED)
        scratch.write_bytes(model.to_bytes())
    places = len(model.places.keys)
    show(args, {"model": args.out, "horizon": horizon, "samples": samples, "epochs": args.epochs, "places": places})


def _read(args: argparse.Namespace, horizon: float) -> tuple[Trips, bool]:
    """The trips, and whether their metres are the ones that the model will later be given."""
    topology = topology_from(args) if args.topology else None
    parts, on_the_map = [], True
    for path in args.trace:
        trace = open_trace(args, path, topology)
        need_positions(trace, path)
        on_the_map &= topology is not None or trace.projection is None
        with reading(trace) as watched:
            parts.append(watched.stream(lambda chunks: Trips.gather(chunks, horizon, MOST_ROWS // len(args.trace))))
    return Trips.join(parts), on_the_map
