"""The frames that test an anchor's data path, and the rules that bring what comes of them back to the controller.

A probe is sent out of the UPF's own switch port and caught at its port again, so a failure is that anchor's alone.

    echo       a GTP-U Echo Request in a gNB's name (TS 29.281, 7.2). It shows N3, and the way to that gNB
    uplink     a packet of the controller's own session goes in at N3, and must come out bare at N6
    downlink   one goes in at N6, and must come out tunnelled at N3
    control    the switch sends this frame straight back. While it does not, the others' silence means nothing
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from ipaddress import ip_address
from typing import NamedTuple

from anchor_core.network import pipeline
from anchor_core.network.inventory import GTPU_PORT, PROBE_MAC_OCTETS
from anchor_core.network.pipeline import PROBE_PORT
from anchor_core.network.wiring import HostPort, Rule, Wiring, arp_rule

_MAC = PROBE_MAC_OCTETS
_IPV4, _IPV6, _EXPERIMENTAL = b"\x08\x00", b"\x86\xdd", b"\x88\xb5"
_ARP = b"\x08\x06\0\1\x08\0\6\4"
_ECHO_REQUEST, _ECHO_RESPONSE, _G_PDU = 1, 2, 255
_DISCARD_V6 = ip_address("100::1").packed  # RFC 6666. The inventory has no IPv6 address for the gateway.
_MARK = b"ryu-anchor probe"
_TOKEN = struct.Struct("!iBH")  # After the mark: the site, the kind, and which of the probe's UE addresses.
_TO_US = (pipeline.port(pipeline.CONTROLLER),)


class Kind(IntEnum):
    CONTROL = 0
    ECHO = 1
    UPLINK = 2
    DOWNLINK = 3


Leg = tuple[int, int]  # A kind, and which of the probe's UE addresses.
CONTROL, ECHO = (Kind.CONTROL, 0), (Kind.ECHO, 0)


class Frame(NamedTuple):
    switch: int
    port: bytes
    data: bytes


class PathProbes:
    """With `by_session`, probes use the addresses under the inventory's `probe`. Otherwise echoes alone count."""

    def __init__(self, wiring: Wiring, by_session: bool) -> None:
        self._wiring, probe = wiring, wiring.inventory.probe if by_session else None
        self.far_end = ip_address(probe.address).packed if probe else b""
        self.ues = [(ip_address(ue).packed, probe.teid + i) for i, ue in enumerate(probe.ues)] if probe else []
        pairs = {(kind, i) for kind in (Kind.UPLINK, Kind.DOWNLINK) for i in range(len(self.ues))}
        self.legs: frozenset[Leg] = frozenset(pairs or {ECHO})
        self.rewire()

    def rewire(self) -> None:
        self._site_of = {site.n3.mac: at for at, site in self._wiring.sites.items()}

    def rules(self, anchor: int) -> Iterator[Rule]:
        n3, n6 = self._wiring.sites[anchor][:2]
        yield n3.switch, (pipeline.ECHO_RETURN, n3.port, n3.mac, self._wiring.n3), _TO_US
        if not self.ues:
            return
        yield arp_rule(n3, self._wiring.n3, self.far_end, _MAC)
        yield n3.switch, (pipeline.DOWNLINK_RETURN, n3.port, n3.mac, _MAC), _TO_US
        for ue, _ in self.ues:
            shape = pipeline.UPLINK_RETURN if len(ue) == 4 else pipeline.UPLINK_RETURN6
            yield n6.switch, (shape, n6.port, n6.mac, ue), _TO_US

    def frames(self, anchor: int, gnbs: Iterable[bytes]) -> Iterator[Frame]:
        """One round, with an echo in the name of each of these gNBs."""
        wiring, site = self._wiring, self._wiring.sites[anchor]
        for i, switch in enumerate(self.switches(anchor)):
            control = _MAC + _MAC + _EXPERIMENTAL + _token(anchor, Kind.CONTROL, i)
            yield Frame(switch, _TO_US[0], control.ljust(60, b"\0"))
        request = struct.pack("!BBHI4x", 0x32, _ECHO_REQUEST, 4, 0)
        for gnb in gnbs:
            yield _frame(site.n3, wiring.hosts[gnb].mac, _udp(gnb, wiring.n3, request, GTPU_PORT))
        for i, (ue, teid) in enumerate(self.ues):
            assert wiring.gateway and wiring.inventory.gateway
            server = ip_address(wiring.inventory.gateway.address).packed if len(ue) == 4 else _DISCARD_V6
            inner = _udp(ue, server, _token(anchor, Kind.UPLINK, i))
            tunnelled = struct.pack("!BBHI", 0x30, _G_PDU, len(inner), teid) + inner
            yield _frame(site.n3, _MAC, _udp(self.far_end, wiring.n3, tunnelled, GTPU_PORT))
            yield _frame(site.n6, wiring.gateway.mac, _udp(server, ue, _token(anchor, Kind.DOWNLINK, i)))

    def switches(self, anchor: int) -> list[int]:
        """The switches that the anchor's probes cross. Each gets a control frame, numbered by its place here."""
        site = self._wiring.sites[anchor]
        return sorted({site.n3.switch, site.n6.switch} if self.ues else {site.n3.switch})

    def recognise(self, frame: bytes) -> tuple[int, Leg] | None:
        """The anchor and the leg that a returned frame stands for. None unless it is what a sound UPF would send."""
        mark = frame.find(_MARK)
        if mark < 0:
            is_response = frame[12:15] == _IPV4 + b"\x45" and frame[43:44] == bytes([_ECHO_RESPONSE])
            return (self._site_of[frame[6:12]], ECHO) if is_response and frame[6:12] in self._site_of else None
        if len(frame) < mark + len(_MARK) + _TOKEN.size:
            return None
        anchor, kind, i = _TOKEN.unpack_from(frame, mark + len(_MARK))
        if kind == Kind.UPLINK:
            sound = self._wiring.gateway is not None and frame[:6] == self._wiring.gateway.mac
        elif kind == Kind.DOWNLINK:
            sound = frame[:6] == _MAC and frame[43:44] == bytes([_G_PDU])
        else:
            sound = kind == Kind.CONTROL and is_control(frame)
        return (anchor, (kind, i)) if sound and anchor in self._wiring.sites else None

    def gnb_reached(self, response: bytes) -> bytes | None:
        """The address of the gNB that an echo's response would have reached. None if it was sent another way."""
        gnb = response[30:34]
        return gnb if gnb in self._wiring.cell_of and self._wiring.hosts[gnb].mac == response[:6] else None


