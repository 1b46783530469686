"""Work that would stall the event loop runs in one of eventlet's real threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import eventlet.tpool

from anchor_core.errors import InputError


def in_thread(work: Callable[..., Any], *arguments: Any) -> Any:
    """Like `tpool.execute`, but an InputError is only raised: `tpool` would also print its traceback."""

    def caught() -> Any:
        try:
            return work(*arguments)
        except InputError as refusal:
            return refusal

    result = eventlet.tpool.execute(caught)
    if isinstance(result, InputError):
        raise result
    return result
