"""Measures the skew between our calendar clock and the one that wrote the state, so that it is not billed as time."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_SAMPLES = 10
_FRESH_SECONDS = 1.0


def boot() -> tuple[str, float]:
    """This machine's boot, and when that was by its calendar clock. Setting the clock changes the second."""
    name = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return name, time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)


def skew_since(earlier: Sequence[Any] | None) -> float:
    """How far our clock has been set ahead since `boot` returned `earlier`. Across two boots that is unknown, and 0."""
    name, booted_at = boot()
    return booted_at - earlier[1] if earlier and earlier[0] == name else 0.0


class LeadersClock:
    """The leader's calendar clock as a standby sees it. The leader stores its time twice a second."""

    def __init__(self) -> None:
        self._offsets: deque[float] = deque(maxlen=_SAMPLES)  # From our monotonic clock.
        self._stored: float | None = None
        self._epoch, self._read_at = 0, -math.inf

    def read(self, stored: float | None, epoch: int) -> None:
        """Call it after each reading of the journal. A stored time counts only if it has just changed."""
        now = time.monotonic()
        if epoch != self._epoch:
            self._offsets.clear()
        if stored is not None and stored != self._stored and now < self._read_at + _FRESH_SECONDS:
            self._offsets.append(stored - now)
        self._stored, self._epoch, self._read_at = stored, epoch, now

    def skew(self) -> float | None:
        """How far our clock is ahead. Each sample is late by the time of its commit, so the least late one counts."""
        return time.time() - time.monotonic() - max(self._offsets) if self._offsets else None
