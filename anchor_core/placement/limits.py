"""Hold any strategy's plan to the capacities of sites and links, and to the cap on relocations.

No capacity is ever exceeded, and no more UEs than the cap go from one edge anchor to another. A UE that can neither
stay nor move falls back on the core, which holds its session already.
"""

from __future__ import annotations

import numpy as np

from anchor_core.placement.costs import NEAREST, TIE, costs_for, least, options
from anchor_core.placement.objective import score
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.resources import Resources, loads
from anchor_core.placement.site_limits import large_enough, recentred, within_cap
from anchor_core.placement.slot import CORE, Assignment

_RECENTRINGS = 4
_RECENTRED_ENTRIES = 1 << 20  # groups × sites, above which one packing is all that a slot has time for


def enforce(problem: Problem, choice: Choice, recentre: bool = False) -> Choice:
    """`choice` itself if it keeps to the limits, else an amended one.

    With `recentre`, sites also move towards the UEs that capacities send them, if the objective gains by it.
    """
    topology, slot, settings = problem.topology, problem.slot, problem.settings
    resources, (group, count, site) = Resources(topology, settings), choice.assignment
    fits = (resources.used(slot.cell[group], site, loads(slot, settings)[group], count) <= resources.room).all()
    if fits and (settings.max_relocations is None or leaving(problem, choice.assignment) <= settings.max_relocations):
        return choice
    plans = [_packed(problem, resources, choice, large_enough(problem, resources, choice.sites))]
    if recentre and not fits and len(slot.count) * len(choice.sites) <= _RECENTRED_ENTRIES:
        running = np.intersect1d(slot.deployed, problem.candidates).astype(np.int64)
        if len(running) == len(choice.sites) and not np.array_equal(running, plans[0].sites):
            plans.insert(0, _packed(problem, resources, choice, running))
        for _ in range(_RECENTRINGS):
            weights = NEAREST if choice.prefers else settings.weights  # A strategy that chooses weighs the overheads.
            sites = recentred(problem, plans[-1].sites, plans[-1].assignment, weights)
            if (
                len(sites) != len(choice.sites)
                or np.array_equal(sites, plans[-1].sites)
                or problem.deadline.left() <= 0
            ):
                break
            plans.append(_packed(problem, resources, choice, sites))
    if choice.prefers and len(plans) > 1:
        return choice.prefers(problem, plans)
    return min(plans, key=lambda plan: (plan.overflow, score(topology, slot, settings, *plan[:2]).objective))


def _packed(problem: Problem, resources: Resources, choice: Choice, sites: np.ndarray) -> Choice:
    slot, cap, draining = problem.slot, problem.settings.max_relocations, np.empty(0, dtype=np.int64)
    if cap is not None:
        sites, draining = within_cap(problem, sites, cap)
    anchors, stations = options(problem.topology, problem.settings, sites)
    if choice.costs is not None:
        table = choice.costs(slot.cell, slot.anchor, stations)
    else:
        costs = costs_for(problem.topology, choice.weights or problem.settings.weights)
        table = costs.table(slot.cell, slot.anchor, stations).astype(float) * costs.unit
    core_unasked = anchors[-1] == CORE and len(sites) > 0 and not problem.settings.use_core
    if core_unasked:  # Where the core is further than every site it is the last resort, however far that is.
        latency = problem.topology.latency[stations].T[slot.cell]
        table[latency[:, -1] > latency[:, :-1].max(axis=1), -1] = np.inf
    packing = _Packing(problem, resources, anchors, table, draining)
    placed, overflow = packing.fit(slot.count, resources.room)
    if cap is not None and leaving(problem, placed) > cap:
        placed, overflow = packing.fit_capped(placed, cap)
    if core_unasked:
        wants_a_site = anchors[least(table, anchors, slot.anchor, TIE)] != CORE
        overflow = int(placed.count[(placed.site == CORE) & wants_a_site[placed.group]].sum())
    return choice._replace(sites=sites, assignment=placed, overflow=overflow, draining=draining.tolist())


def leaving(problem: Problem, placed: Assignment) -> int:
    """How many UEs `placed` takes off an edge anchor."""
    old = problem.slot.anchor[placed.group]
    return int(placed.count[(old != CORE) & (old != placed.site)].sum())


def _first(count: np.ndarray, priority: np.ndarray, most: int) -> np.ndarray:
    """How many of each entry are among the `most` UEs of highest priority."""
    order = (-priority).argsort(kind="stable")
    taken = np.empty_like(count)
    taken[order] = np.clip(most - (count[order].cumsum() - count[order]), 0, count[order])
    return taken


