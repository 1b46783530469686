"""Each UE's throughput, from the byte counters of its rules."""

from __future__ import annotations

import numpy as np

from anchor_core.control.ues import Ues


class Throughput:
    def __init__(self, ues: Ues) -> None:
        self._ues = ues
        self._samples: list[tuple[float, int]] = []  # The last two: when each began, and the newest UE by then.
        self._octets: dict[int, int] = {}  # By row, between those two.

    def begin_sample(self, now: float) -> None:
        self._samples, self._octets = [*self._samples[-1:], (now, self._ues.last_serial)], {}

    def add(self, row: int, octets: int) -> None:
        self._octets[row] = self._octets.get(row, 0) + octets

    def mbps(self) -> np.ndarray:
        """The load of each row's UE. It is NaN unless the UE was there for both samples."""
        serial = self._ues.serial
        if len(self._samples) < 2:
            return np.full(len(serial), np.nan)
        (start, newest), (end, _) = self._samples
        octets = np.zeros(len(serial))
        octets[list(self._octets)] = list(self._octets.values())
        return np.where((serial > 0) & (serial <= newest), octets * 8e-6 / (end - start), np.nan)
