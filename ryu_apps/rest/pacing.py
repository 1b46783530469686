"""Long work for one request, cut into pieces so that slots, switches and other requests get their turn."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

import eventlet

T = TypeVar("T")
PIECE = 2000  # Items: a few milliseconds' work.
_TURN_SECONDS = 0.005


def pieces(items: Sequence[T]) -> Iterator[Sequence[T]]:
    for start in range(0, len(items), PIECE):
        if start:
            eventlet.sleep()
        yield items[start : start + PIECE]


def paced(items: Sequence[T]) -> Iterator[T]:
    return chain.from_iterable(pieces(items))


def pacing_hook() -> Callable[[Any], Any]:
    """A hook for `json.loads`, which would otherwise keep the event loop for a whole body."""
    began = time.monotonic()

    def hook(item: T) -> T:
        nonlocal began
        if time.monotonic() > began + _TURN_SECONDS:
            eventlet.sleep()
            began = time.monotonic()
        return item

    return hook
