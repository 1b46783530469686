"""The recent events, numbered, for clients that follow them and may reconnect."""

from __future__ import annotations

import json
import time
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import eventlet.event

_MOST_OCTETS = 16 << 20
_MOST_EVENTS = 20_000


class EventLog:
    """Numbers start at the time in microseconds, so that they keep rising across a restart."""

    def __init__(self) -> None:
        self.last = time.time_ns() // 1000
        self.listeners: list[Callable[[str, dict[str, Any]], None]] = []
        self._frames: deque[bytes] = deque()
        self._octets = 0
        self._arrival = eventlet.event.Event()

    def publish(self, events: Iterable[tuple[str, dict[str, Any]]]) -> None:
        for name, data in events:
            self.last += 1
            text = json.dumps({"time": time.time(), **data})
            self._frames.append(f"id: {self.last}\nevent: {name}\ndata: {text}\n\n".encode())
            self._octets += len(self._frames[-1])
            for listener in self.listeners:
                listener(name, data)
        while self._octets > _MOST_OCTETS or len(self._frames) > _MOST_EVENTS:
            self._octets -= len(self._frames.popleft())
        arrival, self._arrival = self._arrival, eventlet.event.Event()
        arrival.send()

    def since(self, number: int) -> list[bytes] | None:
        """The events after `number`, or None if some of them are no longer kept."""
        missed = self.last - number
        return list(islice(reversed(self._frames), missed))[::-1] if 0 <= missed <= len(self._frames) else None

    def wait(self, seconds: float) -> None:
        self._arrival.wait(seconds)
