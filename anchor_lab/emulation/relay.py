"""Passes connections from a port on the host's loopback to the same port of the controller inside the lab."""

from __future__ import annotations

import contextlib
import socket
import threading
from collections.abc import Callable


def relay(listener: socket.socket, host: Callable[[], str]) -> None:
    while True:
        threading.Thread(target=_join, args=(listener.accept()[0], host()), daemon=True).start()


def _join(outside: socket.socket, host: str) -> None:
    with outside, contextlib.suppress(OSError), socket.create_connection((host, outside.getsockname()[1])) as inside:
        threading.Thread(target=_copy, args=(outside, inside), daemon=True).start()
        _copy(inside, outside)


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
