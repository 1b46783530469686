"""What traffic usually does next at each spot and heading: how a model knows its own city's junctions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from anchor_core.mobility.motion import Motion

SQUARE_METRES = (8.0, 20.0, 50.0, 120.0)
FEATURES = 3 * len(SQUARE_METRES)
_SECTORS = 8
_MOVING = 3.0  # m/s
_DOUBT = 2.0  # A mean is shrunk as if this many more vehicles had done nothing surprising.


@dataclass(frozen=True)
class Places:
    keys: np.ndarray  # (k,) int64, sorted
    values: np.ndarray  # (k, 3) float32: the mean correction along and across the heading, and the trust in it

    @classmethod
    def none(cls) -> Places:
        return cls(np.zeros(0, np.int64), np.zeros((0, 3), np.float32))

    @classmethod
    def totals(cls, keys: np.ndarray, corrections: np.ndarray) -> Places:
        """From samples' `keys` (m, sizes) and their complex `corrections` (m,) to constant velocity.

        The values are sums and counts, which `shrunk_means` turns into what a model keeps.
        """
        distinct, place, seen = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
        each = np.repeat(corrections, keys.shape[1])
        sums = np.column_stack([np.bincount(place, each.real), np.bincount(place, each.imag), seen])
        return cls(distinct, sums.astype(np.float32))

    def look_up(self, keys: np.ndarray) -> np.ndarray:
        """(m, FEATURES), zero at a place that training never saw."""
        if not len(self.keys):
            return np.zeros((len(keys), FEATURES), np.float32)
        found = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return (self.values[found] * (self.keys[found] == keys)[:, :, None]).reshape(len(keys), FEATURES)


def shrunk_means(totals: np.ndarray) -> np.ndarray:
    return totals / (totals[:, 2:] + np.float32(_DOUBT))


def place_keys(motion: Motion) -> np.ndarray:
    """(m, sizes) int64, packing the square at each size, the heading and whether the UE is moving."""
    sector = np.round(np.angle(motion.unit) / (2 * np.pi) * _SECTORS).astype(np.int64) % _SECTORS
    state = np.where(motion.has_heading, 2 * sector + (np.abs(motion.velocity) > _MOVING), 2 * _SECTORS)
    squares = motion.position[:, None] / np.array(SQUARE_METRES)
    column, row = (np.floor(part % 2**24).astype(np.int64) for part in (squares.real, squares.imag))
    return column << 34 | row << 8 | state[:, None] << 3 | np.arange(len(SQUARE_METRES))
