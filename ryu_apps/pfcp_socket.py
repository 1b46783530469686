"""The one UDP socket towards the SMF and the UPFs."""

from __future__ import annotations

import contextlib
import logging
import socket
from collections.abc import Iterable

import eventlet
import eventlet.hubs

from anchor_core.network.inventory import Endpoint
from ryu_apps.listeners import listen

LOG = logging.getLogger(__name__)
_PER_TURN = 200


class PfcpSocket:
    def __init__(self, host: str, port: int) -> None:
        self._green = listen(host, port, "--pfcp-port", socket.SOCK_DGRAM)
        # The plain socket inside the green one: sending must never switch to another thread.
        self._socket = getattr(self._green, "fd", self._green)
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self._buffer = memoryview(bytearray(65536))
        self._unreachable: set[Endpoint] = set()

    def close(self) -> None:
        self._green.close()

    def wait(self) -> None:
        """Until a datagram has arrived."""
        eventlet.hubs.trampoline(self._socket.fileno(), read=True)

    def arrived(self) -> list[tuple[bytes, Endpoint]]:
        """Never waits."""
        datagrams = []
        with contextlib.suppress(OSError):
            for _ in range(_PER_TURN):
                size, peer = self._socket.recvfrom_into(self._buffer)
                datagrams.append((self._buffer[:size].tobytes(), peer[:2]))
        return datagrams

    def send(self, datagrams: Iterable[tuple[bytes, Endpoint]]) -> None:
        """A datagram that cannot be sent counts as lost, and is repeated like one."""
        for datagram, peer in datagrams:
            try:
                self._socket.sendto(datagram, peer)
            except OSError as error:
                if peer not in self._unreachable:
                    LOG.error("cannot send PFCP to %s:%d (%s): check pfcp_host and the routes", *peer, error.strerror)
                self._unreachable.add(peer)
