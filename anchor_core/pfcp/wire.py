"""PFCP framing: the header, and information elements (IEs) as (type, value) pairs.

A grouped IE stays bytes until someone parses it, so what we do not know passes through intact.
The lab's UPF uses this module, and starts with the standard library alone.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable
from typing import NamedTuple

from anchor_core.pfcp.numbers import Cause, Ie

Ies = list[tuple[int, bytes]]

MAX_BODY = 65_000  # What fits a UDP datagram, with room for the IEs that the controller adds.
_TLV = struct.Struct("!HH")
_read_tlv, _write_tlv = _TLV.unpack_from, _TLV.pack
_NODE_HEADER = struct.Struct("!BBHI")
_SESSION_HEADER = struct.Struct("!BBHQI")


class Refusal(Exception):
    """The peer's message is wrong or asks for too much. `ies` go into the response beside the cause."""

    def __init__(self, cause: int, reason: str, offending: int | None = None, ies: Ies | None = None) -> None:
        super().__init__(reason)
        self.cause = cause
        self.ies: Ies = ies or ([] if offending is None else [(Ie.OFFENDING_IE, offending.to_bytes(2, "big"))])


class Message(NamedTuple):
    type: int
    sequence: int
    seid: int | None
    body: bytes
    version: int = 1
    truncated: bool = False

    def encode(self) -> bytes:
        if self.seid is None:
            return _NODE_HEADER.pack(0x20, self.type, len(self.body) + 4, self.sequence << 8) + self.body
        return session_message(self.type, self.sequence, self.seid, self.body)

    def ies(self) -> Ies:
        if self.truncated:
            raise Refusal(Cause.INVALID_LENGTH, "the header's length does not fit the datagram")
        return parse(self.body)


def session_message(kind: int, sequence: int, seid: int, body: bytes) -> bytes:
    return _SESSION_HEADER.pack(0x21, kind, len(body) + 12, seid, sequence << 8) + body


def decode(datagram: bytes) -> list[Message]:
    """The messages of a datagram: one, several if bundled, or none if not even a header is there."""
    messages = []
    while datagram:
        flags = datagram[0]
        header = _SESSION_HEADER if flags & 1 else _NODE_HEADER
        if len(datagram) < header.size:
            break
        fields = header.unpack_from(datagram)
        end, seid = fields[2] + 4, fields[3] if flags & 1 else None
        truncated = not header.size <= end <= len(datagram)
        messages.append(Message(fields[1], fields[-1] >> 8, seid, datagram[header.size : end], flags >> 5, truncated))
        if truncated or not flags & 4:  # The follow-on flag.
            break
        datagram = datagram[end:]
    return messages


def parse(data: bytes) -> Ies:
    ies = []
    at, size = 0, len(data)
    while (start := at + 4) <= size:
        kind, length = _read_tlv(data, at)
        at = start + length
        ies.append((kind, data[start:at]))
    if at > size:
        raise Refusal(Cause.INVALID_LENGTH, f"IE {kind} runs past its container", kind)
    if at < size:
        raise Refusal(Cause.INVALID_LENGTH, "stray octets follow the last IE")
    return ies


def pack(ies: Iterable[tuple[int, bytes]]) -> bytes:
    try:
        return b"".join([_write_tlv(kind, len(value)) + value for kind, value in ies])
    except struct.error:
        raise Refusal(Cause.NO_RESOURCES, "a grouped IE has grown beyond 65,535 octets") from None


def find(ies: Ies, kind: int) -> bytes | None:
    for found, value in ies:
        if found == kind:
            return value
    return None


def find_all(ies: Ies, kind: int) -> list[bytes]:
    return [value for found, value in ies if found == kind]


def require(ies: Ies, kind: int, octets: int = 1) -> bytes:
    value = find(ies, kind)
    if value is None:
        raise Refusal(Cause.MANDATORY_IE_MISSING, f"IE {kind} is missing", kind)
    if len(value) < octets:
        raise Refusal(Cause.MANDATORY_IE_INCORRECT, f"IE {kind} is shorter than {octets} octets", kind)
    return value


def without(ies: Ies, *kinds: int) -> Ies:
    return [ie for ie in ies if ie[0] not in kinds]


def replaced(ies: Ies, changes: Ies) -> Ies:
    """`ies` with each type that occurs in `changes` taken from there."""
    kinds = dict(changes)
    return [ie for ie in ies if ie[0] not in kinds] + changes
