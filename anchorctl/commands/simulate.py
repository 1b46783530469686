"""`anchorctl simulate`: replay a trace with one strategy."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from anchor_core.files.results import check_table_path, writing_table
from anchor_core.mobility.predictors import PREDICTORS
from anchor_core.simulation.moves import Timing
from anchor_core.simulation.run import BY_VEHICLE, MEANS, UeRows, simulate_slots, summarise
from anchor_core.study.scenario import Play, provenance
from anchor_core.trace import Rows
from anchorctl.options.inputs import (
    add_topology_options,
    add_trace_options,
    amount,
    check_not_an_input,
    play_options,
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
    "wait_seconds": "seconds that a relocation waits",
    "on_target": "share of slots on target",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    add_plan_options(parser)
    add_react_option(parser)
    parser.add_argument("--out", metavar="FILE", help="write a row for each slot, to a .csv or .parquet file")
    parser.add_argument("--per-ue", metavar="FILE", help="write a row for each UE and slot, likewise")
    parser.add_argument("--start-seconds", type=amount, default=0.0, metavar="S", help="for an anchor to start (0)")
    parser.add_argument(
        "--move-seconds", type=amount, default=0.0, metavar="S", help="for an application to follow (0)"
    )


def run(args: argparse.Namespace) -> None:
    settings = plan_settings(args)
    for path in filter(None, (args.out, args.per_ue)):
        check_table_path(path)
        check_not_an_input(args, path)
    topology = topology_from(args)
    settings.check(topology)
    traffic = trace_from(args, topology)
    timing = Timing(args.start_seconds, args.move_seconds) if args.start_seconds or args.move_seconds else None

    def consume(chunks: Iterable[Rows]) -> dict[str, Any]:
        with contextlib.ExitStack() as files:
            add_slot, add_ue = (path and files.enter_context(writing_table(path)) for path in (args.out, args.per_ue))

            def add_ues(ues: UeRows) -> None:
                columns = ues.named(topology, traffic.names)
                for values in zip(*columns.values()):
                    add_ue(dict(zip(columns, values)))

            def written() -> Iterator[dict[str, Any]]:
                how = args.shadowing, args.max_gap, args.react, timing, add_ue and add_ues
                for record in simulate_slots(topology, chunks, settings, *how):
                    if add_slot:
                        add_slot(record)
                    yield record

            return summarise(written())

    with reading(traffic) as trace:
        result = trace.stream(consume)
    rows = [
        (_LABELS.get(name, name), result[name], result["ci95"][name])
        for name in (*MEANS, "wait_seconds", "on_target")
        if name in result
    ]
    delays = {"start_seconds": args.start_seconds, "move_seconds": args.move_seconds}
    carried = provenance(settings, Play(**play_options(args)), react=args.react, **delays)
    reacting = ", reacting" if args.react else ""
    is_asked = getattr(traffic, "has_positions", True) or settings.predictor not in PREDICTORS
    predicting = f"predictor {settings.predictor}" if is_asked else "no positions to predict from"
    heading = f"{settings.strategy}, {predicting}{reacting}, {result['slots']} slots scored\n"
    heading += setting_of(topology)
    weighted = table(
        [(_LABELS[name], result[key]) for key, name in BY_VEHICLE.items()], ("slots weighted by UEs", "mean")
    )
    show(
        args,
        {**result, "core": topology.core, **carried},
        f"{heading}\n{table(rows, ('per slot', 'mean', '± 95 %'))}\n\n{weighted}",
    )
