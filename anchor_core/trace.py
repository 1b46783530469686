"""Positions over time, whatever their source."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class Rows(NamedTuple):
    time: np.ndarray  # (m,) seconds, never decreasing
    ue: np.ndarray  # (m,) codes, which index `Trace.names`
    xy: np.ndarray  # (m, 2) metres


class Trace:
    """Time-ordered chunks of rows. `chunks()` starts from the beginning each time; `names[code]` is a UE's id."""

    def __init__(self, chunks: Callable[[], Iterable[Rows]], names: Sequence[str]) -> None:
        self._chunks = chunks
        self.names = names

    def __iter__(self) -> Iterator[Rows]:
        return iter(self._chunks())

    def stream(self, consume: Callable[[Iterable[Rows]], T]) -> T:
        """`consume(chunks)`, in the cheapest way. It must read to the end, and may be aborted and called afresh."""
        return consume(self)

    def progress(self) -> float | None:
        """The share that has been read, if that is known."""
        return None


def join(parts: Sequence[Rows]) -> Rows:
    if not parts:
        return Rows(np.empty(0), np.empty(0, dtype=np.int64), np.empty((0, 2)))
    return parts[0] if len(parts) == 1 else Rows(*map(np.concatenate, zip(*parts)))


def pick(rows: Rows, which: slice | np.ndarray) -> Rows:
    if isinstance(which, slice):
        return Rows(rows.time[which], rows.ue[which], rows.xy[which])
    index = np.flatnonzero(which) if which.dtype == bool else which
    return Rows(rows.time[index], rows.ue[index], rows.xy.take(index, axis=0))  # Far faster than xy[index].
