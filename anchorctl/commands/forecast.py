"""`anchorctl forecast`: score the predictors on a trace."""

from __future__ import annotations

import argparse
import warnings
from typing import Any

from anchor_core.errors import InputError
from anchor_core.mobility.lstm import Model, read_model
from anchor_core.mobility.places import Places
from anchor_core.mobility.predictors import Predictor, last, load_predictor, velocity
from anchor_core.mobility.scoring import handover_scores, position_errors
from anchor_core.mobility.trips import Trips
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.replay import replay
from anchor_core.simulation.run import simulate
from anchor_core.topology import Topology
from anchor_core.trace import Trace
from anchorctl.options.inputs import add_network_options, add_trace_options, need_positions, topology_from, trace_from
from anchorctl.options.planner import add_plan_options, plan_changes
from anchorctl.terminal.output import show, table
from anchorctl.terminal.progress import reading

EXAMPLE = "anchorctl forecast --trace wednesday.csv --model city.npz --topology stations.txt --anchors 10"
_COLUMNS = {"rmse": "error (m)", "foreseen": "foreseen", "false_alarms": "false alarms", "objective": "objective"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trace_options(parser)
    parser.add_argument("--topology", metavar="FILE", help="also score handovers; with --anchors, the objective too")
    parser.add_argument("--predictor", metavar="MODULE:FUNCTION", help="score your own beside ours")
    add_network_options(parser)
    add_plan_options(parser, without=("predictor",))


def run(args: argparse.Namespace) -> None:
    topology = topology_from(args) if args.topology else None
    trace = trace_from(args, topology)
    need_positions(trace, args.trace)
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

    result = _positions(args.trace, trace, settings.slot_seconds, predictors)
    if topology is not None:
        result.update(_handovers(args, topology, trace, settings, predictors))
        if planning:
            result["objective"] = {
                name: _objective(args, topology, trace, settings, name) for name in (*predictors, "oracle")
            }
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


def _text(result: dict[str, Any]) -> str:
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
