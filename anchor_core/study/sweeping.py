"""`sweep`: simulate every combination of strategies, predictors, anchor counts, α and seeds."""

from __future__ import annotations

import contextlib
import itertools
import math
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.figures.saving import check_figure_path
from anchor_core.files.results import check_table_path, write_rows
from anchor_core.placement.settings import switch
from anchor_core.plug_ins import PlugIn
from anchor_core.study.grid import MAX_RUNS, Variant, run_grid
from anchor_core.study.progress import QUIET, Progress
from anchor_core.study.scenario import FilePath, check_not_an_input, scenario
from anchor_core.study.seeds import over_seeds
from anchor_core.topology import Topology
from anchor_core.trace import Trace


class Runs(list[dict[str, Any]]):
    """The rows of `sweep --out`, which pandas takes as they are."""

    resumed = 0  # how many of them were done already

    @property
    def means(self) -> list[dict[str, Any]]:
        """A row for each setting, with its means over the seeds."""
        return over_seeds(self)


def sweep(
    topology: Topology | FilePath,
    trace: Trace | FilePath,
    *,
    anchors: int | Iterable[int],
    strategies: Any = "steady",
    predictors: Any = "lstm",
    alphas: Any = None,
    seeds: int | Iterable[int] = 0,
    react: bool = False,
    reacting: Any = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: FilePath | None = None,
    plot: FilePath | None = None,
    progress: Progress = QUIET,
    **options: Any,
) -> Runs:
    """Keywords are the options of `anchorctl sweep`, with the same defaults. Each axis is a list, or one value.

    Strategies and predictors are names or functions. A sweep with a function as a strategy runs in this process
    unless `jobs` is given, so that the function's side effects are seen.
    """
    if alphas is not None and options.get("weights") is not None:
        raise InputError("give --alphas or --weights, not both")
    if out:
        check_table_path(out)
        check_not_an_input(out, topology=topology, trace=trace)
    if plot:
        check_figure_path(Path(plot))
    axes = {
        "strategy": _named(_listed("strategies", options.pop("strategy", strategies))),
        "predictor": _named(_listed("predictors", options.pop("predictor", predictors))),
        "anchors": _listed("anchors", anchors),
        **({} if alphas is None else {"weights": _listed("alphas", alphas)}),
        "seed": _listed("seeds", options.pop("seed", seeds)),
    }
    reacts = [switch("--reacting", each) for each in _listed("reacting", react if reacting is None else reacting)]
    if (count := math.prod(map(len, axes.values())) * len(reacts)) > MAX_RUNS:
        raise InputError(f"that makes {count:,} runs, and the limit is {MAX_RUNS:,}; vary less")
    given = scenario(topology, trace, options)
    planned = [given.settings.updated(dict(zip(axes, each))) for each in itertools.product(*axes.values())]
    grid = list(dict.fromkeys(Variant(settings, each) for settings in planned for each in reacts))
    if jobs is None and any(isinstance(name, PlugIn) for name in axes["strategy"]):
        jobs = 1
    with contextlib.nullcontext(f"{out}.resume") if out else tempfile.TemporaryDirectory() as folder:
        rows, resumed = run_grid(given, grid, Path(folder), jobs, scheduler, progress)
    runs = Runs(rows)
    runs.resumed = resumed
    if out:
        write_rows(out, runs)
    if plot:
        from anchor_core.figures.sweep_plot import draw

        draw(runs.means, "hops" if given.topology.in_hops else "the links' unit", Path(plot))
    return runs


def _listed(name: str, given: Any) -> list[Any]:
    values = given.split(",") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [given]
    if not values:
        raise InputError(f"{name} is empty; give at least one")
    return values


def _named(given: list[Any]) -> list[Any]:
    """Lambdas and closures share their names, and their runs must not be taken for one another's."""
    named: list[Any] = []
    for each in given:
        if callable(each):
            first = PlugIn.of(each)
            twins = sum(callable(other) and PlugIn.of(other) == first for other in given[: len(named)])
            each = PlugIn.of(each, f"#{twins + 1}" if twins else "")
        named.append(each)
    return named
