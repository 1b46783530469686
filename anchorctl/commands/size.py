"""`anchorctl size`: how many anchors, and where, for a 90th percentile of at most X over a trace."""

from __future__ import annotations

import argparse
import itertools
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.simulation.run import checked
from anchor_core.simulation.sizing import Sizing, held, size, warm_up
from anchor_core.simulation.tape import read_rounds, write_round
from anchor_core.trace import Rows
from anchorctl.options.inputs import (
    add_topology_options,
    add_trace_options,
    amount,
    setting_of,
    topology_from,
    trace_from,
)
from anchorctl.options.planner import add_plan_options, add_react_option, plan_settings
from anchorctl.study.figure_files import FORMATS, check_figure_path
from anchorctl.terminal.output import show, table
from anchorctl.terminal.progress import bar, reading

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
    own = {name: getattr(args, name) for name in ("target_latency", "anchors")}
    settings = plan_settings(args).updated(own)
    if not 0 < args.share <= 1:
        raise InputError(f"--share must be above 0 and at most 1, such as 0.95, not {args.share:g}")
    if settings.strategy == "centralized":
        raise InputError(
            "centralized runs no edge anchor; leave --strategy out, and the answer is 0 if the core suffices"
        )
    if args.plot:
        check_figure_path(args.plot)
    topology = topology_from(args)
    settings.check(topology)

    with tempfile.TemporaryFile() as tape:

        def record(chunks: Iterable[Rows]) -> list[tuple[int, float]]:
            """Each round's place on the tape, and its share of newcomers."""
            tape.seek(0)
            tape.truncate()  # An unsorted trace is read a second time.
            seeded, marks = rounds(topology, chunks, settings, [settings.seed], args.shadowing, args.max_gap), []
            for each in checked((each[0] for each in seeded), settings.slot_seconds):
                marks.append((tape.tell(), (each.before < 0).sum() / max(len(each.before), 1)))
                write_round(tape, each)
            return marks

        def replay() -> Iterator[Round]:
            tape.seek(places[skipped])
            total = len(places) - skipped
            with bar(iterable=read_rounds(tape), total=total, desc=f"run {next(runs)}", unit="slot") as shown:
                yield from shown

        with reading(trace_from(args, topology)) as trace:
            (places, newcomers), runs = zip(*trace.stream(record)), itertools.count()
        skipped = warm_up(np.array(newcomers)) if args.warm_up is None else args.warm_up
        if not 0 <= skipped < len(places) - 1:
            raise InputError(f"--warm-up is {skipped}; give 0 to {len(places) - 2}, which leaves a slot to score")
        sizing = size(topology, replay, settings, args.target_latency, args.share, args.react)

    crowded = np.mean(np.array(newcomers[skipped + 1 :]) > 0.1)
    if crowded > 1 - args.share and not args.react:
        warnings.warn(
            f"in {crowded:.0%} of the slots over a tenth of the UEs are new, and wait on the core whatever the number "
            "of anchors; leave out --no-react, or see --max-gap and --warm-up",
            stacklevel=1,
        )
    result = {**_result(sizing, args), "strategy": settings.strategy, "core": topology.core, "warm_up": skipped}
    if args.plot:
        from anchorctl.study.size_plot import draw

        draw(topology, sizing, args.target_latency, args.share, _verdict(result), args.plot)
    show(args, result, _report(result, setting_of(topology)))
    return 0 if sizing.answer else 1


def _result(sizing: Sizing, args: argparse.Namespace) -> dict[str, Any]:
    answer, moving = sizing.answer, sizing.moving
    return {
        "target_latency": args.target_latency,
        "share": args.share,
        "slots": len(sizing.trials[0].f1),
        "anchors": answer.anchors if answer else None,
        "met": answer.met if answer else None,
        "sites": answer.sites if answer else [],
        "moving_anchors": moving.anchors if moving else None,
        "moving_met": moving.met if moving else None,
        "open_share": moving.open_share if moving else {},
        "runs": [
            {"anchors": trial.anchors, "met": trial.met, "f1": float(trial.f1.mean()), "held": held(trial, args.share)}
            for trial in sizing.trials
        ],
    }


def _verdict(result: dict[str, Any]) -> str:
    target, anchors = f"the 90th percentile at or below {result['target_latency']:g}", result["anchors"]
    if anchors is not None:
        who = {0: "0 anchors: the core alone keeps", 1: "1 anchor keeps"}.get(anchors, f"{anchors} anchors keep")
        return f"{who} {target} in {result['met']:.1%} of {result['slots']} slots{', and never move' * (anchors > 1)}."
    best = min(result["runs"], key=lambda each: each["held"])
    return (
        f"No {result['runs'][-1]['anchors']} fixed sites were found that keep {target} in "
        f"{result['share'] * 100:g}% of slots. The lowest target met is {best['held']:g}, with {best['anchors']}."
    )


def _report(result: dict[str, Any], setting: str) -> str:
    rows = [(each["anchors"], f"{each['met']:.1%}", each["f1"], each["held"]) for each in result["runs"]]
    lines, moving = [_verdict(result)], result["moving_anchors"]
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
