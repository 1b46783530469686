"""The frames that ask what is plugged into a switch port, and the answers. Both are addressed to the asker's MAC.

    link frame     names the port that it is sent from. If a switch is at the cable's far end, that one returns it
    ARP question   a probe (RFC 5227) for one address. A host that holds the address answers, and caches nothing

Linux answers for any address of the machine on each interface. So a UPF's N4 address tells it from the other UPFs,
which all have the same N3 address.
"""

from __future__ import annotations

import struct
from ipaddress import IPv4Address
from typing import NamedTuple

CONTROLLER_MAC, DISCOVERY_MAC = bytes.fromhex("060100000002"), bytes.fromhex("060100000003")
_LINK = b"\x88\xb5ryu-anchor cable"  # Not LLDP, which a carrier's bridge between two of our switches would swallow.
_ARP = b"\x08\x06\0\1\x08\0\6\4"
_END = struct.Struct("!QI")


class End(NamedTuple):
    dpid: int
    port: int


class Answer(NamedTuple):
    mac: str
    address: str


def link_frame(asker: bytes, end: End, serial: int = 0) -> bytes:
    return (asker + asker + _LINK + _END.pack(*end) + serial.to_bytes(4, "big")).ljust(60, b"\0")


def serial_of(frame: bytes) -> int:
    start = 12 + len(_LINK) + _END.size
    return int.from_bytes(frame[start : start + 4], "big")


def arp_question(asker: bytes, address: str) -> bytes:
    return (b"\xff" * 6 + asker + _ARP + b"\0\1" + asker + bytes(10) + IPv4Address(address).packed).ljust(60, b"\0")


def read(frame: bytes) -> End | Answer | None:
    if len(frame) >= 60 and frame.startswith(_LINK, 12):
        return End(*_END.unpack_from(frame, 12 + len(_LINK)))
    if len(frame) >= 42 and frame.startswith(_ARP + b"\0\2", 12):
        return Answer(frame[22:28].hex(":"), str(IPv4Address(frame[28:32])))
    return None


def with_arrival(frame: bytes, end: End) -> bytes:
    """The frame, followed by the port at which it came in."""
    return frame + _END.pack(*end)


def arrival(frame: bytes) -> End:
    return End(*_END.unpack(frame[-_END.size :]))
