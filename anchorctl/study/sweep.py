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
from typing import Any, NamedTuple

from anchor_core.errors import InputError
from anchor_core.files.streams import replacing
from anchor_core.files.traces import FileTrace
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation import tape
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.simulation.run import checked
from anchor_core.step import Planner
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace
from anchorctl.options.inputs import trace_from
from anchorctl.study.workers import Job, connect, cores, run_locally, run_on_dask
from anchorctl.terminal.progress import bar, reading

MAX_RUNS = 100_000
_MODEL_VERSION = 2  # It rises when the same settings give other results, so that those of before are not resumed.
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


class Variant(NamedTuple):
    settings: PlanSettings
    react: bool


def sweep(
    args: argparse.Namespace, topology: Topology, grid: Sequence[Variant], folder: Path
) -> tuple[list[dict[str, Any]], int]:
    """A row of results for each of `grid`, which share their slot length, and how many were there already."""
    if args.jobs is not None and args.jobs < 1:
        raise InputError(f"--jobs is {args.jobs}; give 1 or more")
    if len({settings.seed for settings, _ in grid}) > MAX_SEEDS:
        raise InputError(f"there are more seeds than the limit of {MAX_SEEDS}; sweep them in parts")
    for settings, _ in grid:
        settings.check(topology)
    predicting = {settings.predictor: settings for settings, _ in grid}
    for settings in predicting.values():
        Planner(settings)  # A wrong name is refused before any trace is read for the others.
    trace = trace_from(args, topology)
    shared = (
        tape.VERSION,
        _MODEL_VERSION,
        [found.version for found in importlib.metadata.distributions(name="ryu-anchor")][:1],
        topology.to_node_link(),
        trace.digest() if isinstance(trace, FileTrace) else "generated",
    )
    inputs = {
        name: _digest(
            *shared, (args.shadowing, args.max_gap, each.slot_seconds, name), _content(each.model), _plug_in(name)
        )
        for name, each in predicting.items()
    }

    def job_of(settings: PlanSettings, react: bool) -> Job:
        name = _digest(inputs[settings.predictor], settings.seed if args.shadowing else None)
        return Job(folder / f"{name}.tape", settings, react)

    code = {name: _plug_in(name) for name in {settings.strategy for settings, _ in grid}}
    paths = [
        folder / f"{_digest(inputs[each.predictor], each.to_mapping(), code[each.strategy], *['react'] * react)}.json"
        for each, react in grid
    ]
    results = {path: _finished(path) for path in paths}
    todo = {path: job_of(*each) for path, each in zip(paths, grid) if results[path] is None}
    resumed = len(results) - len(todo)
    if resumed:
        print(f"{resumed} of {len(results)} runs are already done, in {folder}", file=sys.stderr)
    if todo:
        with contextlib.ExitStack() as stack:
            client = stack.enter_context(connect(args.scheduler)) if args.scheduler else None
            folder.mkdir(exist_ok=True)
            jobs, pending = list(todo.values()), list(todo)
            for name, settings in predicting.items():
                seeds = {job.tape: job.settings.seed for job in jobs if job.settings.predictor == name}
                if missing := {path: seed for path, seed in seeds.items() if not path.exists()}:
                    _record(args, topology, trace, settings, missing)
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
    return [_row(*each, results[path] or {}) for path, each in zip(paths, grid)], resumed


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


def _row(settings: PlanSettings, react: bool, summary: Mapping[str, Any]) -> dict[str, Any]:
    row = {"strategy": settings.strategy, "anchors": settings.anchors, "alpha": settings.weights[0]}
    row.update(seed=settings.seed, slots=summary["slots"])
    for name, width in summary["ci95"].items():
        row[name], row[f"{name}_ci95"] = summary[name], width
    return {**row, "predictor": settings.predictor, "react": react}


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
