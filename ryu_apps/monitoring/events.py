"""The recent events, numbered, for clients that follow them and may reconnect."""

from __future__ import annotations

import mmap
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import eventlet.event
import msgspec

_MOST_OCTETS = 16 << 20
_MOST_EVENTS = 20_000
_EVENTS_PER_WRITE = 200
_KEEP_ALIVE_SECONDS = 5.0
_encode = msgspec.json.Encoder(enc_hook=float).encode  # The hook is for NumPy's floats.


class EventLog:
    """Numbers start at the time in microseconds, so that they keep rising across a restart.

    All frames share one ring. As objects that live long, they would break up the heap, and slow every allocation.
    """

    def __init__(self) -> None:
        self.last = time.time_ns() // 1000
        self.listeners: list[Callable[[str, dict[str, Any]], None]] = []
        self._ring = mmap.mmap(-1, _MOST_OCTETS, mmap.MAP_PRIVATE)
        self._bounds = deque([0], _MOST_EVENTS + 1)  # Where each frame begins and the last ends, with no wrapping.
        self._arrival = eventlet.event.Event()

    def publish(self, events: Iterable[tuple[str, dict[str, Any]]]) -> None:
        for name, data in events:
            self.last += 1
            self._append(_frame(self.last, name, data))
            for listener in self.listeners:
                listener(name, data)
        arrival, self._arrival = self._arrival, eventlet.event.Event()
        arrival.send()

    def follow(self, last: int) -> Iterator[bytes]:
        """The events after number `last`, for ever. Nobody waits for a slow follower: it gets a `reset`."""
        yield b"retry: 1000\n\n"
        while True:
            if last == self.last:
                self._arrival.wait(_KEEP_ALIVE_SECONDS)
            missed = self.last - last
            if not 0 <= missed < len(self._bounds):
                yield _frame(last := self.last, "reset", {})
            elif missed:
                last += min(missed, _EVENTS_PER_WRITE)
                yield self._read(self._bounds[-1 - missed], self._bounds[last - self.last - 1])
                eventlet.sleep()
            else:
                yield b": alive\n\n"

    def _append(self, frame: bytes) -> None:
        start, size = self._bounds[-1], len(self._ring)
        self._bounds.append(start + len(frame))
        while self._bounds[-1] - self._bounds[0] > size:
            self._bounds.popleft()
        head, rest = frame[: size - start % size], frame[size - start % size :][:size]
        self._ring[start % size : start % size + len(head)], self._ring[: len(rest)] = head, rest

    def _read(self, start: int, end: int) -> bytes:
        head = self._ring[start % len(self._ring) : start % len(self._ring) + end - start]
        return head + self._ring[: end - start - len(head)]


def _frame(number: int, name: str, data: dict[str, Any]) -> bytes:
    return b"id: %d\nevent: %b\ndata: %b\n\n" % (number, name.encode(), _encode({"time": time.time(), **data}))
