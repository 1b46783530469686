"""What one UE costs on a site, by its latency and by its move there, and the assignment that follows from it."""

from __future__ import annotations

import copy
import weakref
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from anchor_core.placement.objective import unit_costs
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.settings import PlanSettings, Weights
from anchor_core.placement.slot import CORE, Assignment, Rule

if TYPE_CHECKING:
    from anchor_core.topology import Topology

TIE = 1e-12
"""Normalised costs this close are equal, so that rounding decides nothing."""
FLOAT32_WHOLE = 2**24
"""Float32 adds whole numbers below this without error."""
NEAREST = (1.0, 0.0, 0.0)


class Costs:
    """A UE in cell `c` with anchor `a` costs `unit * (near[c, e] + move[a, e])` on site `e`.

    With whole latencies and weights in a simple ratio, the tables hold whole numbers as float32: exact, and half the
    memory to stream. Otherwise they are float64.
    """

    def __init__(self, topology: Topology, w1: float, w3: float) -> None:
        latency, diameter = topology.latency, topology.extent.diameter
        share = Fraction(w1 / (w1 + w3 or 1)).limit_denominator(4096)
        self.whole = bool(
            abs(share - w1 / (w1 + w3 or 1)) < 1e-15
            and share.denominator * topology.max_latency < FLOAT32_WHOLE
            and all((row == np.rint(row)).all() for row in latency)
        )
        weight = (w1 + w3 or 1) / share.denominator if self.whole else w1 or w3 or 1
        self.unit = weight / diameter
        serving, moving = (round(w / weight) if self.whole else w / weight for w in (w1, w3))
        self.largest = (serving + moving) * topology.max_latency
        self.tie = 0.0 if self.whole else TIE * (w1 + w3) / self.unit
        dtype = np.float32 if self.whole else np.float64
        self.near = latency if serving == 1 and not self.whole else np.multiply(latency, serving, dtype=dtype)
        # The last row is for anchor -1: a first placement is free.
        self.move = np.zeros((len(latency) + 1, len(latency)), dtype)
        if moving:
            np.multiply(latency, moving, out=self.move[:-1], dtype=dtype)

    @cached_property
    def narrow(self) -> Costs:
        """The same in single octets, if every cost fits: for comparing, which is then several times as fast."""
        if not self.whole or self.largest > 255:
            return self
        narrow = copy.copy(self)
        narrow.near, narrow.move = self.near.astype(np.uint8), self.move.astype(np.uint8)
        return narrow

    def table(self, cell: np.ndarray, anchor: np.ndarray, stations: np.ndarray | None = None) -> np.ndarray:
        """(groups, stations), over all stations by default."""
        near, move = self.near, self.move
        if stations is not None:
            near, move = near.take(stations, axis=1), move.take(stations, axis=1)
        table = near.take(cell, axis=0)
        table += move.take(anchor, axis=0)
        return table


_TABLES: weakref.WeakKeyDictionary[Topology, dict[tuple[float, float], Costs]] = weakref.WeakKeyDictionary()


def costs_for(topology: Topology, weights: Weights) -> Costs:
    """The tables, kept for the last few weights for as long as the topology lives."""
    known = _TABLES.get(topology, {})
    key = weights[0], weights[2]
    if key not in known:
        known = _TABLES[topology] = {**dict(list(known.items())[-2:]), key: Costs(topology, *key)}
    return known[key]


def opening_costs(problem: Problem, weights: Weights) -> np.ndarray:
    """(stations,) what choosing each adds to the weighted deployment overhead; infinite where it may not be chosen."""
    settings = problem.settings
    if weights != settings.weights:
        settings = settings.updated({"weights": weights})
    unit = unit_costs(problem.topology, settings, 1)[1]
    price = np.full(len(problem.topology.ids), unit * settings.start_cost)
    price[list(problem.slot.deployed)] = -unit * settings.stop_cost
    opening = np.full(len(price), np.inf)
    opening[problem.candidates] = price[problem.candidates]
    return opening


def options(topology: Topology, settings: PlanSettings, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The anchors that a UE may be put on, with -1 last if the core is one, and the station of each."""
    if settings.may_use_core(topology) or not len(sites):
        return np.append(sites, CORE), np.append(sites, topology.core_index)
    return sites, sites


def least(table: np.ndarray, anchors: np.ndarray, current: np.ndarray, tie: float) -> np.ndarray:
    """Each row's cheapest column of `table` (groups, anchors). Among equals: its `current` site, or the first."""
    starts, flat = np.arange(len(table)) * table.shape[1], table.ravel()  # Quicker to index than pairs.
    column = table.argmin(axis=1)
    limit = flat[starts + column]
    if tie:
        limit = limit + tie
        column = (table <= limit[:, None]).argmax(axis=1)
    place = np.full(max(anchors.max(), current.max(initial=0)) + 2, -1)
    place[anchors] = np.arange(len(anchors))
    place[CORE] = -1
    own = place[current]
    return np.where((own >= 0) & (flat[starts + own] <= limit), own, column)


def rule_of(problem: Problem, choice: Choice) -> Rule:
    """How the strategy that made `choice` ranks the anchors for one UE."""
    if choice.costs is not None:
        return Rule(choice.costs, TIE, choice.draining)
    costs = costs_for(problem.topology, choice.weights or problem.settings.weights)
    return Rule(costs.table, costs.tie, choice.draining)


def cheapest(problem: Problem, sites: np.ndarray, weights: Weights) -> Assignment:
    """Each group on its cheapest of `sites` (ascending)."""
    slot, costs = problem.slot, costs_for(problem.topology, weights)
    anchors, stations = options(problem.topology, problem.settings, sites)
    table = costs.narrow.table(slot.cell, slot.anchor, stations)
    return Assignment.whole(slot, anchors[least(table, anchors, slot.anchor, costs.tie)])
