"""Takes the switches' connections, with or without TLS, and hands them to the library."""

from __future__ import annotations

import contextlib
import logging
import socket
import ssl
from collections.abc import Sized
from typing import Any

import eventlet

from ryu_apps.openflow.gate import Gate
from ryu_apps.process.framework import load
from ryu_apps.process.listeners import Tls

LOG = logging.getLogger(__name__)
_TLS_SECONDS = 10.0
_SPARE_CONNECTIONS = 1024  # Beyond two for each switch, whose old connection may linger.


class Acceptor:
    def __init__(self, gate: Gate, tls: Tls | None, switches: Sized) -> None:
        self._gate, self._tls, self._switches = gate, tls, switches
        self._open: dict[Any, socket.socket] = {}  # By the peer's address and port, oldest first.

    def accept_for_ever(self, listener: socket.socket) -> None:
        while True:
            try:
                connection, address = listener.accept()
            except OSError as error:
                LOG.error("cannot accept a switch: %s", error)
                eventlet.sleep(1)
                continue
            eventlet.spawn_n(self.serve, connection, address)
            eventlet.sleep()

    def serve(self, connection: socket.socket, address: Any) -> None:
        self._make_room()
        try:
            # TLS takes the socket over, so a duplicate is what can still end the connection.
            with connection, connection.dup() as self._open[address]:
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                with eventlet.Timeout(_TLS_SECONDS, socket.timeout("its TLS handshake took too long")):
                    line = _TlsLine(self._tls.secure(connection)) if self._tls else connection
                with contextlib.closing(line):
                    load("controller.controller").datapath_connection_factory(line, address)
        except Exception as error:
            self._gate.warn(address, f"it has failed: {error}")
        finally:
            self._open.pop(address, None)

    def _make_room(self) -> None:
        """The oldest connection that is no switch of ours goes, so that idle ones cannot keep a switch out."""
        if len(self._open) >= 2 * len(self._switches) + _SPARE_CONNECTIONS:
            ours = self._gate.addresses_of_switches()
            oldest = next(address for address in self._open if address not in ours)
            with contextlib.suppress(OSError):
                self._open.pop(oldest).shutdown(socket.SHUT_RDWR)


class _TlsLine:
    """The library takes every TLS error for a timeout, and reads again at once. On a lasting one it would spin."""

    def __init__(self, secured: ssl.SSLSocket) -> None:
        self._secured = secured

    def __getattr__(self, name: str) -> Any:
        return getattr(self._secured, name)

    def recv(self, size: int) -> bytes:
        try:
            return self._secured.recv(size)
        except ssl.SSLError as error:
            if "timed out" in str(error):
                raise
            return b""
