"""The recent positions of every UE, as columns of arrays."""

from __future__ import annotations

from functools import cached_property

import numpy as np

DEPTH = 21  # Fixes kept per UE. At most one is kept per second, so they span about 20 s or more.
_CLOCK_JUMP_SECONDS = 60.0
_CLOCK_JUMP_REPORTS = 3
_SHORTEST_BASE_SECONDS = 0.5  # Over less, the error of a fix outweighs the distance driven.


class History:
    """Recent fixes of `m` UEs. A plug-in's also has `cells` and `cell_seconds`, as `Visits` has them."""

    cells: np.ndarray | None = None
    cell_seconds: np.ndarray | None = None

    def __init__(self, ring: np.ndarray, written: np.ndarray, rows: np.ndarray | None = None) -> None:
        """`ring` (m, depth, 3) holds time, x and y; a UE's fix number `k` of `written` (m,) is at `k % depth`.

        With `rows` (m,), the ring holds other UEs too, and these are ours.
        """
        self._ring = np.ascontiguousarray(ring)
        self._rows = np.arange(len(written)) if rows is None else rows
        self._written = written
        self.count: np.ndarray = np.minimum(written, ring.shape[1])
        self.known: np.ndarray = written > 0
        last = self.fix(0)
        self.last_time: np.ndarray = last[:, 0]
        self.last_xy: np.ndarray = last[:, 1:]

    def __len__(self) -> int:
        return len(self._written)

    def __getitem__(self, ues: slice | np.ndarray) -> History:
        part = History(self._ring, self._written[ues], self._rows[ues])
        if self.cells is not None and self.cell_seconds is not None:
            part.cells, part.cell_seconds = self.cells[ues], self.cell_seconds[ues]
        return part

    def with_cells(self, cells: np.ndarray, seconds: np.ndarray) -> History:
        whole = self[:]
        whole.cells, whole.cell_seconds = cells, seconds
        return whole

    def fix(self, back: int) -> np.ndarray:
        """(m, 3) time, x and y of the fix `back` before the last, or of the oldest. NaN for a UE with none."""
        depth = self._ring.shape[1]
        column = (self._written - 1 - np.minimum(back, self.count - 1)) % depth
        fixes = self._ring.reshape(-1, 3).take(depth * self._rows + column, axis=0)
        fixes[~self.known] = np.nan
        return fixes

    @cached_property
    def fixes(self) -> np.ndarray:
        """(m, depth, 3) time, x and y, oldest first. A short history repeats its oldest fix at the front."""
        depth = self._ring.shape[1]
        back = np.minimum(np.arange(depth - 1, -1, -1), self.count[:, None] - 1)
        cells = (self._written[:, None] - 1 - back) % depth + depth * self._rows[:, None]
        fixes = self._ring.reshape(-1, 3).take(cells, axis=0)
        fixes[~self.known] = np.nan
        return fixes

    @cached_property
    def velocity(self) -> np.ndarray:
        """(m, 2) in m/s, from the last two fixes. Zero with fewer."""
        before = self.fix(1)
        close = self.last_time - before[:, 0] < _SHORTEST_BASE_SECONDS
        if close.any():
            before[close] = self[close].fix(2)
        seconds = self.last_time - before[:, 0]
        return np.where((seconds > 0)[:, None], self.last_xy - before[:, 1:], 0.0) / np.fmax(seconds, 0.05)[:, None]


