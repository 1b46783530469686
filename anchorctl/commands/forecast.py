"""`anchorctl forecast`: score the predictors on a trace."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable
from typing import Any

from anchor_core.errors import InputError
from anchor_core.mobility.lstm import Model, read_model
from anchor_core.mobility.places import Places
from anchor_core.mobility.predictors import PREDICTORS, Predictor, last, load_predictor, velocity
from anchor_core.mobility.scoring import handover_scores, position_errors
from anchor_core.mobility.trips import Trips
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.moves import Timing, expectation_scores
from anchor_core.simulation.replay import replay
from anchor_core.simulation.rounds import rounds, without_positions
from anchor_core.simulation.run import checked, play, simulate
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace
from anchorctl.options.inputs import add_network_options, add_trace_options, topology_from, trace_from
from anchorctl.options.planner import add_plan_options, plan_changes
from anchorctl.terminal.output import show, table
from anchorctl.terminal.progress import reading

EXAMPLE = "anchorctl forecast --trace wednesday.csv --model city.npz --topology stations.txt --anchors 10"
_COLUMNS = {"rmse": "error (m)", "foreseen": "foreseen", "false_alarms": "false alarms", "objective": "objective"}
_EXPECTED = {
    "relocations": ("relocations", ","),
    "prepared": ("prepared", ".1%"),
    "ues_at_a_time": ("UEs at a time", ".1%"),
    "in_vain": ("in vain", ".1%"),
    "lead_seconds": ("mean lead (s)", ".0f"),
}
_CELLS_ALONE = "cells"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trace_options(parser)
    parser.add_argument(
        "--topology", metavar="FILE", help="also score handovers; with --anchors, plans and expected sites"
    )
    parser.add_argument("--predictor", metavar="MODULE:FUNCTION", help="score your own beside ours")
    add_network_options(parser)
    add_plan_options(parser, without=("predictor",))


def run(args: argparse.Namespace) -> None:
    topology = topology_from(args) if args.topology else None
    trace = trace_from(args, topology)
    has_positions = getattr(trace, "has_positions", True)
    model = read_model(args.model)
    if topology is None and getattr(trace, "projection", None) and len(model.places.keys):
        warnings.warn("the model's junctions are not used: add the --topology that it was trained with", stacklevel=1)
        model = Model(model.horizon, model.weights, Places.none())
    settings = PlanSettings().updated({"slot_seconds": model.horizon, **plan_changes(args)})
    planning = settings.anchors is not None or settings.target_latency is not None
    if planning:
        if topology is None:
            raise InputError("the objective needs the stations too; add --topology")
        settings.check(topology)
    predictors: dict[str, Predictor] = {"lstm": model, "velocity": velocity, "last": last}
    if args.predictor and args.predictor not in (*predictors, "oracle"):
        predictors[args.predictor] = load_predictor(args.predictor)

    if not (has_positions or planning):
        raise InputError(
            f"{args.trace}: it has only serving cells, so only expected sites can be scored: add --anchors"
        )

    result = _positions(args.trace, trace, settings.slot_seconds, predictors) if has_positions else {}
    if topology is not None and has_positions:
        result.update(_handovers(args, topology, trace, settings, predictors))
    if topology is not None and planning:
        names = [name for name in predictors if has_positions or name not in PREDICTORS]
        if has_positions:
            result["objective"] = {
                name: _objective(args, topology, trace, settings, name) for name in (*names, "oracle")
            }
        foreseers = (_CELLS_ALONE, *(name for name in names if name != "last"))
        result["expectations"] = {name: _expectations(args, topology, trace, settings, name) for name in foreseers}
    show(args, result, _text(result))


def _positions(path: str, trace: Trace, horizon: float, predictors: dict[str, Predictor]) -> dict[str, Any]:
    with reading(trace) as watched:
        trips = watched.stream(lambda chunks: Trips.gather(chunks, horizon))
        samples = trips.samples(horizon)
        if not len(samples):
            raise InputError(
                f"{path}: no row has another of the same vehicle {horizon:g} s later; give a longer trace, "
                "or set --slot-seconds to a multiple of the time between its rows"
            )
        errors = position_errors(trips, samples, horizon, predictors)
    return {"horizon": horizon, "samples": len(samples), "share_of_vehicles": trips.share, "rmse": errors}


def _handovers(
    args: argparse.Namespace, topology: Topology, trace: Trace, settings: PlanSettings, predictors: dict[str, Predictor]
) -> dict[str, Any]:
    horizon = settings.slot_seconds
    options = {"slot_seconds": horizon, "shadowing": args.shadowing, "seed": settings.seed, "max_gap": args.max_gap}
    with reading(trace) as watched:
        return watched.stream(
            lambda chunks: handover_scores(
                topology, replay(topology, chunks, skip_idle=True, **options), horizon, predictors
            )
        )


def _objective(args: argparse.Namespace, topology: Topology, trace: Trace, settings: PlanSettings, name: str) -> float:
    settings = settings.updated({"predictor": name, "model": settings.model if name == "lstm" else None})
    with reading(trace) as watched:
        return simulate(topology, watched, settings, shadowing=args.shadowing, max_gap=args.max_gap)["objective"]


def _expectations(
    args: argparse.Namespace, topology: Topology, trace: Trace, settings: PlanSettings, name: str
) -> dict[str, Any]:
    """With reacting, as in the controller. The cells alone are what a core without a position feed would give it."""
    predictor = "last" if name == _CELLS_ALONE else name
    settings = settings.updated({"predictor": predictor, "model": settings.model if name == "lstm" else None})

    def scores(chunks: Iterable[Rows]) -> dict[str, Any]:
        seeded = rounds(topology, chunks, settings, [settings.seed], args.shadowing, args.max_gap, in_detail=True)
        played = checked((each[0] for each in seeded), settings.slot_seconds)
        played = without_positions(played) if name == _CELLS_ALONE else played
        return expectation_scores(list(play(topology, played, settings, react=True, timing=Timing())))

    with reading(trace) as watched:
        return watched.stream(scores)


def _text(result: dict[str, Any]) -> str:
    parts = [_positions_text(result)] if "rmse" in result else []
    if "expectations" in result:
        rows = [
            [
                name,
                *(None if scores[key] is None else format(scores[key], form) for key, (_, form) in _EXPECTED.items()),
            ]
            for name, scores in result["expectations"].items()
        ]
        titles = ["expected from", *(title for title, _ in _EXPECTED.values())]
        parts.append(f"Expected sites, in the trace's second half\n{table(rows, titles)}")
    return "\n\n".join(parts)


def _positions_text(result: dict[str, Any]) -> str:
    title = f"{result['samples']:,} samples, {result['horizon']:g} s ahead"
    if result["share_of_vehicles"] < 1:
        title += f", from {result['share_of_vehicles']:.1%} of the vehicles"
    if "handovers" in result:
        title += f"; {result['handovers']:,} handovers"
    formats = {"rmse": ".2f", "foreseen": ".1%", "false_alarms": ".1%", "objective": ".5f"}
    keys = [key for key in _COLUMNS if key in result]
    rows = [
        [name, *(None if result[key].get(name) is None else format(result[key][name], formats[key]) for key in keys)]
        for name in result.get("objective", result["rmse"])
    ]
    return f"{title}\n{table(rows, ['predictor', *(_COLUMNS[key] for key in keys)])}"
