"""`anchorctl trace`: summarise a trace."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

import numpy as np

from anchor_core.trace import Rows
from anchorctl.options.inputs import TRACES, add_reading_options, open_trace
from anchorctl.terminal.output import show_file
from anchorctl.terminal.progress import reading

EXAMPLE = "anchorctl trace koln.tr.xz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="FILE", help=f"{TRACES}; plain, gz, bz2 or xz")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    trace = open_trace(args, args.trace, None, say=False)
    with reading(trace) as watched:
        result = watched.stream(_summarise)
    if not trace.has_positions:
        result.update(width_metres=None, height_metres=None)
    if trace.left_out:
        result["rows_left_out"] = trace.left_out
    if trace.has_cells:
        result["cells"] = len(trace.stations)
    show_file(args, {**result, "coordinates": trace.units}, trace.reading)


def _summarise(chunks: Iterable[Rows]) -> dict[str, Any]:
    count = first_second = 0
    start = end = 0.0
    low, high = np.full(2, np.inf), np.full(2, -np.inf)
    seen = np.empty(0)  # each UE's latest time
    gaps = np.zeros(3_600_001, dtype=np.int64)  # a histogram in milliseconds, up to an hour
    for rows in chunks:
        start, end = start if count else float(rows.time[0]), float(rows.time[-1])
        count += len(rows.time)
        low, high = np.minimum(low, rows.xy.min(axis=0)), np.maximum(high, rows.xy.max(axis=0))
        # Codes count up in order of arrival.
        first_second = max(first_second, int(rows.ue[rows.time < start + 1].max(initial=-1)) + 1)
        seen = np.append(seen, np.full(max(int(rows.ue.max()) + 1 - len(seen), 0), np.nan))
        order = np.argsort(rows.ue, kind="stable")
        ue, time = rows.ue[order], rows.time[order]
        again = np.append(False, ue[1:] == ue[:-1])
        gap = time - np.where(again, np.roll(time, 1), seen[ue])
        values, counts = np.unique(np.rint(np.minimum(gap[gap > 0], 3600) * 1000).astype(int), return_counts=True)
        gaps[values] += counts
        np.fmax.at(seen, ue, time)
    return {
        "rows": count,
        "vehicles": len(seen),
        "start": start,
        "end": end,
        "vehicles_in_first_second": first_second,
        "median_interval": int(np.searchsorted(gaps.cumsum(), gaps.sum() / 2)) / 1000 if gaps.any() else None,
        "width_metres": round(float(high[0] - low[0]), 1),
        "height_metres": round(float(high[1] - low[1]), 1),
    }
