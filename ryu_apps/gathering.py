"""Under load, events wait a few milliseconds to share a flush, which costs as much as dozens of them."""

from __future__ import annotations

import time

import eventlet

STEP_SECONDS = 0.025
_BURST_SECONDS = 0.5


class Gathering:
    """Flushes come as fast as they like for a while. If they keep that up, they come one to a step."""

    def __init__(self) -> None:
        self._spent_until = self._until = 0.0

    def flushed(self, now: float, may_wait: bool) -> bool:
        """Returns whether the next flush should wait."""
        self._spent_until = min(max(self._spent_until, now - _BURST_SECONDS), now) + STEP_SECONDS
        self._until = self._spent_until if may_wait else now
        return self._until > now

    def wait(self, early: float = 0.0) -> None:
        """Until `early` seconds before the next flush may be."""
        if (seconds := self._until - early - time.monotonic()) > 0:
            eventlet.sleep(seconds)
