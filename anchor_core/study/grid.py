"""Runs many settings on one trace. Everything finished is kept under a digest of its inputs, and never done twice."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.util
import json
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from anchor_core.errors import InputError
from anchor_core.files.streams import replacing
from anchor_core.placement.settings import PlanSettings
from anchor_core.plug_ins import PlugIn
from anchor_core.simulation import tape
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.simulation.run import BY_VEHICLE, checked
from anchor_core.step import Planner
from anchor_core.study.progress import Progress
from anchor_core.study.scenario import Scenario, provenance, version
from anchor_core.study.workers import Job, connect, cores, run_locally, run_on_dask
from anchor_core.trace import Rows

MAX_RUNS = 100_000
_MODEL_VERSION = 3  # It rises when the same settings give other results, so that those of before are not resumed.
MAX_SEEDS = 200  # Each has a file open while the trace is read.


class Variant(NamedTuple):
    settings: PlanSettings
    react: bool


def run_grid(
    given: Scenario,
    grid: Sequence[Variant],
    folder: Path,
    processes: int | None,
    scheduler: str | None,
    progress: Progress,
) -> tuple[list[dict[str, Any]], int]:
    """A row of results for each of `grid`, which share their slot length, and how many were there already."""
    topology, play = given.topology, given.play
    if processes is not None and processes < 1:
        raise InputError(f"--jobs is {processes}; give 1 or more")
    if len({settings.seed for settings, _ in grid}) > MAX_SEEDS:
        raise InputError(f"there are more seeds than the limit of {MAX_SEEDS}; sweep them in parts")
    for settings, _ in grid:
        settings.check(topology)
    predicting = {settings.predictor: settings for settings, _ in grid}
    for settings in predicting.values():
        Planner(settings)  # A wrong name is refused before any trace is read for the others.
    trace = given.trace.digest() or uuid.uuid4().hex
    shared = tape.VERSION, _MODEL_VERSION, version(), topology.to_node_link(), trace
    inputs = {
        name: _digest(*shared, (*play, each.slot_seconds, name), _content(each.model), _plug_in(name))
        for name, each in predicting.items()
    }

    def job_of(settings: PlanSettings, react: bool) -> Job:
        name = _digest(inputs[settings.predictor], settings.seed if play.shadowing and not play.fading else None)
        return Job(folder / f"{name}.tape", settings, react)

    code = {name: _plug_in(name) for name in {settings.strategy for settings, _ in grid}}
    paths = [
        folder
        / f"{_digest(inputs[each.predictor], provenance(each, play), code[each.strategy], *['react'] * react)}.json"
        for each, react in grid
    ]
    results = {path: _finished(path) for path in paths}
    todo = {path: job_of(*each) for path, each in zip(paths, grid) if results[path] is None}
    resumed = len(results) - len(todo)
    if todo:
        with contextlib.ExitStack() as stack:
            client = stack.enter_context(connect(scheduler)) if scheduler else None
            folder.mkdir(exist_ok=True)
            jobs, pending = list(todo.values()), list(todo)
            for name, settings in predicting.items():
                seeds = {job.tape: job.settings.seed for job in jobs if job.settings.predictor == name}
                if missing := {path: seed for path, seed in seeds.items() if not path.exists()}:
                    _record(given._replace(settings=settings), missing, progress)
            finished: Any = (
                run_on_dask(topology, jobs, client) if client else run_locally(topology, jobs, processes or cores())
            )
            stack.callback(finished.close)
            shown = stack.enter_context(progress.bar(total=len(results), initial=resumed, desc="runs", unit="run"))
            for i, summary in finished:
                with replacing(pending[i]) as scratch:
                    scratch.write_text(json.dumps(summary))
                results[pending[i]] = summary
                shown.update()
    return [_row(given, *each, results[path] or {}) for path, each in zip(paths, grid)], resumed


def _record(given: Scenario, seeds: Mapping[Path, int], progress: Progress) -> None:
    topology, trace, settings, play = given

    def consume(chunks: Iterable[Rows]) -> None:
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(open(stack.enter_context(replacing(path)), "wb")) for path in seeds]

            def written() -> Iterator[Round]:
                for played in rounds(topology, chunks, settings, list(seeds.values()), play.shadowing, play.max_gap):
                    for file, each in zip(files, played):
                        tape.write_round(file, each)
                    yield played[0]

            for _ in checked(written(), settings.slot_seconds):
                pass

    with progress.reading(trace) as watched:
        watched.stream(consume)


def _row(given: Scenario, settings: PlanSettings, react: bool, summary: Mapping[str, Any]) -> dict[str, Any]:
    row = {"strategy": str(settings.strategy), "anchors": settings.anchors, "alpha": settings.weights[0]}
    row.update(seed=settings.seed, slots=summary["slots"])
    for name, width in summary["ci95"].items():
        row[name], row[f"{name}_ci95"] = summary[name], width
    row.update(predictor=str(settings.predictor), react=react)
    row.update({name: summary[name] for name in BY_VEHICLE})
    carried = provenance(settings, given.play, weights=",".join(map(str, settings.weights)))
    others = {name: value for name, value in carried["settings"].items() if name not in row}
    return {**row, **others, "core": given.topology.core, "version": carried["version"]}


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
    """A digest of a user's module, so that editing it repeats its runs. A function's runs are always repeated."""
    if isinstance(name, PlugIn):
        return uuid.uuid4().hex
    try:
        spec = importlib.util.find_spec(name.partition(":")[0]) if ":" in name else None
    except (ImportError, ValueError):
        return None  # Loading it says what is wrong.
    return _content(spec.origin) if spec and spec.has_location else None
