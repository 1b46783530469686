"""`anchorctl sweep`: simulate every combination of strategies, anchor counts, α and seeds."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import math
import tempfile
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.files.results import check_table_path, write_rows
from anchor_core.placement.settings import switch
from anchorctl.options.inputs import (
    add_topology_options,
    add_trace_options,
    check_not_an_input,
    setting_of,
    topology_from,
)
from anchorctl.options.planner import add_plan_options, add_react_option, plan_settings
from anchorctl.study.figure_files import FORMATS, check_figure_path
from anchorctl.study.seeds import AXES, over_seeds
from anchorctl.study.sweep import MAX_RUNS, Variant, add_worker_options, sweep, whole_numbers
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
    base = plan_settings(args)
    if args.alphas is not None and args.weights is not None:
        raise InputError("give --alphas or --weights, not both")
    if args.out:
        check_table_path(args.out)
        check_not_an_input(args, args.out)
    if args.plot:
        check_figure_path(args.plot)
    axes: dict[str, list[Any]] = {
        "strategy": args.strategies.split(","),
        "predictor": args.predictors.split(","),
        "anchors": args.anchors,
        "weights": [base.weights] if args.alphas is None else args.alphas.split(","),
        "seed": args.seeds,
    }
    reacting = (
        [args.react] if args.reacting is None else [switch("--reacting", word) for word in args.reacting.split(",")]
    )
    if (count := math.prod(map(len, axes.values())) * len(reacting)) > MAX_RUNS:
        raise InputError(f"that makes {count:,} runs, and the limit is {MAX_RUNS:,}; vary less")
    planned = [base.updated(dict(zip(axes, each))) for each in itertools.product(*axes.values())]
    grid = list(dict.fromkeys(Variant(settings, react) for settings in planned for react in reacting))
    topology = topology_from(args)
    with contextlib.nullcontext(f"{args.out}.resume") if args.out else tempfile.TemporaryDirectory() as folder:
        rows, resumed = sweep(args, topology, grid, Path(folder))
    if args.out:
        write_rows(args.out, rows)
    means = over_seeds(rows)
    if args.plot:
        from anchorctl.study.sweep_plot import draw

        draw(means, "hops" if topology.in_hops else "the links' unit", args.plot)
    show(
        args,
        {"runs": rows, "means": means, "resumed": resumed, "core": topology.core},
        f"{setting_of(topology)}\n{_report(rows, means)}",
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
