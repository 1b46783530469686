"""All the gNBs, each a UDP socket in its own host's namespace."""

from __future__ import annotations

import contextlib
import itertools
import select
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from anchor_core.network.inventory import GTPU_PORT, Inventory
from anchor_lab import gtpu
from anchor_lab.hosts.ues import Attachment, Handover, Ue
from mininet_topos.namespaces import inside, udp_socket, waiting


class Downlink(NamedTuple):
    ue: Ue
    packet: bytes
    source_port: int
    delivered: bool  # False if the UE had left, and the tunnel's end marker had come or its time had run out.
    forwarded_for: float  # Seconds since the UE left this gNB, or 0 if it is still there.


class Gnbs:
    """In a handover the uplink moves at once.

    The source gNB delivers downlink until the end marker, and for `forwarding_seconds` at most.
    """

    def __init__(self, inventory: Inventory, pids: Sequence[int], forwarding_seconds: float) -> None:
        self._forwarding_seconds = forwarding_seconds
        self.handovers = self.end_markers = self.stray_end_markers = 0
        self._n3 = (inventory.n3_address, GTPU_PORT)
        self._sockets = []
        for gnb, pid in zip(inventory.gnbs, pids):
            with inside(pid):
                self._sockets.append(udp_socket(gnb.address, GTPU_PORT))
        self._numbers = {sock.fileno(): number for number, sock in enumerate(self._sockets)}
        self._poller = select.epoll()
        for sock in self._sockets:
            self._poller.register(sock, select.EPOLLIN)
        self._teids = itertools.count(1)
        self._tunnels: dict[int, Attachment] = {}
        self._ending: dict[int, Handover] = {}
        self._ended: set[int] = set()

    def connect(self, ue: Ue, gnb: int) -> Attachment:
        """Attach a new UE, or hand a known one over."""
        if ue.gnb >= 0:
            self._ending[ue.gnb_teid] = Handover(time.time())
            ue.handovers.append(self._ending[ue.gnb_teid])
            self.handovers += 1
        ue.gnb, ue.gnb_teid = gnb, next(self._teids)
        self._tunnels[ue.gnb_teid] = Attachment(ue, gnb, ue.gnb_teid)
        return self._tunnels[ue.gnb_teid]

    def send(self, ue: Ue, packet: bytes) -> None:
        ue.uplink_bytes += len(packet)
        with contextlib.suppress(OSError):
            self._sockets[ue.gnb].sendto(gtpu.encode(ue.teid, packet, ue.qfi, uplink=True), self._n3)

    def wait(self, timeout: float) -> None:
        self._poller.poll(timeout, 1)

    def receive(self) -> Iterator[Downlink]:
        for descriptor, _ in self._poller.poll(0):
            gnb = self._numbers[descriptor]
            for datagram, (_, port) in waiting(self._sockets[gnb]):
                packet = gtpu.decode(datagram)
                tunnel = self._tunnels.get(packet.teid) if packet else None
                if packet is None or tunnel is None or tunnel.gnb != gnb:
                    continue
                if packet.type == gtpu.END_MARKER:
                    self._end(packet.teid)
                elif packet.type == gtpu.G_PDU:
                    tunnel.ue.downlink_bytes += len(packet.payload)
                    tunnel.ue.heard_at.add(gnb)
                    handover = self._ending.get(packet.teid)
                    since = time.time() - handover.start if handover else 0.0
                    delivered = packet.teid not in self._ended and since <= self._forwarding_seconds
                    yield Downlink(tunnel.ue, packet.payload, port, delivered, since)

    def _end(self, teid: int) -> None:
        handover = self._ending.pop(teid, None)
        if handover is None:
            self.stray_end_markers += 1
            return
        handover.end = time.time()
        self._ended.add(teid)
        self.end_markers += 1
