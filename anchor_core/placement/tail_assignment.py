"""For `tail-aware`: the best assignment to a given set of sites, and what that plan is worth."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from anchor_core.placement.costs import TIE, least, opening_costs, options
from anchor_core.placement.margin import Latencies, Margin
from anchor_core.placement.objective import deployment_overhead, stations, unit_costs
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.slot import CORE, Assignment
from anchor_core.placement.upkeep import Upkeep

TAIL = 0.995, 0.002  # The 99th percentile as a share and its spread; half of the last hundredth is left to newcomers.

# What latency counts for in a UE's choice of anchor, where the greedy has 1 throughout.
_INSIDE, _OUTSIDE, _PAST_GUARD = 0.5, 1.0, 4
_PRICES = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 16.0, 64.0)  # of passing the bound at all, in multiples of the bound

# What counts in a plan's value beside the 90th percentile, which has 1.
_MEAN, _TAIL, _TAIL_PAST_GUARD = 0.05, 0.02, 1.0


_BLOCK = 256  # stations whose latencies to all others are worked on at once, which bounds the memory


def blocks(stations: int) -> list[np.ndarray]:
    return np.split(np.arange(stations), range(_BLOCK, stations, _BLOCK))


class Appraisal(NamedTuple):
    value: float  # about the objective per slot, so less is better
    choice: Choice
    bound: float
    latencies: Latencies
    relocating: float  # the objective's relocation term
    lasting: float  # the value without the overheads of getting there


class Appraiser:
    """`demand` (stations,) is the usual number of UEs in each cell, and `guard` the tail latency not to pass.

    The overheads of a change are spread over `horizon` slots.
    """

    def __init__(self, problem: Problem, margin: Margin, demand: np.ndarray, guard: float, horizon: int) -> None:
        self.problem, self.margin, self.demand, self.guard = problem, margin, demand, guard
        ues = int(problem.slot.count.sum())
        self._units = unit_costs(problem.topology, problem.settings, ues)
        self._per_move = self._units[2] * ues
        self._horizon = horizon
        self._present = np.bincount(problem.slot.cell, problem.slot.count)
        self._in_run = problem.outcome is not None  # A plan on its own has no later slots.
        self._upkeep = Upkeep(problem.topology, demand, problem.settings.slot_seconds) if self._in_run else None

    def appraise(self, sites: np.ndarray) -> Appraisal:
        """Try the bounds that `sites` can keep, at rising prices on passing them. A higher price moves more UEs."""
        slot, margin = self.problem.slot, self.margin
        anchors, at = options(self.problem.topology, self.problem.settings, sites)
        moving = self._moving(slot.anchor, at)
        found: list[Appraisal] = []
        attainable = lasting = np.inf
        bounds = self._bounds(at)
        for bound in bounds:
            base, beyond = self._serving(bound, at)
            base, beyond = base[slot.cell] + moving, beyond[slot.cell]
            priced = []
            for price in _PRICES:
                column = least(base + price * beyond, anchors, slot.anchor, TIE)
                costs = functools.partial(self._costs, bound, price)
                priced.append(self.judge(Choice(sites, Assignment.whole(slot, anchors[column]), costs=costs), bound))
                if priced[-1].latencies.within(bound) > margin.needed + 5 * margin.spread:
                    break
            if not found:
                bounds += self._looser(bounds[-1], priced[0].latencies)
            upkeep = self.upkeep(sites, bound)
            attainable = min(attainable, upkeep + min(appraisal.value for appraisal in priced))
            lasting = min(lasting, upkeep + min(appraisal.lasting for appraisal in priced))
            # A higher price moves more UEs in every slot, so here relocations are not spread over the horizon.
            found.append(min(priced, key=lambda appraisal: appraisal.value + appraisal.relocating * self._in_run))
        # Sites are compared at their best, or a rival would win merely by assigning everyone afresh.
        best = min(found, key=lambda appraisal: appraisal.value)
        return best._replace(value=attainable, lasting=lasting)

    def judge(self, choice: Choice, bound: float | None = None) -> Appraisal:
        problem, margin, (u1, u2, u3) = self.problem, self.margin, self._units
        latencies = margin.expect(problem, choice.assignment)
        f1, tail = latencies.quantile(margin.needed, margin.spread), latencies.quantile(*TAIL)
        mean = latencies.value[-1] - np.diff(latencies.value) @ latencies.share[:-1]
        old, new = problem.slot.anchor, stations(problem.topology, choice.assignment.site)
        f2 = deployment_overhead(problem.settings, problem.slot.deployed, choice.sites.tolist())
        f3 = (problem.slot.count * (old != CORE)) @ problem.topology.latency[old, new]
        target, missed = problem.settings.target_latency, 0.0
        if target is not None:
            f1, lacking = max(f1, target), margin.safe - latencies.within(target)
            missed = sum(problem.settings.weights) * (1 + lacking) if lacking > 1e-12 else 0.0
        latency = f1 + _MEAN * mean + _TAIL * tail + _TAIL_PAST_GUARD * max(tail - self.guard, 0)
        value = u1 * latency + (u2 * f2 + u3 * f3) / self._horizon + missed
        bound = latencies.quantile(margin.needed) if bound is None else bound
        return Appraisal(float(value), choice, bound, latencies, u3 * f3, u1 * latency + missed)

    def upkeep(self, sites: np.ndarray, bound: float) -> float:
        """The relocation term that `sites` will cause in each later slot."""
        if self._upkeep is None:
            return 0.0
        at = options(self.problem.topology, self.problem.settings, sites)[1]
        base, beyond = self._serving(bound, at)
        return self._units[2] * self._upkeep.overhead_per_slot(at, base + beyond, self._per_move)

    def group_costs(self, bound: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a search that minds overheads, per UE: (groups, stations) costs, their rise at a price of 1 on passing
        `bound`, and (stations,) opening costs."""
        problem, stations = self.problem, len(self.demand)
        base, beyond = np.empty((2, len(problem.slot.cell), stations), np.float32)
        for at in blocks(stations):
            near, far = self._serving(bound, at, inside=_MEAN, outside=2 * _MEAN)
            base[:, at] = near[problem.slot.cell] + self._moving(problem.slot.anchor, at) / self._horizon
            beyond[:, at] = far[problem.slot.cell]
        opening = opening_costs(problem, problem.settings.weights) / self._horizon
        return base, beyond, opening

    def _looser(self, bound: float, unforced: Latencies) -> list[float]:
        """Where relocations are dear, bounds between `bound` and the percentile that comes without a price."""
        between = unforced.value[(unforced.value > bound * 1.05) & (unforced.share < self.margin.needed)]
        return sorted({float(between[len(between) * part // 3]) for part in range(3) if len(between)})

    def _bounds(self, at: np.ndarray) -> list[float]:
        """The percentile if every UE went to its nearest site, with less and with more of a margin."""
        margin, cells, target = self.margin, self._present.nonzero()[0], self.problem.settings.target_latency
        nearest = at[self.problem.topology.latency[at][:, cells].argmin(axis=0)]
        latencies = margin.latencies(self.problem, cells, nearest, self._present[cells])
        if target is not None and latencies.within(target) > margin.safe - 0.02:
            return [target]
        return sorted({latencies.quantile(margin.needed + margin.spread * z) for z in (-1, 2)})

    def _serving(
        self, bound: float, at: np.ndarray, inside: float = _INSIDE, outside: float = _OUTSIDE
    ) -> tuple[np.ndarray, np.ndarray]:
        """(cells, anchors) the expected cost of latency, and of passing the bound at a price of 1."""
        topology, weights = self.problem.topology, self.problem.settings.weights
        latency = topology.latency[at].T
        scale = bound or topology.extent.spacing
        smooth = inside * latency + (outside - inside) * np.maximum(latency - bound, 0)
        smooth += (_PAST_GUARD - outside) * np.maximum(latency - max(self.guard - scale / 3, bound), 0)
        beyond = scale * (latency > bound * (1 + 1e-9))
        unit = (weights[0] or 1e-6 * sum(weights)) / topology.extent.diameter
        return unit * (self.margin.strays @ smooth), unit * (self.margin.strays @ beyond)

    def _moving(self, anchor: np.ndarray, at: np.ndarray) -> np.ndarray:
        return self.problem.topology.latency[at].T[anchor] * ((anchor != CORE) * self._per_move)[:, None]

    def _costs(self, bound: float, price: float, cell: np.ndarray, anchor: np.ndarray, at: np.ndarray) -> np.ndarray:
        base, beyond = self._serving(bound, at)
        return (base + price * beyond)[cell] + self._moving(anchor, at)
