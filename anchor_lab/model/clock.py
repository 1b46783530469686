"""Simulated time."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from typing import Any


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self.steps = 0
        self.after_step: Callable[[], None] = lambda: None
        self._queue: list[tuple[float, int, Callable[..., Any], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def at(self, when: float, action: Callable[..., Any], *arguments: Any) -> None:
        heapq.heappush(self._queue, (max(when, self.now), next(self._order), action, arguments))

    def later(self, delay: float, action: Callable[..., Any], *arguments: Any) -> None:
        self.at(self.now + delay, action, *arguments)

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
            self.steps += 1
            self.after_step()
        self.now = end
