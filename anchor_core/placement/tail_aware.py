"""`tail-aware`: minimise the objective as it is defined, with the 90th percentile in it.

Every slot assigns UEs to the running sites. Every few slots a search looks for better sites, which replace the
running ones only if they are clearly better, overheads included.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from anchor_core.placement.costs import NEAREST, cheapest
from anchor_core.placement.greedy import greedy_order, greedy_sites, overhead_aware
from anchor_core.placement.margin import Margin
from anchor_core.placement.objective import score
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.slot import CORE, Slot
from anchor_core.placement.tail_assignment import TAIL, Appraiser
from anchor_core.placement.tail_search import TailSearch

_RECENT = 0.2  # the newest figure's share in a running average
_SEARCH_EVERY, _SEARCH_SOONEST = 5, 3  # slots between searches, as a rule and after the plan has got worse
_WORSE = 1.05
# A change must pay for itself within two slots, plus as long as better sites have been on offer, up to a limit.
_HORIZON, _LONGEST = 2, 10
# A rival must be better by 2 %, and by more soon after a change: a tenth more, which halves in seven slots.
_CLEARLY, _AFTER_CHANGE, _FADING = 0.02, 0.1, 0.9


class _Past(NamedTuple):
    sites: np.ndarray  # those last asked for; a limit may have kept them from running
    demand: np.ndarray
    guard: float
    value: float  # just after the last search
    searched: int  # the number of the slot
    changed: int
    tempted: int | None  # since when there have been better sites that were too dear to go to


def tail_aware(problem: Problem) -> Choice:
    slot, number, margin = problem.slot, problem.number, Margin.of(problem)
    if not slot.count.any():
        return overhead_aware(problem)
    past: _Past | None = problem.memory.get("tail-aware")
    demand = np.bincount(slot.cell, slot.count, len(problem.topology.ids))
    if past:
        demand = _RECENT * demand + (1 - _RECENT) * past.demand
    running = np.intersect1d(slot.deployed, problem.candidates).astype(np.int64)
    if past and len(past.sites) == problem.anchors and np.isin(past.sites, problem.candidates).all():
        # Under a cap, sites that were asked for open only as others drain.
        sites = running if len(running) == problem.anchors and problem.settings.max_relocations is None else past.sites
        appraiser = Appraiser(problem, margin, demand, past.guard, _HORIZON)
        incumbent = appraiser.appraise(sites)
        if number - past.searched < (_SEARCH_SOONEST if incumbent.value > past.value * _WORSE else _SEARCH_EVERY):
            problem.memory["tail-aware"] = past._replace(demand=demand)
            return incumbent.choice
        guard = _RECENT * _greedy_tail(problem, margin, demand) + (1 - _RECENT) * past.guard
        lead = _CLEARLY + _AFTER_CHANGE * _FADING ** (number - past.changed)
    else:
        sites, lead = _resized(problem, running), 0.0
        if problem.deadline.left() < 0.7 * problem.deadline.seconds:  # What follows takes twice as long again.
            return Choice(sites, cheapest(problem, sites, problem.settings.weights))
        guard = _greedy_tail(problem, margin, demand)

    alone, (w1, _, w3) = problem.outcome is None and not past, problem.settings.weights
    # Where the greedy's tail is that of its past, not of a fresh start, it is worked out for this very slot.
    greedy = overhead_aware(problem) if alone or w1 <= w3 else None
    if greedy:
        guard = margin.expect(problem, greedy.assignment).quantile(*TAIL)
    tempted = number if past is None or past.tempted is None else past.tempted
    appraiser = Appraiser(problem, margin, demand, guard, 1 if alone else min(_HORIZON + number - tempted, _LONGEST))
    search = TailSearch(appraiser, running, sites)
    best = incumbent = search.best
    # A run's first deployment moves no UE, and every later one does, so it gets a thorough search.
    search.lower_the_bound(number, thorough=problem.outcome is not None and not len(running))
    tempting = search.tightest.lasting <= incumbent.lasting * (1 - lead)
    if len(running) and tempting:
        search.lower_the_change()
    if search.best.value <= incumbent.value * (1 - lead):
        if problem.outcome is not None:
            search.lower_the_upkeep()
        best = search.best
    if greedy and alone and problem.settings.target_latency is None:
        return min(
            best.choice, greedy, key=lambda each: score(problem.topology, slot, problem.settings, *each[:2]).objective
        )
    changed = past.changed if past and best is incumbent else number if len(running) else -100
    problem.memory["tail-aware"] = _Past(
        best.choice.sites,
        demand,
        guard,
        best.value,
        number,
        changed,
        tempted if tempting and best is incumbent else None,
    )
    return best.choice


def _greedy_tail(problem: Problem, margin: Margin, demand: np.ndarray) -> float:
    """The tail latency that the paper's greedy would give from a fresh start."""
    cells = demand.nonzero()[0]
    slot = Slot(cells, np.full(len(cells), CORE), np.ceil(demand[cells] * (1e5 / demand.sum())).astype(np.int64))
    fresh = dataclasses.replace(problem, slot=slot)
    return margin.expect(fresh, cheapest(fresh, greedy_sites(fresh, NEAREST), NEAREST)).quantile(*TAIL)


def _resized(problem: Problem, running: np.ndarray) -> np.ndarray:
    """N sites, with as many of `running` as can be."""
    if len(running) > problem.anchors:
        return greedy_sites(dataclasses.replace(problem, candidates=running), NEAREST)
    sites, picks = set(running.tolist()), greedy_order(problem, problem.settings.weights)
    while len(sites) < problem.anchors:
        sites.add(next(picks))
    return np.array(sorted(sites))
