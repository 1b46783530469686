"""`swap`: the greedy's sites, improved by exchanges on the same mean objective."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from anchor_core.placement.costs import FLOAT32_WHOLE, Costs, cheapest, costs_for, opening_costs
from anchor_core.placement.exchange import Effort, Exchange, Spent, Table
from anchor_core.placement.greedy import greedy_sites
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.slot import Slot

_STORED_ENTRIES = 1 << 22
_WAIT_SLOTS, _REMEMBERED_SLOTS = 6, 24


class _Unstored:
    def __init__(self, costs: Costs, slot: Slot) -> None:
        self._costs, self._slot = costs, slot

    def take(self, indices: np.ndarray, axis: int) -> np.ndarray:
        if axis:
            return self._costs.table(self._slot.cell, self._slot.anchor, indices)
        return self._costs.table(self._slot.cell[indices], self._slot.anchor[indices])


def swap(problem: Problem) -> Choice:
    """A site that has been stopped starts again only once it has been wanted for some slots in a row.

    A UE on a border would otherwise have two sites take turns, since each change pays within its one slot.
    """
    sites, deployed = _best_sites(problem), set(problem.slot.deployed)
    wanted = set(sites.tolist())
    # For each site that has run lately: the last slot in which it ran or was wanted, and for how many it has waited.
    past: dict[int, tuple[int, int]] = problem.memory.get("swap", {})
    recent = {site: (last, 0) for site, (last, _) in past.items() if problem.number - last < _REMEMBERED_SLOTS}
    returning = wanted.intersection(recent) - deployed
    recent.update({site: (problem.number, past[site][1] + 1) for site in returning})
    problem.memory["swap"] = {**recent, **dict.fromkeys(deployed, (problem.number, 0))}
    if any(recent[site][1] < _WAIT_SLOTS for site in returning):
        resting = [site for site in recent.keys() - deployed if recent[site][1] < _WAIT_SLOTS]
        others = np.setdiff1d(problem.candidates, resting)
        if len(deployed.intersection(others.tolist())) >= problem.anchors:  # A needed anchor does not wait.
            sites = _best_sites(dataclasses.replace(problem, candidates=others))
    return Choice(sites, cheapest(problem, sites, problem.settings.weights))


def _best_sites(problem: Problem) -> np.ndarray:
    slot, weights = problem.slot, problem.settings.weights
    sites, ues = greedy_sites(problem, weights), int(slot.count.sum())
    if ues:
        costs = costs_for(problem.topology, weights)
        table: Table = _Unstored(costs, slot)
        if len(slot.cell) * len(costs.near) <= _STORED_ENTRIES:
            table = costs.table(slot.cell, slot.anchor)
        fallback = np.full(len(slot.cell), costs.largest)
        if problem.settings.use_core:
            fallback = table.take(np.array([problem.topology.core_index]), 1)[:, 0]
        count = slot.count.astype(np.float32 if costs.whole and 2 * ues * costs.largest < FLOAT32_WHOLE else float)
        opening = opening_costs(problem, weights) * (ues / costs.unit)
        effort = Effort(problem.deadline.seconds * 0.55, problem.deadline.share(0.9), problem.topology.extent.stations)
        with contextlib.suppress(Spent):
            search = Exchange(table, count, opening, fallback, sites, effort)
            for better in search.improvements(problem.rng(), patience=20 + 8 * problem.anchors):
                sites = better
    return sites
