"""A UE as the radio network knows it, and the IP packets that it sends and receives."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from mininet_topos.layout import PROBE_PORT

_UDP, _PORT = 17, PROBE_PORT.to_bytes(2, "big")


@dataclass(eq=False)
class Handover:
    start: float
    end: float = math.inf  # When the end marker reached the source gNB, or the SMF heard, if it asks for none.


@dataclass(eq=False)
class Ue:
    """One stay of one vehicle: if it returns, it is another Ue."""

    name: str
    number: int
    address: IPv4Address | IPv6Address
    qfi: int  # 0 for a 4G UE, whose packets have no PDU session container.
    gnb: int = -1  # Index in the inventory.
    gnb_teid: int = 0
    teid: int = 0
    attached: bool = False  # Its session is confirmed, and it has not begun to leave.
    in_flight: int = 0
    handovers: list[Handover] = field(default_factory=list)
    heard_at: set[int] = field(default_factory=set)  # The gNBs that delivered a packet to it.
    uplink_bytes: int = 0
    downlink_bytes: int = 0

    def is_handing_over(self, start: float, end: float, grace: float = 0.0) -> bool:
        return any(handover.start <= end and start <= handover.end + grace for handover in self.handovers)


class Attachment(NamedTuple):
    """Where a UE was when the core was told. By the time it hears, the UE may have moved on."""

    ue: Ue
    gnb: int
    gnb_teid: int


def udp_packet(source: bytes, destination: bytes, payload: bytes) -> bytes:
    """An IPv4 or IPv6 packet, by the length of the packed addresses."""
    length = 8 + len(payload)
    ports = struct.pack("!HHH", PROBE_PORT, PROBE_PORT, length)
    udp = ports + _checksum(source + destination + struct.pack("!HH", _UDP, length) + ports + payload) + payload
    if len(source) == 16:
        return struct.pack("!IHBB", 6 << 28, length, _UDP, 64) + source + destination + udp
    head = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, 0x4000, 64, _UDP)
    return head + _checksum(head + source + destination) + source + destination + udp


def udp_payload(packet: bytes, destination: bytes) -> bytes | None:
    """The payload, if this is a UDP packet for the probes' port at `destination`."""
    address, protocol, udp = (packet[24:40], 6, 40) if len(destination) == 16 else (packet[16:20], 9, 20)
    is_probe = address == destination and packet[protocol] == _UDP and packet[udp + 2 : udp + 4] == _PORT
    return packet[udp + 8 :] if is_probe else None


def _checksum(data: bytes) -> bytes:
    # 2**16 is 1 modulo 65,535, so the remainder is the ones' complement sum of the 16-bit words.
    return (0xFFFF - int.from_bytes(data + b"\0" * (len(data) % 2), "big") % 0xFFFF).to_bytes(2, "big")
