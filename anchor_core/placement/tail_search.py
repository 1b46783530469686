"""The search of `tail-aware` for better sites.

For a latency bound, an exchange search finds the sites that have the most UEs within it. The bound is lowered for as
long as that gives a better plan.
"""

from __future__ import annotations

import contextlib

import numpy as np

from anchor_core.placement.exchange import Effort, Exchange, Spent
from anchor_core.placement.problem import Deadline
from anchor_core.placement.tail_assignment import Appraiser, blocks

_LOWER = 0.95  # the next bound to try, as a share of the present one
_GUARD_PRICES = (2.0, 0.5, 8.0)  # of a UE beyond the tail's guard, where one beyond the bound costs 1; used in turn
_CHANGE_PRICES = (8.0, 4.0, 2.0, 1.0, 0.5)  # of a UE beyond the bound, in multiples of the bound
_NEWNESS = 0.02  # A site that is not running must cover more UEs, by this share of one site's.
_MOST_ENTRIES = 1 << 24  # in a table of groups by stations, of which four are held at once
_NEIGHBOURS = 48  # sets of nearly the same cover, among which one of less upkeep is sought


class TailSearch:
    """Improves on `sites`. `running` are the sites that need no start."""

    def __init__(self, appraiser: Appraiser, running: np.ndarray, sites: np.ndarray) -> None:
        problem, demand = appraiser.problem, appraiser.demand
        self._problem, self._appraiser, self._rng = problem, appraiser, problem.rng()
        before = problem.deadline.left()
        start = appraiser.appraise(sites)
        # An appraisal cannot be interrupted, so the search ends in time for a last one, and a slower one at that.
        self._reserve = min(3 * (before - problem.deadline.left()), problem.deadline.seconds / 2)
        self.best = start
        self.tightest = start  # the best plan if getting there cost nothing
        self._cells = (demand > 1e-6 * demand.sum()).nonzero()[0]
        self._weight = demand[self._cells] / demand.sum()
        self._opening = np.full(len(demand), np.inf)
        self._opening[problem.candidates] = _NEWNESS / problem.anchors
        self._opening[running] = 0
        self._seen = {start.choice.sites.tobytes()}
        self._deadline = Deadline(0.8 * problem.deadline.left() - self._reserve, problem.deadline.clock)
        stations = problem.topology.extent.stations
        self._seconds = 0.025 + 4e-9 * problem.anchors * len(self._cells) * stations
        self._entries = (len(problem.slot.cell) + stations) * problem.anchors

    def lower_the_bound(self, turn: int, thorough: bool) -> None:
        """`turn` counts the searches of this run, so that each tries other prices."""
        effort = self._effort(14 if thorough else 1, 0.3)
        target = self._problem.settings.target_latency
        with contextlib.suppress(Spent):
            for attempt, patience in enumerate((24, 24, 24) if thorough else (3, 9)):
                price = _GUARD_PRICES[(turn + attempt) % len(_GUARD_PRICES)]
                if target is not None and self._cover(target, price, patience, effort):
                    continue
                while target is None and self._cover(self.tightest.bound * _LOWER, price, patience, effort):
                    pass
                self._cover(self.tightest.bound, price, patience, effort)

    def lower_the_change(self) -> None:
        """Go back from the tightest plan towards the running one, by putting ever less of a price on the bound."""
        effort, slot = self._effort(1, 0.15), self._problem.slot
        sites, bound = self.tightest.choice.sites, self.tightest.bound
        if len(slot.cell) * effort.stations > _MOST_ENTRIES:
            return
        with contextlib.suppress(Spent):
            effort.spend(6 * len(slot.cell) * effort.stations)
            base, beyond, opening = self._appraiser.group_costs(bound)
            for price in _CHANGE_PRICES:
                table = base + price * beyond
                search = Exchange(table, slot.count / slot.count.sum(), opening, self._fallback(table), sites, effort)
                for better in search.improvements(self._rng, 0):
                    sites = better
                self._try(sites, effort)

    def lower_the_upkeep(self) -> None:
        """Among sites that cover about as many UEs, move to those between which UEs will be relocated less."""
        appraiser, effort = self._appraiser, self._effort(7, 0.15)
        with contextlib.suppress(Spent):
            improved = True
            while improved:
                bound, improved = self.best.bound, False
                upkeep = appraiser.upkeep(self.best.choice.sites, bound)
                search = self._exchange(self.best.choice.sites, bound, _GUARD_PRICES[1], effort)
                for sites in search.neighbours(_NEIGHBOURS):
                    effort.spend(40_000 + 5 * self._entries)
                    if appraiser.upkeep(sites, bound) < upkeep and self._try(sites, effort):
                        improved = True
                        break

    def _effort(self, times: float, most: float) -> Effort:
        seconds = min(self._seconds * times, self._problem.deadline.seconds * most)
        return Effort(seconds, self._deadline, self._problem.topology.extent.stations)

    def _cover(self, bound: float, guard_price: float, patience: int, effort: Effort) -> bool:
        """Look for sites with the most UEs within `bound`, and say whether that gave a better plan."""
        before = self.tightest
        sites = before.choice.sites
        search = self._exchange(sites, bound, guard_price, effort)
        with contextlib.suppress(Spent):
            for better in search.improvements(self._rng, patience):
                sites = better
        self._try(sites, effort)
        return self.tightest is not before

    def _exchange(self, sites: np.ndarray, bound: float, guard_price: float, effort: Effort) -> Exchange:
        topology = self._problem.topology
        effort.spend(3 * effort.stations**2)
        limit = bound * (1 + 1e-9)
        guard = max(self._appraiser.guard, limit) or topology.extent.diameter
        strays = self._appraiser.margin.strays[self._cells].astype(np.float32)
        table = np.empty((len(self._cells), len(topology.ids)), np.float32)
        for at in blocks(len(topology.ids)):
            latency = topology.latency[at].T
            relative = (latency / guard).astype(np.float32)
            # The slopes lead the search across the plateaus that counting alone would leave.
            cost = 0.02 * relative + (latency > limit)
            cost += 0.3 * np.maximum(relative - bound / guard, 0)
            cost += guard_price * np.clip(8 * (relative - 1), 0, 1)
            table[:, at] = strays @ cost
        return Exchange(table, self._weight, self._opening, self._fallback(table), sites, effort)

    def _fallback(self, table: np.ndarray) -> np.ndarray:
        topology = self._problem.topology
        if self._problem.settings.use_core:
            return table[:, topology.core_index]
        return table.max(axis=1, initial=0, where=topology.is_site)

    def _try(self, sites: np.ndarray, effort: Effort) -> bool:
        if sites.tobytes() in self._seen or self._problem.deadline.left() < self._reserve:
            return False
        self._seen.add(sites.tobytes())
        appraisal = self._appraiser.appraise(sites)
        better = appraisal.value < self.best.value
        if better:
            self.best = appraisal
        if appraisal.lasting < self.tightest.lasting:
            self.tightest = appraisal
        effort.spend(300_000 + 20 * self._entries)
        return better
