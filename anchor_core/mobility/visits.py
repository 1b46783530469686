"""The last cells of every UE, as seen once a slot. This is all that a core without positions tells us."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

DEPTH = 6


class Visits(NamedTuple):
    """`Visits.none()` starts the record, and `after` gives each next slot's."""

    cells: np.ndarray  # (m, DEPTH) the present cell, and then the earlier ones. -1 where there is none.
    seconds: np.ndarray  # (m, DEPTH) from when the UE was first seen in each, to when it was last seen there.

    @classmethod
    def none(cls) -> Visits:
        return cls(np.empty((0, DEPTH), np.int32), np.empty((0, DEPTH), np.float32))

    def of(self, ues: slice | np.ndarray) -> Visits:
        return Visits(self.cells[ues], self.seconds[ues])

    def after(self, before: np.ndarray, now: np.ndarray, slot_seconds: float) -> Visits:
        """`now` (m,) has the UEs' cells, and `before` (m,) the place of each in this record, or -1 for a newcomer."""
        cells = np.pad(self.cells, ((0, 1), (0, 0)), constant_values=-1)[before]
        seconds = np.pad(self.seconds, ((0, 1), (0, 0)))[before]
        moved = cells[:, 0] != now
        cells[moved, 1:], seconds[moved, 1:] = cells[moved, :-1], seconds[moved, :-1]
        cells[:, 0], seconds[:, 0] = now, np.where(moved, 0, seconds[:, 0] + slot_seconds)
        return Visits(cells, seconds)
