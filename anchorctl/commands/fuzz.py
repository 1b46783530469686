from __future__ import annotations

import argparse
import gc
import logging
import multiprocessing
import os
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from anchor_core.errors import InputError
from anchor_lab.model.schedule import run_schedule
from anchor_lab.model.tap import Violation
from anchorctl.terminal.output import show
from anchorctl.terminal.progress import bar

EXAMPLE = "anchorctl fuzz --schedules 100000"
_PER_TASK = 20
_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--schedules", type=int, default=1000, metavar="N", help="how many to run (1000)")
    parser.add_argument("--seed", type=int, default=0, help="of the first; the others count up from it (0)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, metavar="N", help="processes (one per core)")


def run(args: argparse.Namespace) -> int:
    if args.schedules < 1 or args.jobs < 1 or args.seed < 0:
        raise InputError("--schedules and --jobs must be 1 or more, and --seed 0 or more")
    seeds = range(args.seed, args.seed + args.schedules)
    totals: Counter[str] = Counter()
    failures = {}
    # A batch's rules come in a set's order, so a seed repeats only in a process whose hashes do.
    os.environ["PYTHONHASHSEED"] = "0"
    pool = ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        outcomes = pool.map(_attempt, seeds, chunksize=_PER_TASK)
        with bar(total=len(seeds), unit=" schedules") as progress:
            for seed, outcome in zip(seeds, outcomes):
                progress.update()
                if isinstance(outcome, str):
                    failures[f"seed {seed}"] = outcome
                else:
                    totals += outcome
    finally:
        pool.shutdown(cancel_futures=True)
    counts = {name.replace(" ", "_").lower(): count for name, count in totals.most_common()}
    show(
        args, {**counts, "schedules": len(seeds), "violations": len(failures), **dict(list(failures.items())[:_SHOWN])}
    )
    return 1 if failures else 0


def _prepare_worker() -> None:
    logging.disable()
    gc.freeze()
    gc.set_threshold(100_000)  # A schedule makes little garbage with cycles until it ends.


def _attempt(seed: int) -> Counter[str] | str:
    try:
        return run_schedule(seed)
    except Violation as violation:
        return str(violation)
    except Exception:
        return traceback.format_exc(limit=-2)
