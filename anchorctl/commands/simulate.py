"""`anchorctl simulate`: replay a trace with one strategy."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator
from typing import Any

from anchor_core.files.results import check_table_path, writing_table
from anchor_core.simulation.run import MEANS, simulate_slots, summarise
from anchor_core.trace import Rows
from anchorctl.options.inputs import (
    add_topology_options,
    add_trace_options,
    check_not_an_input,
    setting_of,
    topology_from,
    trace_from,
)
from anchorctl.options.planner import add_plan_options, add_react_option, plan_settings
from anchorctl.terminal.output import show, table
from anchorctl.terminal.progress import reading

EXAMPLE = "anchorctl simulate --topology koln_bs.txt --trace koln.tr.xz --anchors 10 --out slots.csv"
_LABELS = {
    "f1": "latency, 90th percentile (f1)",
    "f2": "deployment overhead (f2)",
    "f3": "relocation overhead (f3)",
    "mean_latency": "latency, mean",
    "p99_latency": "latency, 99th percentile",
    "overflow": "UEs that fit nowhere",
    "open_anchors": "anchors open",
    "redeployed": "share of anchors redeployed",
    "ues": "UEs",
    "on_target": "share of slots on target",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    add_plan_options(parser)
    add_react_option(parser)
    parser.add_argument("--out", metavar="FILE", help="write a row for each slot, to a .csv or .parquet file")


def run(args: argparse.Namespace) -> None:
    settings = plan_settings(args)
    if args.out:
        check_table_path(args.out)
        check_not_an_input(args, args.out)
    topology = topology_from(args)
    settings.check(topology)

    def consume(chunks: Iterable[Rows]) -> dict[str, Any]:
        records = simulate_slots(topology, chunks, settings, args.shadowing, args.max_gap, args.react)
        if not args.out:
            return summarise(records)
        with writing_table(args.out) as add:

            def written() -> Iterator[dict[str, Any]]:
                for record in records:
                    add(record)
                    yield record

            return summarise(written())

    with reading(trace_from(args, topology)) as trace:
        result = trace.stream(consume)
    rows = [
        (_LABELS.get(name, name), result[name], result["ci95"][name])
        for name in (*MEANS, "on_target")
        if name in result
    ]
    reacting = ", reacting" if args.react else ""
    heading = f"{settings.strategy}, predictor {settings.predictor}{reacting}, {result['slots']} slots scored\n"
    heading += setting_of(topology)
    show(args, {**result, "core": topology.core}, f"{heading}\n{table(rows, ('per slot', 'mean', '± 95 %'))}")
