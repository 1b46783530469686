"""For `optimal`: the paper's integer program with the percentile fixed at a bound, solved by HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_matrix

from anchor_core.placement.costs import opening_costs, options
from anchor_core.placement.objective import rank, unit_costs
from anchor_core.placement.problem import Deadline, Problem
from anchor_core.placement.resources import Resources, limits_anything, loads
from anchor_core.placement.slot import CORE, Assignment

# HiGHS looks at the clock only now and then, so a program is not begun unless there is time for its size.
_ENTRIES_PER_SECOND = 150_000
_OPTIMAL, _INFEASIBLE = 0, 2


class Solution(NamedTuple):
    least: float  # proven: no plan within the bound has less overhead; infinite if there is none below the cutoff
    sites: np.ndarray | None = None
    assignment: Assignment | None = None  # only under limits; otherwise it follows from the sites


class _Rows:
    """A sparse constraint matrix, built a block of rows at a time."""

    def __init__(self) -> None:
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._limits: list[tuple[np.ndarray, ...]] = []

    def add(self, rows: int, low: object, high: object, *terms: tuple) -> None:
        """Each term is (row, variable, coefficient), broadcast together."""
        first = sum(len(low) for low, _ in self._limits)
        for term in terms:
            row, variable, coefficient = map(np.ravel, np.broadcast_arrays(*term))
            self._entries.append((row + first, variable, coefficient))
        self._limits.append((np.full(rows, low, dtype=float), np.full(rows, high, dtype=float)))

    def solve(self, cost: np.ndarray, whole: np.ndarray, most: np.ndarray, deadline: Deadline) -> tuple:
        """The best values found or None, and a lower bound on their cost."""
        row, variable, coefficient = map(np.concatenate, zip(*self._entries))
        low, high = map(np.concatenate, zip(*self._limits))
        seconds = deadline.left() - len(row) / _ENTRIES_PER_SECOND
        if seconds <= 0:
            return None, -np.inf
        matrix = csr_matrix((coefficient, (row.astype(np.int32), variable.astype(np.int32))), (len(low), len(cost)))
        result = milp(
            cost,
            constraints=LinearConstraint(matrix, low, high),
            integrality=whole,
            bounds=Bounds(0, most),
            options={"time_limit": seconds, "mip_rel_gap": 0},
        )
        if result.status in (_OPTIMAL, _INFEASIBLE):
            return result.x, np.inf if result.x is None else result.fun
        proven = result.get("mip_dual_bound")
        return result.x, -np.inf if proven is None or np.isnan(proven) else proven


class Program:
    """Overheads are the weighted f2 and f3, plus `penalty` for each UE that overflows to the core."""

    def __init__(self, problem: Problem) -> None:
        topology, settings, slot = problem.topology, problem.settings, problem.slot
        self._problem, self._ues = problem, int(slot.count.sum())
        self.limited = limits_anything(topology, settings)
        self.penalty = 3 * sum(settings.weights) if self.limited and not settings.may_use_core(topology) else 0.0
        self.anchors, self.stations = options(problem.topology, problem.settings, problem.candidates)
        if self.penalty:
            self.anchors, self.stations = np.append(self.anchors, CORE), np.append(self.stations, topology.core_index)
        _, per_start, self._per_move = unit_costs(topology, settings, self._ues)
        self._opening = opening_costs(problem, settings.weights)[problem.candidates]
        self._stopping_all = per_start * settings.stop_cost * len(set(slot.deployed))
        self.least_overhead = self._stopping_all + float(np.sort(self._opening)[: problem.anchors].sum())

    def cover(self, bound: float, deadline: Deadline) -> Solution:
        """Any sites that have 90 % of the UEs within `bound`, whatever the overheads and limits."""
        slot, sites = self._problem.slot, len(self._opening)
        demand = np.bincount(slot.cell, slot.count)
        cells = demand.nonzero()[0]
        within = self._problem.topology.latency[np.ix_(cells, self.stations)] <= bound
        covered = sites + np.arange(len(cells))
        rows = _Rows()
        rows.add(1, self._problem.anchors, self._problem.anchors, (0, np.arange(sites), 1))
        by_core = within[:, sites:].any(axis=1)
        rows.add(len(cells), -np.inf, by_core, (covered - sites, covered, 1), (*within[:, :sites].nonzero(), -1))
        rows.add(1, rank(self._ues), np.inf, (0, covered, demand[cells]))
        each = np.arange(sites + len(cells))
        found, least = rows.solve(np.zeros(len(each)), each < sites, np.ones(len(each)), deadline)
        return Solution(np.inf if least == np.inf else self.least_overhead, self._sites(found))

    def solve(self, bound: float, cutoff: float, deadline: Deadline) -> Solution:
        """The plan of least overhead, if that is below `cutoff`, that has 90 % of the UEs within `bound`.

        The variables are: whether each site is open, and how many UEs of a source go to an anchor. Under limits the
        sources are the groups. Otherwise a UE that is not counted within the bound may go anywhere, whatever its
        cell, so those pass through one more source per old anchor, which makes the program several times smaller.
        """
        problem, slot, sites = self._problem, self._problem.slot, len(self._opening)
        groups, old, size = len(slot.count), slot.anchor, slot.count
        if groups * len(self.stations) > 20 * _ENTRIES_PER_SECOND * deadline.left():
            return Solution(self.least_overhead)
        within = problem.topology.latency[np.ix_(slot.cell, self.stations)] <= bound
        spare, rows = self._ues - rank(self._ues), _Rows()
        if self.limited:
            source, column = np.ones_like(within).nonzero()
            spills = np.arange(0)
        else:
            pooled, pool = np.unique(old, return_inverse=True)
            source, column = np.vstack([within, np.ones((len(pooled), len(self.stations)), dtype=bool)]).nonzero()
            old, size = np.append(old, pooled), np.append(size, np.minimum(np.bincount(pool, size), spare))
            spills = np.arange(groups)
        flow, spill = sites + np.arange(len(source)), sites + len(source) + spills
        supply = np.append(slot.count, np.zeros(len(size) - groups))
        passing = [] if self.limited else [(spills, spill, 1), (groups + pool, spill, -1)]
        rows.add(len(size), supply, supply, (source, flow, 1), *passing)
        rows.add(1, 0, spare, (0, flow[~within.ravel()] if self.limited else spill, 1))
        rows.add(1, problem.anchors, problem.anchors, (0, np.arange(sites), 1))
        edge = (column < sites).nonzero()[0]
        each = np.arange(len(edge))
        rows.add(len(edge), -np.inf, 0, (each, flow[edge], 1), (each, column[edge], -size[source[edge]]))
        if self.limited:
            self._add_limits(rows, source, self.anchors[column], flow)

        distance = problem.topology.latency[old[source], self.stations[column]] * (old[source] != CORE)
        moving = self._per_move * distance + self.penalty * (column >= sites)
        cost = np.concatenate([self._opening, moving, np.zeros(len(spill))])
        # The solver's tolerances are absolute, so the smallest cost becomes 1.
        unit = max(float(np.abs(cost[cost != 0]).min(initial=1)), 1e-8 * float(np.abs(cost).max()))
        if cutoff < np.inf:
            priced = cost.nonzero()[0]
            rows.add(1, -np.inf, (cutoff - self._stopping_all) / unit, (0, priced, cost[priced] / unit))
        whole = (np.arange(len(cost)) < sites) | self.limited
        most = np.concatenate([np.ones(sites), size[source], size[spills]])
        found, least = rows.solve(cost / unit, whole, most, deadline)
        assignment = None
        if found is not None and self.limited:
            assignment = Assignment.tidy(source, np.rint(found[flow]).astype(np.int64), self.anchors[column])
        return Solution(max(least * unit + self._stopping_all, self.least_overhead), self._sites(found), assignment)

    def _add_limits(self, rows: _Rows, group: np.ndarray, anchor: np.ndarray, flow: np.ndarray) -> None:
        slot, settings = self._problem.slot, self._problem.settings
        resources = Resources(self._problem.topology, settings)
        entry, resource, amount = resources.uses(slot.cell[group], anchor, loads(slot, settings)[group])
        used, row = np.unique(resource, return_inverse=True)
        # A site's room is there only if it is open. Saying so makes the solver's bounds far tighter.
        stations, room = len(resources.ues), resources.room[used]
        of_site = (used < 2 * stations).nonzero()[0]
        opened = self._problem.candidates.searchsorted(used[of_site] % stations)
        most = np.where(used < 2 * stations, 0, room)
        rows.add(len(used), -np.inf, most, (row, flow[entry], amount), (of_site, opened, -room[of_site]))
        if settings.max_relocations is not None:
            leaving = (slot.anchor[group] != CORE) & (slot.anchor[group] != anchor)
            rows.add(1, 0, settings.max_relocations, (0, flow[leaving], 1))

    def _sites(self, found: np.ndarray | None) -> np.ndarray | None:
        return None if found is None else self._problem.candidates[found[: len(self._opening)] > 0.5]
