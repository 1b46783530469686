"""GTP-U framing (TS 29.281), with the 5G PDU session container (TS 38.415) or without it."""

from __future__ import annotations

import struct
from typing import NamedTuple

ECHO_REQUEST, ECHO_RESPONSE, END_MARKER, G_PDU = 1, 2, 254, 255
_CONTAINER = 0x85
_PLAIN = struct.Struct("!BBHI")
_WITH_CONTAINER = struct.Struct("!BBHI3xBBBBx")


class Packet(NamedTuple):
    type: int
    teid: int
    qfi: int  # 0 without a container.
    payload: bytes


def encode(teid: int, payload: bytes, qfi: int = 0, *, uplink: bool = False, kind: int = G_PDU) -> bytes:
    if qfi:
        return _WITH_CONTAINER.pack(0x34, kind, len(payload) + 8, teid, _CONTAINER, 1, uplink << 4, qfi) + payload
    return _PLAIN.pack(0x30, kind, len(payload), teid) + payload


def echo_response(request: bytes) -> bytes:
    return _PLAIN.pack(0x32, ECHO_RESPONSE, 6, 0) + request[8:10].ljust(4, b"\0") + b"\x0e\0"


def decode(datagram: bytes) -> Packet | None:
    """None for anything but GTP-U version 1. A length that overshoots is forgiven, as OAI's UPF sends such."""
    try:
        flags, kind, length, teid = _PLAIN.unpack_from(datagram)
        at, qfi = (12 if flags & 7 else 8), 0
        extension = datagram[11] if flags & 4 else 0
        while extension:
            if not datagram[at]:
                return None
            if extension == _CONTAINER:
                qfi = datagram[at + 2] & 63
            at += 4 * datagram[at]
            extension = datagram[at - 1]
    except (IndexError, struct.error):
        return None
    if flags >> 4 != 3 or at > min(length + 8, len(datagram)):
        return None
    return Packet(kind, teid, qfi, datagram[at : length + 8])