class Tracks:
    """Fixes by a row number that the caller chooses, and may use again after `forget`."""

    def __init__(self) -> None:
        self._ring = np.zeros((0, DEPTH, 3))
        self._written = np.zeros(0, np.int64)
        self._latest = np.zeros(0)
        self._late_reports = np.zeros(0, np.int8)

    def add(self, rows: np.ndarray, times: np.ndarray, xy: np.ndarray) -> None:
        """Record `xy` (m, 2) in metres at `times` (m,) in seconds. A row may repeat, in any order.

        The newest fix of each second is kept. One that is older than the row's last is dropped, unless the
        feed's clock has evidently jumped back: then the track starts again.
        """
        rows, fixes = np.asarray(rows, np.intp), np.empty((len(rows), 3))
        fixes[:, 0], fixes[:, 1:] = times, np.asarray(xy, float).reshape(-1, 2)
        if not np.isfinite(fixes).all():
            finite = np.isfinite(fixes).all(axis=1)
            rows, fixes = rows[finite], fixes[finite]
        if not len(rows):
            return
        self._grow(int(rows.max()) + 1)
        if not _ends(np.sort(rows)).all():
            order = np.lexsort((fixes[:, 0], rows))
            rows, fixes = rows[order], fixes[order]
        elif (np.floor(fixes[:, 0]) > self._latest[rows]).all():  # As a rule each row has one fix, in a new second.
            written = self._written[rows]
            self._ring.reshape(-1, 3)[DEPTH * rows + written % DEPTH] = fixes
            self._written[rows], self._latest[rows], self._late_reports[rows] = written + 1, fixes[:, 0], 0
            return
        newest = _ends(rows)
        self._notice_clock_jumps(rows[newest], fixes[newest, 0])
        keep = (newest | _ends(np.floor(fixes[:, 0]))) & (
            (fixes[:, 0] >= self._latest[rows]) | (self._written[rows] == 0)
        )
        if not keep.all():
            rows, fixes = rows[keep], fixes[keep]
        if len(rows):
            self._append(rows, fixes)

    def forget(self, rows: np.ndarray) -> None:
        rows = np.asarray(rows, np.intp)
        rows = rows[rows < len(self._written)]
        self._written[rows] = 0
        self._late_reports[rows] = 0

    def take(self, rows: np.ndarray, lend: bool = False) -> History:
        """A lent history copies nothing, and so lasts only until the next fix is added."""
        rows = np.asarray(rows, np.intp)
        self._grow(int(rows.max(initial=-1)) + 1)
        if lend:
            return History(self._ring, self._written[rows], rows)
        return History(self._ring.take(rows, axis=0), self._written[rows])

    def _notice_clock_jumps(self, rows: np.ndarray, newest: np.ndarray) -> None:
        behind = np.where(self._written[rows] > 0, self._latest[rows] - newest, 0.0)
        reports = np.where(behind > 0, self._late_reports[rows] + 1, 0)
        self._late_reports[rows] = reports
        self.forget(rows[(behind > _CLOCK_JUMP_SECONDS) | (reports >= _CLOCK_JUMP_REPORTS)])

    def _append(self, rows: np.ndarray, fixes: np.ndarray) -> None:
        """Each row's fixes are adjacent, in order, in different seconds, and none is before the row's last."""
        last = np.flatnonzero(_ends(rows))
        first = np.concatenate([[0], last[:-1] + 1])
        owners, added = rows[last], last - first + 1
        written = self._written[owners]
        written -= (written > 0) & (np.floor(fixes[first, 0]) == np.floor(self._latest[owners]))
        number = np.arange(len(rows)) + np.repeat(written - first, added)
        self._written[owners] = written + added
        self._latest[owners] = fixes[last, 0]
        if added.max() > DEPTH:
            recent = number >= self._written[rows] - DEPTH
            rows, number, fixes = rows[recent], number[recent], fixes[recent]
        self._ring.reshape(-1, 3)[DEPTH * rows + number % DEPTH] = fixes

    def _grow(self, size: int) -> None:
        held = len(self._written)
        if size > held:
            size = max(size, held * 5 // 4)
            for name in ("_ring", "_written", "_latest", "_late_reports"):
                old = getattr(self, name)
                new = np.zeros((size, *old.shape[1:]), old.dtype)
                new[:held] = old
                setattr(self, name, new)


def _ends(values: np.ndarray) -> np.ndarray:
    """Which entries end a run of equal values."""
    ends = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=ends[:-1])
    return ends
