"""`optimal`: the plan of least objective for one slot, or at the deadline the best so far, with a proven lower bound.

The percentile is one of the latencies that occur. The least overhead at a percentile can only rise as that falls, so
one integer program rules out a whole range of them. Ranges are searched most promising first.
"""

from __future__ import annotations

import dataclasses
import heapq

import numpy as np

from anchor_core.placement.costs import TIE, options
from anchor_core.placement.greedy import overhead_aware
from anchor_core.placement.integer_program import Program, Solution
from anchor_core.placement.limits import enforce, leaving
from anchor_core.placement.objective import percentile, rank, score, unit_costs
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.slot import CORE, Assignment
from anchor_core.placement.tail_aware import tail_aware

_BOUNDS_TRIED = 24  # for a set of sites that a heuristic proposes


def optimal(problem: Problem) -> Choice:
    if not problem.slot.count.any():
        choice = overhead_aware(problem)
        return choice._replace(bound=score(problem.topology, problem.slot, problem.settings, *choice[:2]).objective)
    return _Search(problem).run()


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._program = problem, Program(problem)
        self._deadline = problem.deadline.share(0.9)
        slot = problem.slot
        self._per_latency = unit_costs(problem.topology, problem.settings, 1)[0]
        latency = problem.topology.latency[np.ix_(np.unique(slot.cell), self._program.stations)]
        least = percentile(latency.min(axis=1), np.bincount(slot.cell, slot.count)[np.unique(slot.cell)])
        self._bounds = np.unique(latency[latency >= least])
        self._value, self._best = np.inf, overhead_aware(problem)
        self._consider(self._best)
        if self._deadline.left() > self._deadline.seconds / 2:
            alone = dataclasses.replace(problem, memory={}, outcome=None, number=0, deadline=self._deadline.share(0.3))
            self._consider(tail_aware(alone))

    def run(self) -> Choice:
        program, bounds = self._program, self._bounds
        first = self._first_coverable()
        # (lower bound on the objective, first and last index into `bounds`, lower bound on the overhead)
        ranges = [(self._per_latency * bounds[first] + program.least_overhead, first, len(bounds) - 1, 0.0)]
        unsettled = np.inf
        while ranges and ranges[0][0] < self._value - TIE and self._deadline.left() > 0:
            _, low, high, overhead = heapq.heappop(ranges)
            overhead = max(overhead, program.least_overhead)
            middle = high
            if self._per_latency:
                worthwhile = int(bounds.searchsorted((self._value - TIE - overhead) / self._per_latency)) - 1
                high = max(min(high, worthwhile), low)
                middle = (low + high) // 2
            cutoff = self._value - self._per_latency * bounds[low]
            solution = program.solve(bounds[middle], cutoff, self._deadline.share(1 if low == high else 0.6))
            self._adopt(solution, bounds[middle])
            least = max(solution.least, overhead)
            unsettled = min(unsettled, self._per_latency * bounds[middle] + least)
            for start, end, floor in ((low, middle - 1, least), (middle + 1, high, overhead)):
                if start <= end and self._per_latency:
                    heapq.heappush(ranges, (self._per_latency * bounds[start] + floor, start, end, floor))
        if self._value == np.inf:  # No plan has exactly N sites and keeps to the cap.
            return self._best
        bound = min(unsettled, ranges[0][0] if ranges else np.inf)
        bound = self._value if bound > self._value - 1e-9 else bound
        return self._best._replace(bound=max(float(bound) - program.penalty * self._best.overflow, 0.0))

    def _first_coverable(self) -> int:
        """No N sites have 90 % of the UEs within any earlier of the bounds."""
        problem, deadline = self._problem, self._deadline.share(0.5)
        reached = score(problem.topology, problem.slot, problem.settings, *self._best[:2]).f1
        low, high = 0, min(int(self._bounds.searchsorted(reached)), len(self._bounds) - 1)
        middle = high - 1  # The heuristics have often found the least already.
        while low < high and deadline.left() > 0:
            solution = self._program.cover(self._bounds[middle], deadline.share(0.5))
            self._adopt(solution, self._bounds[middle])
            low, high = (middle + 1, high) if solution.least == np.inf else (low, middle)
            middle = (low + high) // 2
        return low

    def _adopt(self, solution: Solution, bound: float) -> None:
        if solution.sites is not None:
            assignment = solution.assignment or _least_moves(self._problem, solution.sites, bound)
            overflow = int(assignment.count[assignment.site == CORE].sum()) if self._program.penalty else 0
            self._consider(Choice(solution.sites, assignment, overflow=overflow))

    def _consider(self, choice: Choice) -> None:
        """Keep `choice`, or a better assignment to its sites, if it is the best plan so far."""
        problem, program = self._problem, self._program
        topology, slot, settings = problem.topology, problem.slot, problem.settings
        choices = [choice]
        if program.limited:
            choices = [choice := enforce(problem, choice, recentre=True)]
            cap = settings.max_relocations
            if len(choice.sites) != problem.anchors or (cap is not None and leaving(problem, choice.assignment) > cap):
                return
        elif self._deadline.left() > 0:
            nearest = topology.latency[:, options(problem.topology, problem.settings, choice.sites)[1]].min(axis=1)[
                slot.cell
            ]
            bounds = self._bounds[self._bounds >= percentile(nearest, slot.count)]
            for step in np.unique(np.geomspace(1, len(bounds), _BOUNDS_TRIED).astype(int)):
                if self._per_latency * bounds[step - 1] < self._value and self._deadline.left() > 0:
                    choices.append(Choice(choice.sites, _least_moves(problem, choice.sites, bounds[step - 1])))
        for each in choices:
            value = score(topology, slot, settings, *each[:2]).objective + program.penalty * each.overflow
            if value < self._value - TIE:
                self._value, self._best = value, each


def _least_moves(problem: Problem, sites: np.ndarray, bound: float) -> Assignment:
    """The assignment to `sites` with the least relocation overhead that has 90 % of the UEs within `bound`."""
    topology, slot = problem.topology, problem.slot
    anchors, at = options(problem.topology, problem.settings, sites)
    latency = topology.latency[:, at][slot.cell]
    moving = topology.latency[:, at][slot.anchor] * (slot.anchor != CORE)[:, None]
    order = moving + latency * (1e-9 * topology.extent.spacing / topology.extent.diameter)  # The nearer among equals.
    groups = np.arange(len(slot.count))
    anywhere, inside = order.argmin(axis=1), np.where(latency <= bound, order, np.inf).argmin(axis=1)
    able = slot.count * (latency[groups, inside] <= bound)
    extra = moving[groups, inside] - moving[groups, anywhere]
    queue = np.lexsort((-latency[groups, anywhere], extra))
    counted = np.empty_like(able)
    counted[queue] = np.clip(rank(int(slot.count.sum())) - (able[queue].cumsum() - able[queue]), 0, able[queue])
    site = anchors[np.concatenate([inside, anywhere])]
    return Assignment.tidy(np.tile(groups, 2), np.concatenate([counted, slot.count - counted]), site)
