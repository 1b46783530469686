"""Long work for one request, cut into pieces so that slots, switches and other requests get their turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import TypeVar

import eventlet

T = TypeVar("T")
PIECE = 2000  # Items: a few milliseconds' work.


def paced(items: Sequence[T]) -> Iterator[T]:
    for start in range(0, len(items), PIECE):
        if start:
            eventlet.sleep()
        yield from items[start : start + PIECE]


def pacing_hook() -> Callable[[T], T]:
    """An `object_hook` for `json.loads`, which would otherwise keep the event loop for a whole body."""
    counter = count(1)

    def hook(item: T) -> T:
        if not next(counter) % PIECE:
            eventlet.sleep()
        return item

    return hook