def _joined(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Assignment:
    return Assignment.tidy(*map(np.concatenate, zip(*parts)))


class _Packing:
    """Puts UEs on a fixed set of anchors. `table` (groups, anchors) is what each costs, or inf for a last resort."""

    def __init__(
        self, problem: Problem, resources: Resources, anchors: np.ndarray, table: np.ndarray, draining: np.ndarray
    ) -> None:
        self.slot, self.resources, self.anchors, self.table = problem.slot, resources, anchors, table
        self.load = loads(problem.slot, problem.settings)
        self.draining, self.in_hops = draining, problem.topology.in_hops
        finite = np.isfinite(table)
        self.worst = 2 * float(table.max(initial=0, where=finite) or 1) + TIE  # stands for the cost of fitting nowhere
        table = np.where(finite, table, 2.5 * self.worst)
        own = self.slot.anchor[:, None] == anchors
        self.may_stay = own.any(axis=1) & (self.slot.anchor != CORE)
        self.stay_cost = (table * own).sum(axis=1)
        # A draining site is the last choice.
        self.table = table + self.worst * np.isin(anchors, draining)

    def fit(self, count: np.ndarray, room: np.ndarray) -> tuple[Assignment, int]:
        """Place `count` (groups,) UEs in `room`; also returns how many fit nowhere.

        In each round every UE asks for its cheapest anchor that has room for it. Where too many ask, those win that
        would lose most by their second choice.
        """
        left, parts, edge = count.copy(), [], self.anchors != CORE
        asking = left.nonzero()[0]
        while len(asking):
            headroom = np.full((len(self.resources.ues), len(edge)), np.inf)
            headroom[:, edge] = self.resources.headroom(room, self.anchors[edge])
            fits = headroom[self.slot.cell[asking]] >= self.load[asking, None]
            hopeful = fits.any(axis=1)
            asking = asking[hopeful]
            table = np.where(fits[hopeful], self.table[asking], 3 * self.worst)
            rows, current = np.arange(len(asking)), self.slot.anchor[asking]
            column = least(table, self.anchors, current, TIE)
            site, cost = self.anchors[column], table[rows, column]
            table[rows, column] = 3 * self.worst
            regret = table.min(axis=1) - cost + self.worst * 1e-6 * (1 + (site == current))
            if not self.in_hops:  # The rounding errors of paths' sums must not decide who gets the room.
                regret = (regret / self.worst).round(11)
            admitted, room = self.resources.admit(
                self.slot.cell[asking], site, self.load[asking], left[asking], regret, room
            )
            parts.append((asking, admitted, site))
            left[asking] -= admitted
            asking = asking[left[asking] > 0]
        parts.append((np.arange(len(left)), left, np.full(len(left), CORE)))
        return _joined(parts), int(left.sum())

    def fit_capped(self, wanted: Assignment, cap: int) -> tuple[Assignment, int]:
        """Go as far towards `wanted` as `cap` allows: first the UEs that must move, then those that gain most."""
        slot, groups = self.slot, np.arange(len(self.slot.count))
        elsewhere = wanted.site != slot.anchor[wanted.group]
        going = np.bincount(wanted.group, wanted.count * elsewhere, len(groups)).astype(np.int64)
        other = np.where(slot.anchor[:, None] == self.anchors, self.worst, self.table).min(axis=1)
        # Where an anchor is overloaded, the UEs that `wanted` keeps there have first claim.
        twice = np.tile(groups, 2)
        claims = np.concatenate([slot.count - going, going]) * self.may_stay[twice]
        regret = np.maximum(other - self.stay_cost, self.worst * 1e-6)
        priority = np.concatenate([regret * 1e12, regret])
        own = np.where(self.may_stay, slot.anchor, CORE)[twice]
        kept, _ = self.resources.admit(slot.cell[twice], own, self.load[twice], claims, priority, self.resources.room)
        content, restless = np.split(kept, 2)

        evicted = np.where(slot.anchor == CORE, 0, slot.count - content - restless)
        stranded = evicted - _first(evicted, -other, cap)
        budget = max(cap - int(evicted.sum()), 0)
        drained = restless * np.isin(slot.anchor, self.draining)
        column = (self.anchors == wanted.site[:, None]).argmax(axis=1)
        cost = np.where(self.anchors[column] == wanted.site, self.table[wanted.group, column], self.worst)
        paid = np.bincount(wanted.group, cost * wanted.count * elsewhere, len(groups))
        gain = self.stay_cost - paid / np.maximum(going, 1)
        # Draining gets at least half of the budget, and other moves only if they gain.
        useful = (restless - drained) * (gain > 0)
        moving = _first(drained, gain, max(budget - int(useful.sum()), -(-budget // 2)))
        moving += _first(useful, gain, budget - int(moving.sum()))

        staying = content + restless - moving
        room = self.resources.room - self.resources.used(slot.cell, slot.anchor, self.load, staying)
        placed, overflow = self.fit(slot.count - staying - stranded, room)
        parts = [placed, (groups, staying, slot.anchor), (groups, stranded, np.full(len(groups), CORE))]
        return _joined(parts), overflow + int(stranded.sum())
