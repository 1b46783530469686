"""The overhead-aware greedy: Algorithm 1 of Fondo-Ferreiro et al., with the same answers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from anchor_core.placement.costs import FLOAT32_WHOLE, TIE, cheapest, costs_for, opening_costs
from anchor_core.placement.problem import Choice, Problem
from anchor_core.placement.settings import Weights

_BLOCK_BYTES = 1 << 19  # Rows are worked on in blocks that stay in the cache.
_TABLE_BYTES = 1 << 22  # A larger cost table is not stored: adding two cached rows beats reading one from memory.
_LONG_ROW = 512  # stations; a multiple of 16, as NumPy asks of a buffer's size


def overhead_aware(problem: Problem) -> Choice:
    sites = greedy_sites(problem, problem.settings.weights)
    return Choice(sites, cheapest(problem, sites, problem.settings.weights))


def greedy_sites(problem: Problem, weights: Weights) -> np.ndarray:
    """The first `problem.anchors` of the greedy's picks, ascending."""
    return np.array(sorted(itertools.islice(greedy_order(problem, weights), problem.anchors)), dtype=np.int64)


def greedy_order(problem: Problem, weights: Weights) -> Iterator[int]:
    """Every candidate, in the order in which the greedy adds them.

    `total[e]` is the cost of the chosen sites plus `e`, up to a constant. When a new site lowers a group's cost from
    `old` to `new`, the group's share of `total[e]` falls by `clip(cost[e], new, old) - new`. So a round touches only
    the groups that it improved, and all rounds together about ln N times the table.
    """
    slot, costs = problem.slot, costs_for(problem.topology, weights)
    cell, anchor, stations = slot.cell, slot.anchor, len(costs.near)
    ues = int(slot.count.sum())
    row_bytes = stations * costs.near.itemsize
    block = max(1, _BLOCK_BYTES // row_bytes)
    exact = costs.whole and min(ues, block * int(slot.count.max(initial=0))) * costs.largest < FLOAT32_WHOLE
    count = slot.count.astype(np.float32 if exact else np.float64)
    table = costs.table(cell, anchor) if len(cell) * row_bytes <= _TABLE_BYTES else None
    per_unit = (ues or 1) / costs.unit
    tie = TIE * sum(weights) * per_unit
    # Apart from the opening costs, which are not whole numbers, so that `total` stays exact.
    opening = opening_costs(problem, weights) * per_unit
    total = np.zeros(stations)

    def rows(groups: np.ndarray) -> np.ndarray:
        return costs.table(cell[groups], anchor[groups]) if table is None else table.take(groups, axis=0)

    def column(site: int) -> np.ndarray:
        return costs.near[:, site][cell] + costs.move[:, site][anchor] if table is None else table[:, site]

    def pick() -> int:
        value = total + opening
        site = int((value <= value[value.argmin()] + tie).argmax())
        opening[site] = np.inf
        return site

    remaining = len(problem.candidates)
    if problem.settings.use_core:
        first = problem.topology.core_index
    else:
        if table is not None and ues * costs.largest < FLOAT32_WHOLE:
            total += count @ table
        else:
            total += np.bincount(cell, slot.count, stations) @ costs.near
            total += np.bincount(anchor % (stations + 1), slot.count, stations + 1) @ costs.move
        first, remaining = pick(), remaining - 1
        yield first
    best = column(first).copy()
    total[:] = 0
    for start in range(0, len(cell), block):
        groups = np.arange(start, min(start + block, len(cell)))
        total += count[groups] @ _clip_rows(rows(groups), None, best[groups])

    for _ in range(remaining):
        site = pick()
        yield site
        offer = column(site)
        improved = (offer < best).nonzero()[0]
        for start in range(0, len(improved), block):
            groups = improved[start : start + block]
            total -= count[groups] @ _clip_rows(rows(groups), offer[groups], best[groups])
        np.minimum(best, offer, out=best)


def _clip_rows(costs: np.ndarray, low: np.ndarray | None, high: np.ndarray) -> np.ndarray:
    """In place, hold each row of `costs` (groups, stations) between its `low` and `high` (groups,)."""
    if costs.shape[1] < _LONG_ROW:
        np.minimum(costs, high[:, None], out=costs)
        return costs if low is None else np.maximum(costs, low[:, None], out=costs)
    # NumPy copies the bounds out to fill its buffer. With one no longer than a row it takes them as two numbers,
    # which is three times faster. The setting is the thread's own.
    usual = np.setbufsize(_LONG_ROW)
    try:
        return costs.clip(0 if low is None else low[:, None], high[:, None], out=costs)
    finally:
        np.setbufsize(usual)
