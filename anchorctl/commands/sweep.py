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
from anchor_core.files.results import check_table_path
from anchorctl.input_options import add_topology_options, add_trace_options, check_not_an_input, topology_from
from anchorctl.output import show, table
from anchorctl.plan_options import add_plan_options, plan_settings
from anchorctl.study.sweep import MAX_RUNS, add_worker_options, sweep, whole_numbers, write_rows

EXAMPLE = (
    "anchorctl sweep --topology koln_bs.txt --trace koln.tr.xz --strategies overhead-aware,kmeans \\\n"
    "    --anchors 5-30:5 --alphas 0.3,0.5 --seeds 0-2 --out runs.csv"
)
_SHOWN = ("strategy", "anchors", "alpha", "seed", "f1", "f2", "f3", "objective")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    grid = parser.add_argument_group("what to vary")
    grid.add_argument(
        "--strategies", "--strategy", default="overhead-aware", metavar="NAME,…", help="(default: overhead-aware)"
    )
    grid.add_argument("--anchors", type=whole_numbers, required=True, metavar="N,…", help="5,10 or 1-30 or 5-30:5")
    grid.add_argument("--alphas", metavar="α,…", help="weights of latency, in place of --weights")
    grid.add_argument(
        "--seeds", type=whole_numbers, default=[0], metavar="SEED,…", help="of shadowing and strategy (0)"
    )
    add_plan_options(parser, without=("anchors", "strategy", "seed"))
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
    axes: dict[str, list[Any]] = {
        "strategy": args.strategies.split(","),
        "anchors": args.anchors,
        "weights": [base.weights] if args.alphas is None else args.alphas.split(","),
        "seed": args.seeds,
    }
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"that makes {count:,} runs, and the limit is {MAX_RUNS:,}; vary less")
    grid = list(dict.fromkeys(base.updated(dict(zip(axes, each))) for each in itertools.product(*axes.values())))
    topology = topology_from(args)
    with contextlib.nullcontext(f"{args.out}.resume") if args.out else tempfile.TemporaryDirectory() as folder:
        rows, resumed = sweep(args, topology, grid, Path(folder))
    if args.out:
        write_rows(args.out, rows)
    show(args, {"runs": rows, "resumed": resumed}, table([[row[key] for key in _SHOWN] for row in rows], _SHOWN))
