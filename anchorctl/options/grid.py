"""The options of the commands that run many simulations."""

from __future__ import annotations

import argparse
import re

from anchor_core.study.grid import MAX_RUNS


def add_worker_options(parser: argparse.ArgumentParser) -> None:
    where = parser.add_argument_group("where to run").add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, metavar="N", help="local processes (default: one for each core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")


def whole_numbers(text: str) -> list[int]:
    """An argument type: 5,10 or 1-30 or 5-30:5."""
    numbers: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d{1,12})(?:-(\d{1,12})(?::([1-9]\d*))?)?", part.strip())
        span = range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1)) if found else range(0)
        if not 0 < len(span) <= MAX_RUNS:
            raise argparse.ArgumentTypeError(f"cannot read {part!r}; write 5,10 or 1-30 or 5-30:5, up to {MAX_RUNS:,}")
        numbers += span
    return list(dict.fromkeys(numbers))
