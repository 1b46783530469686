"""The one UDP socket towards the SMF and the UPFs."""

from __future__ import annotations

import contextlib
import logging
import socket
import struct
from collections.abc import Iterable, Iterator
from itertools import groupby, repeat

import eventlet
import eventlet.hubs

from anchor_core.network.inventory import Endpoint
from ryu_apps.listeners import listen

LOG = logging.getLogger(__name__)
_PER_TURN = 200
_UDP_SEGMENT = 103  # Linux 4.18.
# Requests a second. Below that, runs would save little, and a capture on this host shows a run as one packet.
RUNS_FROM_RATE = 2000


class PfcpSocket:
    """With `in_runs`, successive datagrams of one size for one peer take one system call, and arrive apart.

    A leader that may have a successor must not use that: after a freeze, a whole stale run could leave.
    """

    def __init__(self, host: str, port: int, in_runs: bool = False) -> None:
        self._in_runs = in_runs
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
        for datagram, peer in self._send_runs(datagrams) if self._in_runs else datagrams:
            try:
                self._socket.sendto(datagram, peer)
            except OSError as error:
                if peer not in self._unreachable:
                    LOG.error("cannot send PFCP to %s:%d (%s): check pfcp_host and the routes", *peer, error.strerror)
                self._unreachable.add(peer)

    def _send_runs(self, datagrams: Iterable[tuple[bytes, Endpoint]]) -> Iterator[tuple[bytes, Endpoint]]:
        """Yields those that are left to send, in their place. The kernel takes no run that is too long for it."""
        for (size, peer), alike in groupby(datagrams, lambda item: (len(item[0]), item[1])):
            run = [datagram for datagram, _ in alike]
            if len(run) > 1:
                with contextlib.suppress(OSError):
                    self._socket.sendmsg(run, [(socket.SOL_UDP, _UDP_SEGMENT, struct.pack("H", size))], 0, peer)
                    continue
            yield from zip(run, repeat(peer))