def return_rule(switch: int, port: bytes) -> Rule:
    """What comes in at this port for the controller's MAC goes to the controller."""
    return switch, (pipeline.FRAME_RETURN, port, _MAC), _TO_US


def arp_probe(host: HostPort, address: str) -> Frame:
    """RFC 5227. It names no sender's address, and so changes no cache."""
    frame = host.mac + _MAC + _ARP + b"\0\1" + _MAC + bytes(10) + ip_address(address).packed
    return Frame(host.switch, host.port, frame.ljust(60, b"\0"))


def arp_answerer(frame: bytes) -> bytes | None:
    """Its MAC, if the frame answers an ARP probe."""
    return frame[6:12] if frame[12:22] == _ARP + b"\0\2" else None


def is_control(frame: bytes) -> bool:
    return frame[:14] == _MAC + _MAC + _EXPERIMENTAL


def _token(anchor: int, kind: Kind, number: int) -> bytes:
    return _MARK + _TOKEN.pack(anchor, kind, number)


def _frame(to: HostPort, source_mac: bytes, packet: bytes) -> Frame:
    head = to.mac + source_mac + (_IPV4 if packet[0] >> 4 == 4 else _IPV6)
    return Frame(to.switch, to.port, (head + packet).ljust(60, b"\0"))


def _udp(source: bytes, destination: bytes, payload: bytes, port: int = PROBE_PORT) -> bytes:
    """An IPv4 or IPv6 packet, by the addresses' length."""
    length, ends = 8 + len(payload), source + destination
    head = struct.pack("!HHH", PROBE_PORT, port, length)
    datagram = head + _checksum(ends + struct.pack("!HH", 17, length) + head + payload) + payload
    if len(source) == 16:
        return struct.pack("!IHBB", 6 << 28, length, 17, 64) + ends + datagram
    head = struct.pack("!BBHIBB", 0x45, 0, 20 + length, 0, 64, 17)
    return head + _checksum(head + ends) + ends + datagram


def _checksum(data: bytes) -> bytes:
    """RFC 1071: the sum of 16-bit words with carries is the whole number modulo 0xFFFF."""
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF).to_bytes(2, "big")
