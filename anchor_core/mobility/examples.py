"""Training examples: real histories, and the same ones as a thinner, younger or noisier feed would give them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from anchor_core.mobility import motion
from anchor_core.mobility.lstm import REACHES
from anchor_core.mobility.places import FEATURES, Places, place_keys, shrunk_means
from anchor_core.mobility.tracks import DEPTH, History
from anchor_core.mobility.trips import Trips

_BLOCK = 4096
_FOLDS = 10
_STRIDES = [2, 3, 5, 5, 5, 5, 10, 20, 60]


@dataclass(frozen=True)
class Roughness:
    """The shares of examples that are degraded in each way."""

    thinned: float = 0.15
    noisy: float = 0.05
    young: float = 0.05


def examples(
    trips: Trips, at: np.ndarray, horizon: float, roughness: Roughness, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the fixes `at` (m,): motion (steps, m, features), place keys, and complex corrections (m, reaches) or NaN."""
    steps, keys, corrections = [], [], []
    for start in range(0, len(at), _BLOCK):
        block = at[start : start + _BLOCK]
        seen = motion.describe(_roughened(trips, block, roughness, rng), horizon)
        future = np.column_stack([motion.plane(trips.later(block, reach * horizon)) for reach in REACHES])
        mean_velocity = (future - seen.position[:, None]) / (REACHES * horizon)
        corrections.append(((mean_velocity - seen.velocity[:, None]) * (1 / seen.unit[:, None])).astype(np.complex64))
        steps.append(seen.steps)
        keys.append(place_keys(seen))
    return np.concatenate(steps, axis=1), np.concatenate(keys), np.concatenate(corrections)


def _roughened(trips: Trips, at: np.ndarray, roughness: Roughness, rng: np.random.Generator) -> History:
    size = len(at)
    stride = np.where(rng.random(size) < roughness.thinned, rng.choice(_STRIDES, size), 1)[:, None]
    uneven = rng.random((size, 1)) < roughness.thinned / 3
    strides = np.where(uneven, rng.integers(1, 2 * stride + 1, (size, DEPTH - 1)), stride)
    young = np.flatnonzero(rng.random(size) < roughness.young)
    strides[young, rng.integers(1, 8, len(young))] = len(trips)
    history = trips.history(at, strides)
    metres = rng.uniform(0, 4, size) * (rng.random(size) < roughness.noisy)
    # Oldest first, so that the copy's fixes start at column 0.
    ring = np.take_along_axis(history.fixes, ((np.arange(DEPTH) - history.count[:, None]) % DEPTH)[:, :, None], axis=1)
    ring[:, :, 1:] += metres[:, None, None] * rng.standard_normal((size, DEPTH, 2), np.float32)
    return History(ring, history.count)


class Survey:
    """The places of the training traffic. An example is told only what other trips did, never its own future."""

    def __init__(self, trips: Trips, at: np.ndarray, horizon: float, rng: np.random.Generator) -> None:
        self._fold = (trips.trip % _FOLDS).astype(np.int8)
        self._folds = [_totals(trips, at[self._fold[at] == each], horizon, rng) for each in range(_FOLDS)]
        keys = np.unique(np.concatenate([own.keys for own in self._folds]))
        self._all = Places(keys, np.zeros((len(keys), 3), np.float32))
        for own in self._folds:
            self._all.values[np.searchsorted(keys, own.keys)] += own.values

    @property
    def places(self) -> Places:
        return Places(self._all.keys, shrunk_means(self._all.values))

    def look_up(self, at: np.ndarray, keys: np.ndarray) -> np.ndarray:
        local = np.zeros((len(at), FEATURES), np.float32)
        for fold, totals in enumerate(self._folds):
            own = self._fold[at] == fold
            others = self._all.look_up(keys[own]) - totals.look_up(keys[own])
            local[own] = shrunk_means(others.reshape(-1, 3)).reshape(-1, FEATURES)
        return local


def _totals(trips: Trips, at: np.ndarray, horizon: float, rng: np.random.Generator) -> Places:
    """At each place, the sums of the corrections and their number. A block at a time, as the motion is not needed."""
    keys, corrections = np.empty((len(at), FEATURES // 3), np.int64), np.empty(len(at), np.complex64)
    for start in range(0, len(at), _BLOCK):
        block = slice(start, start + _BLOCK)
        _, keys[block], reaches = examples(trips, at[block], horizon, Roughness(0, 0, 0), rng)
        corrections[block] = reaches[:, REACHES == 1][:, 0]
    return Places.totals(keys, corrections)
