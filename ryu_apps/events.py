"""The recent events, numbered, for clients that follow them and may reconnect."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import eventlet.event
import msgspec

_MOST_OCTETS = 16 << 20
_MOST_EVENTS = 20_000
_EVENTS_PER_WRITE = 200
_KEEP_ALIVE_SECONDS = 5.0
_encode = msgspec.json.Encoder(enc_hook=float).encode  # The hook is for NumPy's floats.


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
            self._frames.append(_frame(self.last, name, data))
            self._octets += len(self._frames[-1])
            for listener in self.listeners:
                listener(name, data)
        while self._octets > _MOST_OCTETS or len(self._frames) > _MOST_EVENTS:
            self._octets -= len(self._frames.popleft())
        arrival, self._arrival = self._arrival, eventlet.event.Event()
        arrival.send()

    def follow(self, last: int) -> Iterator[bytes]:
        """The events after number `last`, for ever. Nobody waits for a slow follower: it gets a `reset`."""
        yield b"retry: 1000\n\n"
        while True:
            if last == self.last:
                self._arrival.wait(_KEEP_ALIVE_SECONDS)
            missed, last = self.last - last, self.last
            if not 0 <= missed <= len(self._frames):
                yield _frame(last, "reset", {})
            elif missed:
                frames = list(islice(reversed(self._frames), missed))[::-1]
                for start in range(0, missed, _EVENTS_PER_WRITE):
                    yield b"".join(frames[start : start + _EVENTS_PER_WRITE])
                    eventlet.sleep()
            else:
                yield b": alive\n\n"


def _frame(number: int, name: str, data: dict[str, Any]) -> bytes:
    return b"id: %d\nevent: %b\ndata: %b\n\n" % (number, name.encode(), _encode({"time": time.time(), **data}))
