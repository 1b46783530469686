"""`steady`, the default: the paper's greedy with a memory.

The greedy opens the sites, and its rule places each UE. But a running site gives way to another only when the latency
that this would have saved has paid for it, as `savings.py` reckons. Anchors that no UE needs yet are spread over the
cells, and UEs stay on the core where that is nearest.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools

import numpy as np

from anchor_core.graphs.extent import without_remote
from anchor_core.placement.costs import NEAREST, TIE, costs_for, least, options
from anchor_core.placement.greedy import greedy_order
from anchor_core.placement.objective import stations
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.savings import KEPT, Accounts, Demand, after_exchanges, first_best, price
from anchor_core.placement.slot import CORE, Assignment, Slot


def steady(problem: Problem) -> Choice:
    memory, size = problem.memory, len(problem.topology.ids)
    accounts: Accounts = memory.get("accounts") or Accounts.empty(size)
    usable = set(problem.candidates.tolist())
    running = problem.slot.deployed
    if problem.settings.max_relocations is not None:  # Under a cap, the sites asked for open only as others drain.
        running = memory.get("asked for", running)
    sites = np.array(sorted(usable.intersection(running)), np.int64)
    demand = Demand(problem, _ues_by_cell(problem), sites)
    if len(sites) != problem.anchors:
        resize = _with_more if len(sites) < problem.anchors else _with_fewer
        accounts = accounts.carried_to(resize(problem, demand, sites))
    elif len(sites) == len(usable):  # Every site runs, so there is nothing to exchange.
        accounts = accounts.carried_to(sites)
    else:
        accounts = after_exchanges(problem, demand, accounts.carried_to(sites))
    memory["accounts"], memory["asked for"] = accounts, accounts.sites.tolist()
    choice = _assigned(problem, accounts.sites)
    return choice._replace(prefers=functools.partial(_within_limits, demand, sites))


def _ues_by_cell(problem: Problem) -> np.ndarray:
    """(stations,). A latency target must hold where UEs turn up, which is not always where they were predicted."""
    ues = np.bincount(problem.slot.cell, problem.slot.count, len(problem.topology.ids)).astype(float)
    if problem.settings.target_latency is None:
        return ues
    return (problem.memory["margin"].strays.T @ ues).round(2)


def _with_more(problem: Problem, demand: Demand, sites: np.ndarray) -> np.ndarray:
    """The greedy adds sites for as long as some UE gains. It places the rest as if every cell had one UE."""
    topology = problem.topology
    if len(demand.cells):
        more = _greedy(problem, demand.cells, demand.ues, sites)
        table = demand.on(np.append(sites, more))[0]
        # Among equals a UE is counted for an anchor that runs already, so a new site is kept only if it is nearer.
        order = np.roll(np.arange(table.shape[1]), table.shape[1] - len(sites) - len(more))
        needed = np.isin(len(sites) + np.arange(len(more)), order[first_best(-table[:, order])])
        sites = np.append(sites, more[needed])
    if len(sites) < problem.anchors:
        cells = without_remote(topology.latency, topology.is_cell)
        sites = np.append(sites, _greedy(problem, cells, np.ones(len(cells)), sites))
    return np.sort(sites)


def _greedy(problem: Problem, cells: np.ndarray, ues: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """The sites that the greedy adds to `sites` for these UEs, by latency alone."""
    count = np.rint(ues * 100 if (ues % 1).any() else ues).astype(np.int64)  # A slot holds whole UEs only.
    fresh = dataclasses.replace(problem, slot=Slot(cells, np.full(len(cells), CORE), count))
    return np.fromiter(itertools.islice(greedy_order(fresh, NEAREST, sites), problem.anchors - len(sites)), np.int64)


def _with_fewer(problem: Problem, demand: Demand, sites: np.ndarray) -> np.ndarray:
    """Stop, one at a time, the site whose UEs lose least by it."""
    while len(sites) > problem.anchors:
        table = demand.on(sites)[0]
        first, second = np.partition(table, 1, axis=1)[:, :2].T
        loss = np.bincount(table.argmin(axis=1), demand.ues * (second - first), len(sites))[: len(sites)]
        sites = np.delete(sites, first_best(-loss))
    return sites


def _assigned(problem: Problem, sites: np.ndarray) -> Choice:
    """Each group on its cheapest anchor, or on its nearest if that is new, since those moves are paid for."""
    topology, slot, settings = problem.topology, problem.slot, problem.settings
    anchors, at = options(topology, settings, sites)
    costs, rule = costs_for(topology, settings.weights), None
    if settings.target_latency is None:
        column = least(costs.narrow.table(slot.cell, slot.anchor, at), anchors, slot.anchor, costs.tie)
    else:
        rule = functools.partial(_costs_with_target, problem)
        column = least(rule(slot.cell, slot.anchor, at), anchors, slot.anchor, TIE)
    if len(slot.deployed) and settings.weights[0] and (started := set(sites.tolist()).difference(slot.deployed)):
        latency = topology.latency[at].T[slot.cell]
        nearest = least(latency, anchors, anchors[column], TIE * topology.extent.diameter)
        column = np.where(np.isin(anchors, list(started))[nearest], nearest, column)
    return Choice(sites, Assignment.whole(slot, anchors[column]), costs=rule)


def _costs_with_target(problem: Problem, cell: np.ndarray, anchor: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The greedy's costs, but any anchor within the target comes before any beyond it."""
    topology, settings = problem.topology, problem.settings
    costs = costs_for(topology, settings.weights)
    beyond = topology.latency[at].T[cell] > (settings.target_latency or 0) * (1 + 1e-9)
    return costs.table(cell, anchor, at).astype(float) * costs.unit + 2 * sum(settings.weights) * beyond


def _within_limits(demand: Demand, before: np.ndarray, problem: Problem, plans: list[Choice]) -> Choice:
    """Choose among `plans` that keep to the capacities, where the sites `before` ran until now.

    The accounts know nothing of capacities. So an exchange that they have paid for is made only if it still gains, and
    the best of the other plans has an account of its own, for as long as it keeps asking for the same new sites.
    """
    memory, fewest = problem.memory, min(plan.overflow for plan in plans)
    plans = [plan for plan in plans if plan.overflow == fewest]
    latency = functools.partial(_total, problem, problem.slot.cell)
    moving = functools.partial(_total, problem, problem.slot.anchor)

    def nearest(some: list[Choice]) -> Choice:
        return some[first_best(-np.array([latency(plan) for plan in some]))]

    best = nearest(plans)
    wanted, saved = memory.pop("saved within limits", ((), 0.0))
    if free := [plan for plan in plans if plan.sites.tolist() in (before.tolist(), memory["asked for"])]:
        kept, new = nearest(free), np.setdiff1d(best.sites, before)
        if len(before) == problem.anchors and best is not kept:
            saved = saved * KEPT * np.isin(new, wanted).any() + latency(kept) - latency(best)
            stopped = memory["accounts"].stopped[new].max(initial=0)
            if saved <= price(problem, demand.avoidable(before), max(moving(best) - moving(kept), 0), stopped):
                best, memory["saved within limits"] = kept, (new, saved)
    if not best.draining:
        memory["asked for"] = best.sites.tolist()
    return best


def _total(problem: Problem, origin: np.ndarray, plan: Choice) -> float:
    """The latency from each group's `origin` (groups,) to its anchors in `plan`, summed over UEs."""
    topology, (group, count, site) = problem.topology, plan.assignment
    return float(count @ topology.latency[stations(topology, origin[group]), stations(topology, site)])
