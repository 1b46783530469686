"""Amendments to a strategy's sites: large enough, near their UEs, and reachable within the relocation cap."""

from __future__ import annotations

import numpy as np

from anchor_core.placement.costs import costs_for, opening_costs
from anchor_core.placement.problem import Problem
from anchor_core.placement.resources import Resources, loads
from anchor_core.placement.settings import Weights
from anchor_core.placement.slot import CORE, Assignment

_DRAIN_SLOTS = 10  # A site is emptied to make way for another only if the cap lets that end this soon.


def large_enough(problem: Problem, resources: Resources, sites: np.ndarray) -> np.ndarray:
    """While `sites` cannot hold all UEs, trade one for a larger one: the least displacement per place gained."""
    topology, slot = problem.topology, problem.slot
    ues = int(slot.count.sum())
    size = _sizes(problem, resources)
    deployed = np.isin(np.arange(len(size)), slot.deployed)
    sites = sites.copy()
    for _ in range(2 * len(sites)):
        lacking = ues - size[sites].sum()
        others = np.setdiff1d(problem.candidates, sites)
        gain = np.minimum(size[others] - size[sites, None], lacking)
        if not (gain > 0).any():
            break
        # A running anchor counts as nearer, or the stand-in would change from slot to slot.
        distance = topology.latency[np.ix_(sites, others)] + topology.extent.spacing
        distance *= np.where(deployed[others], 0.25, 1)
        leaving, entering = np.unravel_index((gain / distance).argmax(), gain.shape)
        sites[leaving] = others[entering]
    return np.sort(sites)


def _sizes(problem: Problem, resources: Resources) -> np.ndarray:
    """(stations,) how many UEs of average load each can serve, given its own limits and its links'."""
    slot, stations = problem.slot, len(resources.ues)
    ues = int(slot.count.sum())
    size = np.minimum(resources.ues, ues)
    traffic = slot.count * loads(slot, problem.settings)
    if traffic.any():
        links = np.bincount(resources.ends.ravel(), resources.bandwidth.repeat(2), stations)
        most = np.minimum(resources.throughput, links + np.bincount(slot.cell, traffic, stations))
        size = np.minimum(size, np.floor(most / traffic.sum() * ues + 1e-6))
    return size


def recentred(problem: Problem, sites: np.ndarray, placed: Assignment, weights: Weights) -> np.ndarray:
    """Each of `sites` moved to the free candidate on which its UEs would cost least, by the greedy's measure."""
    slot, costs = problem.slot, costs_for(problem.topology, weights)
    opening = opening_costs(problem, weights) * (slot.count.sum() / costs.unit)
    stations, sites = len(opening), sites.copy()
    for place, site in enumerate(sites.tolist()):
        group, count = placed.group[placed.site == site], placed.count[placed.site == site]
        total = opening + np.bincount(slot.cell[group], count, stations).astype(costs.near.dtype) @ costs.near
        total += (
            np.bincount(slot.anchor[group] % (stations + 1), count, stations + 1).astype(costs.move.dtype) @ costs.move
        )
        total[np.delete(sites, place)] = np.inf
        if total[site] > (enough := total.min() + costs.tie * count.sum()):
            sites[place] = (total <= enough).argmax()
    return np.sort(sites)


def within_cap(problem: Problem, sites: np.ndarray, cap: int) -> tuple[np.ndarray, np.ndarray]:
    """The sites to run, and those of them to drain, so that no more than `cap` UEs lose their anchor to a closing.

    A site that cannot close yet keeps its replacement waiting. With no replacement, more than N sites stay open.
    """
    topology, slot = problem.topology, problem.slot
    anchored = slot.anchor != CORE
    ues = np.bincount(slot.anchor[anchored], slot.count[anchored], len(topology.ids))
    closing = np.setdiff1d(ues.nonzero()[0], sites)
    usable = np.isin(closing, problem.candidates)
    budget = cap - ues[closing[~usable]].sum()
    closing = closing[usable]
    closing = closing[ues[closing].argsort(kind="stable")]
    held = closing[ues[closing].cumsum() > budget]
    waiting = sites[ues[sites] == 0]
    surplus = max(len(held) - len(waiting), 0)
    for site in held[surplus:]:
        replacement = waiting[topology.latency[site, waiting].argmin()]
        waiting, sites = waiting[waiting != replacement], sites[sites != replacement]
    draining = held[: surplus if cap else 0]
    if not surplus and len(held) and len(sites) and ues[held[0]] <= _DRAIN_SLOTS * cap:
        draining = held[:1]
    return np.union1d(sites, held), draining
