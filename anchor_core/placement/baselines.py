"""The eight strategies that the paper compares its greedy with. Each only picks sites; UEs go to the nearest."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from anchor_core.errors import InputError
from anchor_core.placement.baselines_clustering import communities, k_means
from anchor_core.placement.costs import TIE
from anchor_core.placement.greedy import greedy_sites
from anchor_core.placement.objective import rank
from anchor_core.placement.problem import Problem


def centralized(problem: Problem) -> list[int]:
    return []


def random(problem: Problem) -> np.ndarray:
    return problem.rng().choice(problem.candidates, problem.anchors, replace=False)


def greedy_average(problem: Problem) -> np.ndarray:
    return greedy_sites(problem, (1.0, 0.0, 0.0))


def greedy_percentile(problem: Problem) -> list[int]:
    """One site at a time, by least 90th percentile, then least mean, then the topology's order."""
    cells, ues = _active(problem)
    if not len(cells):
        return _filled(problem, [])
    topology, needed = problem.topology, rank(int(ues.sum()))
    tie = TIE * topology.extent.diameter
    latency = topology.latency[np.ix_(problem.candidates, cells)]
    best = topology.latency[topology.core_index, cells] if problem.settings.use_core else np.full(len(cells), np.inf)
    levels = np.union1d(latency, best)
    unused = np.ones(len(latency), bool)
    high = len(levels) - 1
    for _ in range(problem.anchors):
        # Bisect for the least level that some site brings 90 % of UEs under. It never rises from round to round.
        low, leaders = 0, np.flatnonzero(unused)
        while low < high:
            middle = (low + high) // 2
            bound = levels[middle] + tie
            enough = ((latency[leaders] <= bound) | (best <= bound)) @ ues >= needed
            low, high, leaders = (low, middle, leaders[enough]) if enough.any() else (middle + 1, high, leaders)
        winner = leaders[_first_least(np.minimum(latency[leaders], best) @ ues / ues.sum(), tie)]
        best, unused[winner] = np.minimum(best, latency[winner]), False
    return problem.candidates[~unused].tolist()


def static_kmeans(problem: Problem) -> list[int]:
    key = f"static centres {problem.anchors}"
    if key not in problem.memory:
        rng = np.random.default_rng(problem.settings.seed)
        counted = problem.topology.is_cell | problem.topology.is_site
        problem.memory[key] = k_means(_coordinates(problem)[counted], problem.anchors, rng)[0]
    return _nearest_sites(problem, problem.memory[key])


def kmeans(problem: Problem) -> list[int]:
    centres, _ = k_means(_coordinates(problem)[_active(problem)[0]], problem.anchors, problem.rng())
    return _nearest_sites(problem, centres)


def kmeans_greedy(problem: Problem) -> list[int]:
    cells = _active(problem)[0]
    centres, cluster = k_means(_coordinates(problem)[cells], problem.anchors, problem.rng())
    return _medians(problem, (cells[cluster == each] for each in range(len(centres))))


def modularity_greedy(problem: Problem) -> list[int]:
    return _medians(problem, communities(problem.topology, _active(problem)[0], problem.anchors, problem.rng()))


def _ues_by_cell(problem: Problem) -> np.ndarray:
    return np.bincount(problem.slot.cell, problem.slot.count, len(problem.topology.ids))


def _active(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The cells that have UEs, and how many each."""
    ues = _ues_by_cell(problem)
    return np.flatnonzero(ues), ues[ues > 0]


def _coordinates(problem: Problem) -> np.ndarray:
    if problem.topology.xy is None:
        raise InputError(
            f"strategy {problem.settings.strategy} needs coordinates, and the topology has none: "
            "give each node x and y, or lat and lon, or choose another strategy"
        )
    return problem.topology.xy


def _nearest_sites(problem: Problem, centres: np.ndarray) -> list[int]:
    """For each centre, the nearest site that an earlier centre has not taken."""
    free, sites = problem.candidates, []
    for centre in centres:
        metres = np.hypot(*(_coordinates(problem)[free] - centre).T)
        sites.append(int(free[_first_least(metres, 1e-6)]))
        free = free[free != sites[-1]]
    return _filled(problem, sites)


def _medians(problem: Problem, clusters: Iterable[np.ndarray]) -> list[int]:
    """In each cluster, the site with the least mean latency for its UEs. One with no site looks outside itself."""
    topology, ues = problem.topology, _ues_by_cell(problem)
    free = np.zeros(len(ues), bool)
    free[problem.candidates] = True
    sites = []
    for cells in sorted(filter(len, clusters), key=lambda cells: not free[cells].any()):
        options = cells[free[cells]] if free[cells].any() else np.flatnonzero(free)
        mean = topology.latency[np.ix_(options, cells)] @ ues[cells] / ues[cells].sum()
        sites.append(int(options[_first_least(mean, TIE * topology.extent.diameter)]))
        free[sites[-1]] = False
    return _filled(problem, sites)


def _filled(problem: Problem, sites: list[int]) -> list[int]:
    """With fewer clusters than anchors, the rest stay where they run, or take the earliest sites."""
    if len(sites) < problem.anchors:
        spare = np.setdiff1d(problem.candidates, sites)
        spare = spare[np.argsort(~np.isin(spare, problem.slot.deployed), kind="stable")]
        return sites + spare[: problem.anchors - len(sites)].tolist()
    return sites


def _first_least(values: np.ndarray, tie: float) -> int:
    return int((values <= values.min() + tie).argmax())
