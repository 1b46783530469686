"""The open event streams, and what keeps those that nobody reads from using up the server's connections."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Callable, Iterator
from typing import Any

import eventlet

from ryu_apps.rest.problems import Problem

MAX_STREAMS = 384
STALL_SECONDS = 30.0

_open: dict[Any, None] = {}  # The green thread that serves each, oldest first.


def limited(frames: Iterator[bytes], environ: dict[str, Any], authorize: Callable[[], object]) -> Iterator[bytes]:
    """`frames`, as one of at most MAX_STREAMS streams, until `authorize` raises because its token is revoked.

    A client that does not read looks healthy until its buffer is full, which on a quiet network takes hours. So a
    newcomer is never refused: it takes the place of the oldest, whose client can resume by `Last-Event-ID`.
    """
    connection, thread = environ["eventlet.input"].get_socket(), eventlet.getcurrent()
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # Otherwise a stall shows only once our own buffer is full too.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(STALL_SECONDS * 1000))
    _open[thread] = None
    try:
        if len(_open) > MAX_STREAMS:
            oldest = next(iter(_open))
            del _open[oldest]
            oldest.kill()
        with contextlib.suppress(Problem):
            for frame in frames:
                authorize()
                yield frame
    finally:
        _open.pop(thread, None)
