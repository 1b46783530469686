"""`anchorctl sweep`: simulate every combination of strategies, anchor counts, α and seeds."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from anchor_core.figures.saving import FORMATS
from anchor_core.study.scenario import version
from anchor_core.study.seeds import AXES
from anchor_core.study.sweeping import sweep
from anchorctl.options.grid import add_worker_options, whole_numbers
from anchorctl.options.inputs import (
    add_topology_options,
    add_trace_options,
    check_not_an_input,
    play_options,
    setting_of,
    topology_from,
    trace_from,
)
from anchorctl.options.planner import add_plan_options, add_react_option, plan_changes
from anchorctl.terminal import progress
from anchorctl.terminal.output import show, table

EXAMPLE = (
    "anchorctl sweep --topology koln_bs.txt --trace koln.tr.xz --strategies steady,kmeans \\\n"
    "    --anchors 5-30:5 --alphas 0.3,0.5 --seeds 0-2 --out runs.csv --plot runs.pdf"
)
_TERMS = ("f1", "f2", "f3", "objective")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    grid = parser.add_argument_group("what to vary")
    grid.add_argument("--strategies", "--strategy", default="steady", metavar="NAME,…", help="(default: steady)")
    grid.add_argument("--anchors", type=whole_numbers, required=True, metavar="N,…", help="5,10 or 1-30 or 5-30:5")
    grid.add_argument("--alphas", metavar="α,…", help="weights of latency, in place of --weights")
    grid.add_argument(
        "--seeds", type=whole_numbers, default=[0], metavar="SEED,…", help="of shadowing and strategy (0)"
    )
    grid.add_argument(
        "--predictors",
        "--predictor",
        default="lstm",
        metavar="NAME,…",
        help="lstm (default), velocity, last, oracle, or your own",
    )
    reacting = grid.add_mutually_exclusive_group()
    add_react_option(reacting)
    reacting.add_argument("--reacting", metavar="off,on", help="without reacting and with it")
    add_plan_options(parser, without=("anchors", "strategy", "seed", "predictor"))
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"draw the means over seeds, as {', '.join(FORMATS)}")
    add_worker_options(parser)
    parser.add_argument(
        "--out", metavar="FILE", help="write a row for each run, to .csv or .parquet; FILE.resume keeps finished work"
    )


def run(args: argparse.Namespace) -> None:
    check_not_an_input(args, args.out)
    names = "strategies", "predictors", "anchors", "alphas", "seeds", "react", "reacting", "jobs", "scheduler"
    options = {**plan_changes(args), **play_options(args), **{name: getattr(args, name) for name in names}}
    topology = topology_from(args)
    trace = trace_from(args, topology, faded=False)
    runs = sweep(topology, trace, out=args.out, plot=args.plot, progress=progress, **options)
    if runs.resumed:
        print(f"{runs.resumed} of {len(runs)} runs are already done, in {args.out}.resume", file=sys.stderr)
    show(
        args,
        {"runs": runs, "means": runs.means, "resumed": runs.resumed, "core": topology.core, "version": version()},
        f"{setting_of(topology)}\n{_report(runs, runs.means)}",
    )


def _report(rows: list[dict[str, Any]], means: list[dict[str, Any]]) -> str:
    axes = [axis for axis in AXES if axis not in ("predictor", "react") or len({row[axis] for row in rows}) > 1]
    terms = [term for term in (*_TERMS, "on_target") if term in rows[0]]
    shown = [*axes, "seed", *terms]
    text = table([[row[key] for key in shown] for row in rows], shown)
    if len(means) == len(rows):
        return text
    shown = [*axes, *(f"{term}{part}" for term in terms for part in ("", "_ci95"))]
    header = ["± 95 %" if key.endswith("_ci95") else key for key in shown]
    return f"{text}\n\nover {means[0]['seeds']} seeds\n{table([[row[key] for key in shown] for row in means], header)}"
