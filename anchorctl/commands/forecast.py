"""`anchorctl forecast`: score the predictors on a trace."""

from __future__ import annotations

import argparse
from typing import Any

from anchor_core.study.forecasting import forecast
from anchorctl.options.inputs import add_network_options, add_trace_options, play_options, topology_from, trace_from
from anchorctl.options.planner import add_plan_options, plan_changes
from anchorctl.terminal import progress
from anchorctl.terminal.output import show, table

EXAMPLE = "anchorctl forecast --trace wednesday.csv --model city.npz --topology stations.txt --anchors 10"
_COLUMNS = {"rmse": "error (m)", "foreseen": "foreseen", "false_alarms": "false alarms", "objective": "objective"}
_EXPECTED = {
    "relocations": ("relocations", ","),
    "prepared": ("prepared", ".1%"),
    "ues_at_a_time": ("UEs at a time", ".1%"),
    "in_vain": ("in vain", ".1%"),
    "lead_seconds": ("mean lead (s)", ".0f"),
}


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
    options = {**plan_changes(args), **play_options(args), **({"predictor": args.predictor} if args.predictor else {})}
    result = forecast(topology, trace_from(args, topology, faded=False), progress=progress, **options)
    show(args, result, _text(result))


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
