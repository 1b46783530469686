"""What UEs have done in each cell, counted as they go, and so which cell a UE is likely to enter soon.

A UE's situation is its cell, the two cells before that, and how long it has been there. Each slot counts the UEs in
each situation. Each handover counts, under its new cell, the situations that the UE was in during the seconds before.
The same is counted with one earlier cell and with none, for the situations that have seldom been seen.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anchor_core.mobility.visits import Visits

HORIZON_SECONDS = 15.0
ANY, NONE = -2, -1  # In place of an earlier cell. As the next cell, NONE counts the situation itself.
_STAYS = np.array([5, 10, 15, 20, 25, 30, 40, 50, 60, 80, 120, 240]) - 1e-3  # In seconds: where each column ends.
COLUMNS = len(_STAYS) + 1
# By the number of earlier cells: how often a situation must be seen to weigh as much as the one with a cell fewer.
_TRUST = 1.0, 2.0, 8.0
_MOST_SEEN = 2000.0  # Then a situation's counts are halved, so that a change of habits shows.
_BITS = 15
_SHIFTS = _BITS * np.arange(4)[::-1]

Row = tuple[Sequence[int], np.ndarray]  # A cell, the two before it and the next; and the counts.


class Chances(NamedTuple):
    """Each entry says that a UE will enter a cell within the horizon, with this probability."""

    ue: np.ndarray
    cell: np.ndarray
    chance: np.ndarray


class Habits(NamedTuple):
    """It never changes, so a thread may learn from it while another stores it."""

    keys: np.ndarray  # (k,) ascending. Each packs the four cells of a row.
    counts: np.ndarray  # (k, COLUMNS) by the time spent in the cell.

    @classmethod
    def of(cls, rows: Iterable[Row] = ()) -> Habits:
        listed = list(rows)
        cells = np.array([cells for cells, _ in listed], np.int64).reshape(-1, 4)
        keys, first = np.unique(_situation(cells, 2) + cells[:, 3] - ANY, return_index=True)
        return cls(keys, np.array([counts for _, counts in listed], np.float32).reshape(-1, COLUMNS)[first])

    def cells(self) -> np.ndarray:
        return np.unique(self.keys >> _SHIFTS[0]) + ANY

    def rows_of(self, cell: int) -> Iterator[Row]:
        rows = slice(*self.keys.searchsorted(np.array([cell, cell + 1]) - ANY << _SHIFTS[0]))
        return zip(((self.keys[rows, None] >> _SHIFTS) % 2**_BITS + ANY).tolist(), self.counts[rows])

    def having_seen(self, visits: Visits, slot_seconds: float) -> Habits:
        cells, seconds = visits
        moved = np.flatnonzero((seconds[:, 0] == 0) & (cells[:, 1] >= 0))
        stays = seconds[moved, 1, None] - slot_seconds * np.arange(math.ceil(HORIZON_SECONDS / slot_seconds))
        mover, back = np.nonzero(stays > -slot_seconds / 2)
        where = np.concatenate([cells[:, :3], cells[moved[mover], 1:4]])
        went_to = np.concatenate([np.full(len(cells), NONE), cells[moved[mover], 0]])
        column = np.tile(_STAYS.searchsorted(np.concatenate([seconds[:, 0], stays[mover, back]])), len(_TRUST))
        seen = np.concatenate([_situation(where, earlier) + went_to - ANY for earlier in range(len(_TRUST))])
        keys, row = np.unique(np.concatenate([self.keys, seen]), return_inverse=True)
        counts = np.bincount(row[len(self.keys) :] * COLUMNS + column, minlength=len(keys) * COLUMNS)
        counts = counts.reshape(-1, COLUMNS).astype(np.float32)
        counts[row[: len(self.keys)]] += self.counts
        counts[counts[keys.searchsorted(keys >> _BITS << _BITS)] > _MOST_SEEN] /= 2
        return Habits(keys, counts)

    def chances(self, visits: Visits) -> Chances:
        in_its_cell = _situation(visits.cells, 0)
        first, last = self.keys.searchsorted([in_its_cell - ANY, in_its_cell + 2**_BITS])
        ue = np.repeat(np.arange(len(first)), last - first)
        row = np.arange(len(ue)) - np.repeat(np.cumsum(last - first) - last, last - first)
        went_to, column = self.keys[row] % 2**_BITS + ANY, _STAYS.searchsorted(visits.seconds[:, 0])
        chance = np.zeros(len(ue))
        for earlier, trust in enumerate(_TRUST if len(ue) else ()):
            situation = _situation(visits.cells, earlier)
            seen = self._count(situation + NONE - ANY, column)[ue]
            chance = (self._count(situation[ue] + went_to - ANY, column[ue]) + trust * chance) / (seen + trust)
        return Chances(ue, went_to, chance)

    def _count(self, keys: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows = np.minimum(self.keys.searchsorted(keys), len(self.keys) - 1)
        return np.where(self.keys[rows] == keys, self.counts[rows, columns], 0)


def _situation(cells: np.ndarray, earlier: int) -> np.ndarray:
    """The keys of the first of `cells` (m, 3 or more) with so many `earlier` ones, less the next cell."""
    return (cells[:, : earlier + 1].astype(np.int64) - ANY << _SHIFTS[: earlier + 1]).sum(axis=1)
