"""`anchorctl size`: how many anchors, and where, for a 90th percentile of at most X over a trace."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from anchor_core.figures.saving import FORMATS
from anchor_core.study.sizing import check_options, size, verdict
from anchorctl.options.inputs import (
    add_topology_options,
    add_trace_options,
    amount,
    play_options,
    setting_of,
    topology_from,
    trace_from,
)
from anchorctl.options.planner import add_plan_options, add_react_option, plan_changes
from anchorctl.terminal import progress
from anchorctl.terminal.output import show, table

EXAMPLE = "anchorctl size --topology koln_bs.txt --trace koln.tr.xz --target-latency 4 --plot size.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    parser.add_argument(
        "--target-latency", type=amount, required=True, metavar="X", help="one-way 90th percentile, in the links' unit"
    )
    parser.add_argument("--share", type=amount, default=0.95, help="of the slots that must meet it (default: 0.95)")
    parser.add_argument("--anchors", metavar="N", help="the most anchors to try (default: every site)")
    parser.add_argument(
        "--warm-up",
        type=int,
        metavar="SLOTS",
        help="first slots to pass over (default: those in which the trace fills)",
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"draw the answer, as {', '.join(FORMATS)}")
    add_plan_options(parser, without=("target_latency", "anchors"))
    add_react_option(parser, default=True)


def run(args: argparse.Namespace) -> int:
    check_options(args.share, args.plot)
    own = {name: getattr(args, name) for name in ("target_latency", "anchors", "share", "warm_up", "react", "plot")}
    options, topology = {**plan_changes(args), **play_options(args), **own}, topology_from(args)
    result = size(topology, trace_from(args, topology, faded=False), progress=progress, **options)
    show(args, result, _report(result, setting_of(topology)))
    return 0 if result["anchors"] is not None else 1


def _report(result: dict[str, Any], setting: str) -> str:
    rows = [(each["anchors"], f"{each['met']:.1%}", each["f1"], each["held"]) for each in result["runs"]]
    lines, moving = [verdict(result)], result["moving_anchors"]
    if result["anchors"]:
        lines.append(f"Sites: {' '.join(result['sites'])}")
    if moving != result["anchors"]:
        used = [f"{site} ({part:.0%})" for site, part in result["open_share"].items()]
        lines.append(
            f"If {result['strategy']} may move them, {moving} will do, in {result['moving_met']:.1%} of the slots."
        )
        lines.append(f"Those are, for a share of the time, at: {', '.join(used[:12])}{', …' * (len(used) > 12)}")
    elif moving:
        lines.append(f"If {result['strategy']} may move them, no fewer will do.")
    lines.append(setting)
    if result["warm_up"]:
        lines.append(f"Passed over as warm-up: the first {result['warm_up']} of the trace's slots (--warm-up).")
    header = "fixed anchors", "slots on target", "mean percentile", f"held in {result['share'] * 100:g}% of slots"
    return "\n".join([*lines, "", table(rows, header)])
