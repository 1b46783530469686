"""Each UE's throughput, from the byte counters of its rules."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from anchor_core.control.ports import UesPort


class Throughput:
    def __init__(self, ues: UesPort) -> None:
        self._ues = ues
        self._readings: list[tuple[float, int]] = []  # The last two: when each began, and the newest UE by then.
        self._octets: dict[int, int] = {}  # By row, between those two.

    def begin_reading(self, now: float) -> None:
        self._readings, self._octets = [*self._readings[-1:], (now, self._ues.last_serial)], {}

    def add(self, octets_by_row: Iterable[tuple[int, int]]) -> None:
        for row, octets in octets_by_row:
            self._octets[row] = self._octets.get(row, 0) + octets

    def mbps(self) -> np.ndarray:
        """For each row. It is NaN unless the UE was there for both readings."""
        serial = self._ues.serial
        if len(self._readings) < 2:
            return np.full(len(serial), np.nan)
        (start, newest), (end, _) = self._readings
        octets = np.zeros(len(serial))
        octets[list(self._octets)] = list(self._octets.values())
        return np.where((serial > 0) & (serial <= newest), octets * 8e-6 / (end - start), np.nan)
