"""Runs many settings on one trace. Everything finished is kept under a digest of its inputs, and never done twice."""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import importlib.metadata
import importlib.util
import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.files.results import writing_table
from anchor_core.files.streams import replacing
from anchor_core.files.traces import FileTrace
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation import tape
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.simulation.run import checked
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace
from anchorctl.input_options import trace_from
from anchorctl.progress import bar, reading
from anchorctl.study.workers import Job, connect, cores, run_locally, run_on_dask

MAX_RUNS = 100_000
MAX_SEEDS = 200  # Each has a file open while the trace is read.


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


def sweep(
    args: argparse.Namespace, topology: Topology, grid: Sequence[PlanSettings], folder: Path
) -> tuple[list[dict[str, Any]], int]:
    """A row of results for each of `grid`, which share predictor and slot length, and how many were there already."""
    if args.jobs is not None and args.jobs < 1:
        raise InputError(f"--jobs is {args.jobs}; give 1 or more")
    seeds = sorted({settings.seed for settings in grid})
    if len(seeds) > MAX_SEEDS:
        raise InputError(f"there are more seeds than the limit of {MAX_SEEDS}; sweep them in parts")
    for settings in grid:
        settings.check(topology)
    trace, first = trace_from(args, topology), grid[0]
    inputs = _digest(
        tape.VERSION,
        [found.version for found in importlib.metadata.distributions(name="ryu-anchor")][:1],
        topology.to_node_link(),
        trace.digest() if isinstance(trace, FileTrace) else "generated",
        (args.shadowing, args.max_gap, first.slot_seconds, first.predictor),
        _content(first.model),
        _plug_in(first.predictor),
    )
    tapes = {seed: folder / f"{_digest(inputs, seed if args.shadowing else None)}.tape" for seed in seeds}
    code = {name: _plug_in(name) for name in {settings.strategy for settings in grid}}
    paths = [folder / f"{_digest(inputs, each.to_mapping(), code[each.strategy])}.json" for each in grid]
    results = {path: _finished(path) for path in paths}
    todo = {path: Job(tapes[each.seed], each) for path, each in zip(paths, grid) if results[path] is None}
    resumed = len(results) - len(todo)
    if resumed:
        print(f"{resumed} of {len(results)} runs are already done, in {folder}", file=sys.stderr)
    if todo:
        with contextlib.ExitStack() as stack:
            client = stack.enter_context(connect(args.scheduler)) if args.scheduler else None
            folder.mkdir(exist_ok=True)
            jobs, pending = list(todo.values()), list(todo)
            if missing := {job.tape: job.settings.seed for job in jobs if not job.tape.exists()}:
                _record(args, topology, trace, first, missing)
            finished: Any = (
                run_on_dask(topology, jobs, client) if client else run_locally(topology, jobs, args.jobs or cores())
            )
            stack.callback(finished.close)
            shown = stack.enter_context(bar(total=len(results), initial=resumed, desc="runs", unit="run"))
            for i, summary in finished:
                with replacing(pending[i]) as scratch:
                    scratch.write_text(json.dumps(summary))
                results[pending[i]] = summary
                shown.update()
    return [_row(each, results[path] or {}) for path, each in zip(paths, grid)], resumed


def write_rows(path: str | Path, rows: Iterable[Mapping[str, Any]]) -> None:
    with writing_table(path) as add:
        for row in rows:
            add(row)


def _record(
    args: argparse.Namespace, topology: Topology, trace: Trace, settings: PlanSettings, seeds: Mapping[Path, int]
) -> None:
    def consume(chunks: Iterable[Rows]) -> None:
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(open(stack.enter_context(replacing(path)), "wb")) for path in seeds]

            def written() -> Iterator[Round]:
                for played in rounds(topology, chunks, settings, list(seeds.values()), args.shadowing, args.max_gap):
                    for file, each in zip(files, played):
                        tape.write_round(file, each)
                    yield played[0]

            for _ in checked(written(), settings.slot_seconds):
                pass

    with reading(trace) as watched:
        watched.stream(consume)


def _row(settings: PlanSettings, summary: Mapping[str, Any]) -> dict[str, Any]:
    row = {"strategy": settings.strategy, "anchors": settings.anchors, "alpha": settings.weights[0]}
    row.update(seed=settings.seed, slots=summary["slots"])
    for name, width in summary["ci95"].items():
        row[name], row[f"{name}_ci95"] = summary[name], width
    return row


def _finished(path: Path) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


def _content(path: str | None) -> str | None:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if path else None


def _plug_in(name: str) -> str | None:
    """A digest of a user's module, so that editing it repeats its runs."""
    try:
        spec = importlib.util.find_spec(name.partition(":")[0]) if ":" in name else None
    except (ImportError, ValueError):
        return None  # Loading it says what is wrong.
    return _content(spec.origin) if spec and spec.has_location else None
