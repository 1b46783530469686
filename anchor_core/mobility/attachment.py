"""Which cell serves a UE at a position: the nearest, with path loss, shadowing and hysteresis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from anchor_core.errors import InputError

if TYPE_CHECKING:
    from anchor_core.topology import Topology

# Path loss is 46.61 + 36.3 log10(metres) + X dB. Only differences matter, so the constant drops out.
LOSS_PER_DECADE_DB = 36.3
HYSTERESIS_DB = 2.0
_SQUARES = 256
_CANDIDATES = 4


class Attachment:
    def __init__(self, topology: Topology) -> None:
        from scipy.spatial import cKDTree

        if topology.xy is None:
            raise InputError("the topology has no coordinates: give each node x and y, or lat and lon")
        xy, cells = topology.xy, np.flatnonzero(topology.is_cell)
        self._x, self._y = xy.T.copy()
        # Of stations on one mast, the earliest is the nearest.
        self._cells = np.sort(cells[np.unique(xy[cells], axis=0, return_index=True)[1]])
        self._tree = cKDTree(xy[self._cells])
        # A grid remembers the few stations that can be nearest in each square: several times quicker than the tree.
        self._side = max(float(np.ptp(xy[cells], axis=0).max()), 1.0) * 1.2 / _SQUARES
        self._corner = (xy[cells].min(axis=0) + xy[cells].max(axis=0) - self._side * _SQUARES) / 2
        self._candidates = np.zeros((_CANDIDATES, _SQUARES**2), np.intp)
        self._surveyed = np.zeros(_SQUARES**2, bool)
        self._complete = np.zeros(_SQUARES**2, bool)

    def attach(
        self, xy: np.ndarray, serving: np.ndarray, shadowing: float = 0.0, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """The cells (m,) of UEs at `xy` (m, 2) metres, now on `serving` (m,; -1 if new). `shadowing` is σ in dB.

        A UE whose position is NaN stays where it is.
        """
        xy = np.asarray(xy, float).reshape(-1, 2)
        cells = np.array(serving, np.intp)
        if not np.isfinite(xy).all():
            placed = np.isfinite(xy).all(axis=1)
            cells[placed] = self.attach(xy[placed], cells[placed], shadowing, rng)
            return cells
        nearest = self.nearest(xy)
        torn = np.flatnonzero((cells != nearest) & (cells >= 0))
        gain = self._loss(xy[torn], cells[torn]) - self._loss(xy[torn], nearest[torn])
        if shadowing:
            if rng is None:
                raise ValueError("shadowing needs a seeded `rng`")
            draws = rng.normal(0.0, shadowing, (2, len(torn)))
            gain += draws[0] - draws[1]
        staying = torn[gain <= HYSTERESIS_DB]
        nearest[staying] = cells[staying]
        return nearest

    def nearest(self, xy: np.ndarray) -> np.ndarray:
        """The nearest cell (m,) to each of `xy` (m, 2); among equals, the earliest."""
        x, y = np.clip(xy.T, -1e12, 1e12, order="C")
        column, row = (x - self._corner[0]) / self._side, (y - self._corner[1]) / self._side
        inside = (column >= 0) & (column < _SQUARES) & (row >= 0) & (row < _SQUARES)
        square = np.where(inside, np.floor(column) * _SQUARES + np.floor(row), 0).astype(np.intp)
        self._survey(np.unique(square[~self._surveyed[square]]))
        candidates = self._candidates.take(square, axis=1)
        unsure = np.flatnonzero(~(inside & self._complete[square]))
        if len(unsure):
            candidates[:, unsure] = self._query(np.column_stack([x[unsure], y[unsure]]))[0]
        best, least = candidates[0], np.full(len(x), np.inf)
        for cell in candidates:
            squared = (self._x[cell] - x) ** 2 + (self._y[cell] - y) ** 2
            best, least = np.where(squared < least, cell, best), np.minimum(squared, least)
        return best

    def _survey(self, squares: np.ndarray) -> None:
        if len(squares):
            centres = self._corner + (np.column_stack(np.divmod(squares, _SQUARES)) + 0.5) * self._side
            self._candidates[:, squares], lead = self._query(centres)
            self._complete[squares] = lead > self._side * 1.4143  # The square's diagonal.
            self._surveyed[squares] = True

    def _query(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The closest cells (candidates, m) in topology order, and how much further than the closest all others are."""
        metres, found = self._tree.query(xy, k=_CANDIDATES + 1)
        found = np.minimum(found[:, :-1], len(self._cells) - 1)  # With too few stations, the tree pads past the end.
        return self._cells[np.sort(found, axis=1)].T, metres[:, -1] - metres[:, 0]

    def _loss(self, xy: np.ndarray, cells: np.ndarray) -> np.ndarray:
        metres = np.hypot(self._x[cells] - xy[:, 0], self._y[cells] - xy[:, 1])
        return LOSS_PER_DECADE_DB * np.log10(np.maximum(metres, 1.0))
