"""The UDP port towards the SMFs and the UPFs."""

from __future__ import annotations

import contextlib
import logging
import socket
from collections.abc import Iterable

import eventlet
import eventlet.hubs
import eventlet.patcher

from anchor_core.network.inventory import Endpoint
from ryu_apps.process.listeners import listen

LOG = logging.getLogger(__name__)
_PER_TURN = 200
_MOST_SENDERS = 256
_DISCARD_PORT = 9
_PlainSocket = eventlet.patcher.original("socket").socket  # Sending must never switch to another green thread.


class PfcpSocket:
    """One socket receives. Each host is sent to through a socket of its own, on the same port.

    Datagrams that wait for ARP count against their socket's send buffer. So with a single socket, one machine that
    is switched off would keep every other peer from being answered.
    """

    def __init__(self, host: str, port: int) -> None:
        self._green = listen(host, port, "--pfcp-port", socket.SOCK_DGRAM)
        self._socket = getattr(self._green, "fd", self._green)
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self._buffer = memoryview(bytearray(65536))
        self._senders: dict[str, socket.socket] = {}  # By host, oldest first.
        self._unreachable: set[str] = set()

    def close(self) -> None:
        while self._senders:
            self._senders.popitem()[1].close()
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
                (self._senders.get(peer[0]) or self._open_sender(peer[0])).sendto(datagram, peer)
            except OSError as error:
                if not isinstance(error, BlockingIOError) and peer[0] in self._senders:
                    self._senders.pop(peer[0]).close()  # The address that it sends from may have gone.
                if peer[0] not in self._unreachable and len(self._unreachable) < _MOST_SENDERS:
                    LOG.error("cannot send PFCP to %s:%d (%s): check pfcp_host and the routes", *peer, error.strerror)
                    self._unreachable.add(peer[0])

    def _open_sender(self, host: str) -> socket.socket:
        if len(self._senders) >= _MOST_SENDERS:
            self._senders.pop(next(iter(self._senders))).close()
        sender: socket.socket = _PlainSocket(self._socket.family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            # The port is open to sharing only for this moment, so a second controller still finds it taken.
            for each in (sender, self._socket):
                each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sender.bind(self._socket.getsockname())
            sender.connect((host, _DISCARD_PORT))  # Nothing comes from there, so the sender takes nothing that arrives.
        except OSError:
            sender.close()
            raise
        finally:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)
        self._senders[host] = sender
        return sender
