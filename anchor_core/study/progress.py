"""How a study shows its progress. The command line draws bars, and from Python nothing is shown."""

from __future__ import annotations

import contextlib
from typing import Any, Protocol

from tqdm import tqdm

from anchor_core.trace import Trace


class Progress(Protocol):
    def bar(self, **options: Any) -> tqdm: ...

    def reading(self, trace: Trace) -> contextlib.AbstractContextManager[Trace]: ...


class _Quiet:
    def bar(self, **options: Any) -> tqdm:
        return tqdm(disable=True, **options)

    def reading(self, trace: Trace) -> contextlib.AbstractContextManager[Trace]:
        return contextlib.nullcontext(trace)


QUIET: Progress = _Quiet()
