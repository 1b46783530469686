"""`anchorctl reproduce`: the paper's figures 2 to 10 and its claims, measured on a trace."""

from __future__ import annotations

import argparse
import importlib.util
from pathlib import Path

from anchor_core.errors import InputError
from anchor_core.files.results import write_rows
from anchor_core.files.streams import replacing
from anchor_core.study.grid import Variant, run_grid
from anchor_core.study.scenario import scenario
from anchorctl.options.grid import add_worker_options
from anchorctl.options.inputs import (
    add_topology_options,
    add_trace_options,
    check_not_an_input,
    play_options,
    topology_from,
    trace_from,
)
from anchorctl.options.planner import add_plan_options, add_react_option, plan_settings
from anchorctl.study.claims import compare
from anchorctl.terminal import progress
from anchorctl.terminal.output import show

EXAMPLE = "anchorctl reproduce --topology koln_bs.txt --trace koln.tr.xz --out figures"
ALPHAS = (0.1, 0.2, 0.3, 0.33, 0.34, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
STRATEGIES = (
    *("overhead-aware", "centralized", "static-kmeans", "random", "greedy-percentile"),
    *("greedy-average", "kmeans", "kmeans-greedy", "modularity-greedy"),
)
_VERDICTS = {True: "yes", False: "**no**", None: "–"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    add_plan_options(parser, without=("anchors", "strategy", "weights", "target_latency", "deadline"))
    add_react_option(parser)
    parser.add_argument(
        "--strategies", default="", metavar="NAME,…", help="more for figures 6 to 10: ours, or package.module:function"
    )
    add_worker_options(parser)
    parser.add_argument("--max-anchors", type=int, metavar="N", help="try 1 to N anchors (default: 30, or every site)")
    parser.add_argument("--format", choices=("png", "svg", "pdf"), default="png", help="of the figures (default: png)")
    parser.add_argument("--out", metavar="FOLDER", default="figures", help="where to write (default: figures)")


def run(args: argparse.Namespace) -> None:
    if not importlib.util.find_spec("matplotlib"):
        raise InputError('drawing needs matplotlib; run pip install ".[plot]" in the checkout')
    from anchor_core.figures.paper import draw

    base, folder = plan_settings(args).updated({"strategy": "overhead-aware"}), Path(args.out)
    check_not_an_input(args, str(folder / "runs.csv"))
    topology = topology_from(args)
    most = min(30, int(topology.is_site.sum())) if args.max_anchors is None else args.max_anchors
    base.updated({"anchors": most}).check(topology)
    counts = [count for count in (5, 10, 15, 20) if count <= most] or [most]
    alpha_grid = [base.updated({"anchors": count, "weights": alpha}) for count in counts for alpha in ALPHAS]
    names = dict.fromkeys([*STRATEGIES, *filter(None, args.strategies.split(","))])
    anchor_grid = [base.updated({"strategy": name, "anchors": n + 1}) for name in names for n in range(most)]
    grid = list(dict.fromkeys(alpha_grid + anchor_grid))
    if folder.is_file():
        raise InputError(f"{folder} is a file; give --out a folder")
    folder.mkdir(parents=True, exist_ok=True)
    given = scenario(topology, trace_from(args, topology, faded=False), play_options(args))
    variants = [Variant(each, args.react) for each in grid]
    rows, resumed = run_grid(given, variants, folder / "runs.csv.resume", args.jobs, args.scheduler, progress)
    write_rows(folder / "runs.csv", rows)

    found = dict(zip(grid, rows))
    by_alpha, by_anchors = [found[each] for each in alpha_grid], [found[each] for each in anchor_grid]
    in_hops = topology.in_hops
    paths = draw(by_alpha, by_anchors, "hops" if in_hops else "the links' unit", folder, args.format)
    claims = compare(by_alpha, by_anchors, in_hops)
    text = "| claim | the paper | measured | agrees |\n|---|---|---|---|\n" + "".join(
        f"| {claim.subject} | {claim.paper} | {claim.measured} | {_VERDICTS[claim.agrees]} |\n" for claim in claims
    )
    with replacing(folder / "claims.md") as scratch:
        scratch.write_text(text, encoding="utf-8")
    result = {"figures": list(map(str, paths)), "claims": [claim._asdict() for claim in claims]}
    show(
        args,
        {**result, "runs": len(rows), "resumed": resumed},
        f"{text}\nFigures 2 to 10, claims.md and runs.csv are in {folder}",
    )
