"""`swap`: the greedy's sites, improved by exchanges on the same mean objective."""

from __future__ import annotations

import contextlib

import numpy as np

from anchor_core.placement.costs import FLOAT32_WHOLE, Costs, cheapest, costs_for, opening_costs
from anchor_core.placement.exchange import Effort, Exchange, Spent, Table
from anchor_core.placement.greedy import greedy_sites
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.slot import Slot

_STORED_ENTRIES = 1 << 22


class _Unstored:
    def __init__(self, costs: Costs, slot: Slot) -> None:
        self._costs, self._slot = costs, slot

    def take(self, indices: np.ndarray, axis: int) -> np.ndarray:
        if axis:
            return self._costs.table(self._slot.cell, self._slot.anchor, indices)
        return self._costs.table(self._slot.cell[indices], self._slot.anchor[indices])


def swap(problem: Problem) -> Choice:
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
    return Choice(sites, cheapest(problem, sites, weights))
