"""The overhead-aware greedy: Algorithm 1 of Fondo-Ferreiro et al., with the same answers."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Iterator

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


def greedy_order(problem: Problem, weights: Weights, given: Collection[int] = ()) -> Iterator[int]:
    """Every candidate, in the order in which the greedy adds them to the `given` ones.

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
    narrow = costs.narrow
    table = narrow.table(cell, anchor) if len(cell) * row_bytes <= _TABLE_BYTES else None
    per_unit = (ues or 1) / costs.unit
    tie = TIE * sum(weights) * per_unit
    opening = opening_costs(problem, weights) * per_unit
    if costs.whole and tie:  # On a grid as fine as a tie every sum is exact, so the first least total is the pick.
        grid, tie = 2.0 ** math.floor(math.log2(tie)), 0.0
        opening = np.rint(opening / grid) * grid

    def column(site: int) -> np.ndarray:
        return narrow.near[:, site][cell] + narrow.move[:, site][anchor] if table is None else table[:, site].copy()

    def clipped_sum(groups: np.ndarray, low: np.ndarray | None, high: np.ndarray) -> np.ndarray:
        """(stations,) what these groups cost there, with each one's cost held between its `low` and its `high`."""
        if len(groups) > block:
            total = np.zeros(stations)
            for start in range(0, len(groups), block):
                part = slice(start, start + block)
                total += clipped_sum(groups[part], None if low is None else low[part], high[part])
            return total
        rows = narrow.table(cell[groups], anchor[groups]) if table is None else table.take(groups, 0)
        if stations < _LONG_ROW:  # Repeating the bounds is faster than broadcasting them.
            flat = rows.ravel()
            np.minimum(flat, high.repeat(stations), out=flat)
            if low is not None:
                np.maximum(flat, low.repeat(stations), out=flat)
        else:
            _clip_long_rows(rows, low, high)
        return count[groups].dot(rows)

    def pick(total: np.ndarray) -> int:
        least = total.argmin()
        return int((total <= total.item(least) + tie).argmax() if tie else least)

    remaining, running = len(problem.candidates) - len(given), list(given)
    opening[running] = np.inf
    if problem.settings.may_use_core(problem.topology):
        running.append(problem.topology.core_index)
    if not running:
        kind = np.float32 if costs.whole and ues * costs.largest < FLOAT32_WHOLE else np.float64
        in_cell = np.bincount(cell, slot.count, stations).astype(kind)
        on_anchor = np.bincount(anchor % (stations + 1), slot.count, stations + 1).astype(kind)
        held = on_anchor.nonzero()[0]
        moving = on_anchor[held].dot(costs.move.take(held, 0))
        # A product of float64 and float32 copies the matrix, so it is taken a block at a time.
        serving = sum(in_cell[at : at + block].dot(costs.near[at : at + block]) for at in range(0, stations, block))
        first, remaining = pick(opening + serving + moving), remaining - 1
        opening[first] = np.inf
        running.append(first)
        yield first
    best = functools.reduce(np.minimum, map(column, running))
    total = opening + clipped_sum(np.arange(len(cell)), None, best)

    for _ in range(remaining):
        site = pick(total)
        total[site] = np.inf
        yield site
        offer = column(site)
        improved = (offer < best).nonzero()[0]
        lower = offer[improved]
        total -= clipped_sum(improved, lower, best[improved])
        best[improved] = lower


def _clip_long_rows(costs: np.ndarray, low: np.ndarray | None, high: np.ndarray) -> None:
    """In place, hold each row of `costs` (groups, stations) between its `low` and `high` (groups,)."""
    # NumPy copies the bounds out to fill its buffer. With one no longer than a row it takes them as two numbers,
    # which is three times faster. The setting is the thread's own.
    usual = np.setbufsize(_LONG_ROW)
    try:
        costs.clip(0 if low is None else low[:, None], high[:, None], out=costs)
    finally:
        np.setbufsize(usual)
