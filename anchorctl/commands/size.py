"""`anchorctl size`: how many anchors, and where, for a 90th percentile of at most X over a trace."""

from __future__ import annotations

import argparse
import importlib.util
import itertools
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.simulation.run import checked
from anchor_core.simulation.sizing import Sizing, held, size
from anchor_core.simulation.tape import read_rounds, write_round
from anchor_core.trace import Rows
from anchorctl.input_options import add_topology_options, add_trace_options, amount, topology_from, trace_from
from anchorctl.output import show, table
from anchorctl.plan_options import add_plan_options, plan_settings
from anchorctl.progress import bar, reading

EXAMPLE = "anchorctl size --topology koln_bs.txt --trace koln.tr.xz --target-latency 4 --plot size.png"
_FORMATS = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    parser.add_argument(
        "--target-latency", type=amount, required=True, metavar="X", help="for the 90th percentile, in the links' unit"
    )
    parser.add_argument("--share", type=amount, default=0.95, help="of the slots that must meet it (default: 0.95)")
    parser.add_argument("--anchors", metavar="N", help="the most anchors to try (default: every site)")
    parser.add_argument("--strategy", default="tail-aware", metavar="NAME", help="default: tail-aware")
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"draw the answer, as {', '.join(_FORMATS)}")
    add_plan_options(parser, without=("target_latency", "anchors", "strategy"))


def run(args: argparse.Namespace) -> int:
    own = {name: getattr(args, name) for name in ("target_latency", "anchors", "strategy")}
    settings = plan_settings(args).updated(own)
    if not 0 < args.share <= 1:
        raise InputError(f"--share must be above 0 and at most 1, such as 0.95, not {args.share:g}")
    if args.plot:
        _check_plot(args.plot)
    topology = topology_from(args)
    settings.check(topology)

    with tempfile.TemporaryFile() as tape:

        def record(chunks: Iterable[Rows]) -> int:
            tape.seek(0)
            tape.truncate()  # An unsorted trace is read a second time.
            seeded, count = rounds(topology, chunks, settings, [settings.seed], args.shadowing, args.max_gap), 0
            for each in checked((each[0] for each in seeded), settings.slot_seconds):
                write_round(tape, each)
                count += 1
            return count

        def replay() -> Iterator[Round]:
            tape.seek(0)
            with bar(iterable=read_rounds(tape), total=slots, desc=f"run {next(runs)}", unit="slot") as shown:
                yield from shown

        with reading(trace_from(args, topology)) as trace:
            slots, runs = trace.stream(record), itertools.count()
        sizing = size(topology, replay, settings, args.target_latency, args.share)

    result = _result(sizing, args)
    if args.plot:
        from anchorctl.size_plot import draw

        draw(topology, sizing, args.target_latency, args.share, _verdict(result), args.plot)
    show(args, result, _report(result))
    return 0 if sizing.answer else 1


def _check_plot(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}; make it first")
    if not importlib.util.find_spec("matplotlib"):
        raise InputError('--plot needs matplotlib; run pip install ".[plot]" in the checkout')


def _result(sizing: Sizing, args: argparse.Namespace) -> dict[str, Any]:
    answer = sizing.answer
    return {
        "target_latency": args.target_latency,
        "share": args.share,
        "strategy": args.strategy,
        "slots": len(sizing.trials[0].f1),
        "anchors": answer.anchors if answer else None,
        "met": answer.met if answer else None,
        "sites": answer.sites if answer else [],
        "open_share": answer.open_share if answer else {},
        "runs": [
            {"anchors": trial.anchors, "met": trial.met, "f1": float(trial.f1.mean()), "held": held(trial, args.share)}
            for trial in sizing.trials
        ],
    }


def _verdict(result: dict[str, Any]) -> str:
    target = f"the 90th percentile at or below {result['target_latency']:g}"
    if result["anchors"]:
        anchors = "1 anchor keeps" if result["anchors"] == 1 else f"{result['anchors']} anchors keep"
        return f"{anchors} {target} in {result['met']:.1%} of {result['slots']} slots, with {result['strategy']}."
    best = min(result["runs"], key=lambda each: each["held"])
    return (
        f"Even with {result['runs'][-1]['anchors']}, {result['strategy']} does not keep {target} in "
        f"{result['share'] * 100:g}% of slots. The lowest target met is {best['held']:g}, with {best['anchors']}."
    )


def _report(result: dict[str, Any]) -> str:
    rows = [(each["anchors"], f"{each['met']:.1%}", each["f1"], each["held"]) for each in result["runs"]]
    lines = [_verdict(result)]
    if result["anchors"]:
        lines.append(f"Sites: {' '.join(result['sites'])}")
        others = [f"{site} ({part:.0%})" for site, part in result["open_share"].items() if site not in result["sites"]]
        if others:
            lines.append(f"Used for a share of the time: {', '.join(others[:12])}{', …' * (len(others) > 12)}")
    header = "anchors", "slots on target", "mean percentile", f"held in {result['share'] * 100:g}% of slots"
    return "\n".join([*lines, "", table(rows, header)])
