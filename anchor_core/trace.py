"""Positions over time, whatever their source."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class Rows(NamedTuple):
    time: np.ndarray  # (m,) seconds, never decreasing
    ue: np.ndarray  # (m,) codes, which index `Trace.names`
    where: np.ndarray  # (m, 2) metres. A trace of serving cells has the station's index too, in a third column.

    @property
    def xy(self) -> np.ndarray:
        """(m, 2) metres, or NaN in a trace that has only serving cells."""
        return self.where[:, :2]

    @property
    def cell(self) -> np.ndarray | None:
        """(m,) serving stations, if the trace states them."""
        return self.where[:, 2].astype(np.int64) if self.where.shape[1] > 2 else None


class Trace:
    """Time-ordered chunks of rows. `chunks()` starts from the beginning each time; `names[code]` is a UE's id."""

    origin: str | None = None  # of a trace that is the same whenever its topology is

    def __init__(self, chunks: Callable[[], Iterable[Rows]], names: Sequence[str]) -> None:
        self._chunks = chunks
        self.names = names

    def __iter__(self) -> Iterator[Rows]:
        return iter(self._chunks())

    def stream(self, consume: Callable[[Iterable[Rows]], T]) -> T:
        """`consume(chunks)`, in the cheapest way. It must read to the end, and may be aborted and called afresh."""
        return consume(self)

    def digest(self) -> str | None:
        """Text that changes whenever the rows do, so that a sweep can resume. None if there is no telling."""
        return self.origin

    def progress(self) -> float | None:
        """The share that has been read, if that is known."""
        return None


def join(parts: Sequence[Rows]) -> Rows:
    parts = [rows for rows in parts if len(rows.time)] or parts[:1]  # Empty rows may be of another width.
    if not parts:
        return Rows(np.empty(0), np.empty(0, dtype=np.int64), np.empty((0, 2)))
    return parts[0] if len(parts) == 1 else Rows(*map(np.concatenate, zip(*parts)))


def pick(rows: Rows, which: slice | np.ndarray) -> Rows:
    if isinstance(which, slice):
        return Rows(rows.time[which], rows.ue[which], rows.where[which])
    index = np.flatnonzero(which) if which.dtype == bool else which
    return Rows(rows.time[index], rows.ue[index], rows.where.take(index, axis=0))  # Far faster than indexing.
