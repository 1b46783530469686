"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

from anchor_core.trace import Rows, Trace

T = TypeVar("T")


def bar(**options: Any) -> tqdm:
    if sys.stderr.isatty():
        return tqdm(leave=False, **options)
    return tqdm(file=_Log(), mininterval=1, delay=1, ascii=True, **options)


class _Log:
    """Takes a bar's redrawings, and prints one every ten seconds as a line of its own."""

    def __init__(self) -> None:
        self._due = 0.0

    def write(self, text: str) -> None:
        if text.strip() and time.monotonic() >= self._due:
            self._due = time.monotonic() + 10
            print(text.strip(), file=sys.stderr, flush=True)


@contextlib.contextmanager
def reading(trace: Trace) -> Iterator[Trace]:
    """The same trace, showing how much of it has been read."""
    form = "{desc}: {elapsed}{postfix}" if trace.progress() is None else "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    with bar(total=100, desc="trace", bar_format=form, miniters=0) as shown:
        yield _Watched(trace, shown)


class _Watched(Trace):
    def __init__(self, trace: Trace, shown: tqdm) -> None:
        super().__init__(lambda: self._watch(trace), trace.names)
        self._trace, self._shown = trace, shown

    def stream(self, consume: Callable[[Iterable[Rows]], T]) -> T:
        return self._trace.stream(lambda chunks: consume(self._watch(chunks)))

    def _watch(self, chunks: Iterable[Rows]) -> Iterator[Rows]:
        count = 0
        for rows in chunks:
            count += len(rows.time)
            self._shown.set_postfix_str(f"{count:,} rows", refresh=False)
            self._shown.update(100 * (self._trace.progress() or 0) - self._shown.n)
            yield rows
