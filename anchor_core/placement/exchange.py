"""Local search for the sites that minimise the sum of each row's cheapest cost, by exchanging one site at a time.

The change that every possible exchange would make is kept up to date, as in Resende and Werneck's fast swap, so a
step costs only the rows whose two cheapest sites it alters.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from anchor_core.placement.problem import Deadline

_BLOCK = 1 << 16  # entries of the table that are worked on at once
_STEP = 30_000  # what a step costs apart from its rows, in entries
_ENTRIES_PER_SECOND = 2.5e8  # on one core of an AMD EPYC


class Table(Protocol):
    """(rows, stations) costs: an array, or something that makes parts of one on demand."""

    def take(self, indices: np.ndarray, axis: int, /) -> np.ndarray: ...


class Spent(Exception):
    """The search has used its allowance, or met its deadline."""


class Effort:
    """An allowance of work. It is counted, not timed, so a result is the same on a busy machine until the deadline.

    A row of a table counts as `stations` entries. Those are the cells and sites, so idle switches shorten no search.
    """

    def __init__(self, seconds: float, deadline: Deadline, stations: int) -> None:
        self.stations = stations
        self._left = seconds * _ENTRIES_PER_SECOND
        self._deadline = deadline

    def spend(self, entries: int) -> None:
        self._left -= entries
        if self._left < 0 or self._deadline.left() <= 0:
            raise Spent


class Exchange:
    """A set of `sites` and its `total`: `weight` times each row's cheapest cost, plus the sites' `opening` costs.

    `opening` is infinite where a station may not be chosen. `fallback` (rows,) is what a row pays on no site at all.
    """

    def __init__(
        self,
        table: Table,
        weight: np.ndarray,
        opening: np.ndarray,
        fallback: np.ndarray,
        sites: np.ndarray,
        effort: Effort,
    ) -> None:
        self._table, self._weight, self._opening, self._effort = table, weight, opening, effort
        self.sites = sites.copy()
        chosen = table.take(sites, 1)
        self._chosen = np.column_stack([chosen, fallback.astype(chosen.dtype)])
        self._added = np.zeros(len(opening))  # the rows' total if a station were added
        self._removed = np.zeros((len(sites) + 1, len(opening)))  # and how much more if a site then left
        rows = np.arange(len(weight))
        self._nearest, self._first, self._second = self._two_cheapest(rows)
        self._account(rows, weight, self._nearest, self._first, self._second)
        self._noise = 1e-10 * (float(weight @ self._first) + np.abs(opening[sites]).sum()) + 1e-300

    @property
    def total(self) -> float:
        return float(self._served() + self._opening[self.sites].sum())

    def improvements(self, rng: np.random.Generator, patience: int) -> Iterator[np.ndarray]:
        """Ever better sets of sites, ascending. Descend, then restart from a shaken copy of the best set, until
        `patience` restarts in a row have failed. Raises `Spent`."""
        while self._improve():
            yield np.sort(self.sites)
        best, failures = self, 0
        while failures < patience and len(self.sites) > 1:
            spare = np.isfinite(self._opening)
            spare[best.sites] = False
            others = spare.nonzero()[0]
            if not len(others):
                return
            trial = best._copy()
            shaken = min(2 + failures % 4, len(self.sites), len(others))
            for place, site in zip(rng.permutation(len(self.sites))[:shaken], rng.permutation(others)[:shaken]):
                trial.exchange(place, site)
            while trial._improve():
                pass
            failures += 1
            gain = best.total - trial.total
            if gain > -self._noise:  # An equal set is taken too, so that the search can cross a plateau.
                best = trial
            if gain > self._noise:
                failures = 0
                yield np.sort(best.sites)

    def neighbours(self, most: int) -> list[np.ndarray]:
        """The best sets that are one exchange away, best first."""
        change = self._exchanged() - self._opening[self.sites, None]
        order = change.argsort(axis=None, kind="stable")[: min(most, int(np.isfinite(change).sum()))]
        return [
            np.sort(np.append(np.delete(self.sites, place), site))
            for place, site in zip(*np.unravel_index(order, change.shape))
        ]

    def savings(self) -> np.ndarray:
        """(sites, stations) by how much `total` would fall through each exchange; -inf where there is none."""
        return self._served() + self._opening[self.sites, None] - self._exchanged()

    def _exchanged(self) -> np.ndarray:
        """(sites, stations) the rows' total after each exchange, plus the opening cost of the station that enters."""
        self._effort.spend(len(self._removed) * self._effort.stations // 4)
        entering = self._added + self._opening
        entering[self.sites] = np.inf
        return self._removed[:-1] + entering

    def _served(self) -> float:
        return float(self._weight @ self._first.astype(np.float64))

    def _improve(self) -> bool:
        """Make the best exchange, if any helps."""
        change = self._exchanged()
        sites = change.argmin(axis=1)
        best = change[np.arange(len(sites)), sites] - self._opening[self.sites]
        place = best.argmin()
        if best[place] >= self._served() - self._noise:
            return False
        self.exchange(place, sites[place])
        return True

    def exchange(self, place: int | np.integer, site: int) -> None:
        self._effort.spend(_STEP + 4 * len(self._first))
        offer = self._table.take(np.array([site]), 1)[:, 0]
        rows = ((self._chosen[:, place] <= self._second) | (offer < self._second)).nonzero()[0]
        self.sites[place], self._chosen[:, place] = site, offer
        before = self._nearest[rows], self._first[rows], self._second[rows]
        after = self._nearest[rows], self._first[rows], self._second[rows] = self._two_cheapest(rows)
        changed = (before[1] != after[1]) | (before[2] != after[2]) | (before[0] != after[0]) & (after[1] < after[2])
        rows, weight = rows[changed], self._weight[rows[changed]]
        both = (np.concatenate([old[changed], new[changed]]) for old, new in zip(before, after))
        self._account(np.concatenate([rows, rows]), np.concatenate([-weight, weight]), *both)

    def _two_cheapest(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        costs, each = self._chosen.take(rows, 0), np.arange(len(rows))
        nearest = costs.argmin(axis=1)
        first = costs[each, nearest]
        costs[each, nearest] = np.inf
        return nearest, first, costs[each, costs.argmin(axis=1)]

    def _account(
        self, rows: np.ndarray, weight: np.ndarray, nearest: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> None:
        block = max(_BLOCK // len(self._added), 1)
        order = nearest.argsort(kind="stable")
        for start in range(0, len(rows), block):
            part = order[start : start + block]
            costs = self._table.take(rows[part], 0)
            self._effort.spend(len(costs) * self._effort.stations * costs.itemsize // 4)
            kept = np.minimum(costs, first[part][:, None])
            self._added += weight[part] @ kept
            np.minimum(costs, second[part][:, None], out=costs)
            costs -= kept
            owners = np.bincount(nearest[part]).nonzero()[0]
            self._removed[owners] += ((owners[:, None] == nearest[part]) * weight[part]) @ costs

    def _copy(self) -> Exchange:
        self._effort.spend((len(self._removed) * self._effort.stations + self._chosen.size) // 4)
        twin = copy.copy(self)
        for name in ("sites", "_chosen", "_added", "_removed", "_nearest", "_first", "_second"):
            setattr(twin, name, getattr(self, name).copy())
        return twin
