"""Tells a link or a UPF that keeps failing from one that has failed once."""

from __future__ import annotations

import math
from collections import deque

_FAILURES, _WITHIN_SECONDS = 3, 60.0
_RELAPSE_SECONDS, _LONGEST_REST_SECONDS = 600.0, 3600.0


class Flaps:
    """Three failures in a minute are flapping, which lasts until there has been none for `rest_seconds`.

    That rest doubles whenever the flapping comes back soon after it.
    """

    def __init__(self, rest_seconds: float) -> None:
        self._first_rest = self._rest = rest_seconds
        self._failures: deque[float] = deque(maxlen=_FAILURES)
        self.until = -math.inf

    @property
    def last(self) -> float:
        return self._failures[-1] if self._failures else -math.inf

    def note_failure(self, now: float) -> bool:
        """Returns whether the flapping begins with this one."""
        self._failures.append(now)
        begins = now >= self.until and len(self._failures) == _FAILURES and now - self._failures[0] <= _WITHIN_SECONDS
        if begins:
            is_relapse = now < self.until + _RELAPSE_SECONDS
            self._rest = max(min(2 * self._rest * is_relapse, _LONGEST_REST_SECONDS), self._first_rest)
        if begins or now < self.until:
            self.until = now + self._rest
        return begins
