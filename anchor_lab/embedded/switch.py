"""An OpenFlow 1.3 switch that keeps its flow table, and forwards nothing."""

from __future__ import annotations

import struct
from collections.abc import Iterable

_HEADER = struct.Struct("!BBHI")
_FLOW_MOD = struct.Struct("!8xQ8xBB4xH16x2xH")  # Cookie, table, command, priority, and the length of its match.
_FLOW_ENTRY = struct.Struct("!HBx8xH10xQ16x")
_HELLO, _ERROR, _ECHO, _FEATURES, _MOD, _MULTIPART, _BARRIER, _ROLE = 0, 1, 2, 5, 14, 18, 20, 24
_NO_CHANGE, _EQUAL, _SLAVE, _UNSET = 0, 1, 3, 2**64 - 1
_ADD, _DELETE_STRICT = 0, 4
_FLOWS, _PORTS = 1, 13
_ALL_TABLES, _MATCH_AT, _LARGEST_PART = 0xFF, 48, 60_000


class Switch:
    def __init__(self, dpid: int, ports: Iterable[int]) -> None:
        self.dpid, self.ports = dpid, sorted(ports)
        # From table, priority and match to cookie and instructions.
        self.flows: dict[tuple[int, int, bytes], tuple[int, bytes]] = {}
        self._unread, self._role, self._generation = b"", _EQUAL, _UNSET

    def connect(self) -> bytes:
        self._unread, self._role = b"", _EQUAL
        return _message(_HELLO, 0)

    def receive(self, data: bytes) -> bytes:
        """Take bytes from the controller, and return those to send back."""
        data, at, replies = self._unread + data, 0, []
        while at + _HEADER.size <= len(data):
            _, kind, length, xid = _HEADER.unpack_from(data, at)
            if at + length > len(data):
                break
            replies.append(self._handle(kind, xid, data[at : at + length]))
            at += max(length, _HEADER.size)
        self._unread = data[at:]
        return b"".join(replies)

    def _handle(self, kind: int, xid: int, message: bytes) -> bytes:
        if kind == _MOD and self._role == _SLAVE:
            return _message(_ERROR, xid, struct.pack("!HH", 1, 10) + message[:64])  # Bad request: is slave.
        if kind == _MOD:
            cookie, table, command, priority, length = _FLOW_MOD.unpack_from(message)
            end = _MATCH_AT + (length + 7) // 8 * 8
            key = table, priority, message[_MATCH_AT:end]
            if command == _ADD:
                self.flows[key] = cookie, message[end:]
            elif command == _DELETE_STRICT:
                self.flows.pop(key, None)
            else:
                return _message(_ERROR, xid, struct.pack("!HH", 5, 6) + message[:64])  # Flow-mod failed: bad command.
        elif kind in (_ECHO, _BARRIER):
            return _message(kind + 1, xid, message[8:])
        elif kind == _FEATURES:
            return _message(kind + 1, xid, struct.pack("!QIBB2xII", self.dpid, 0, 254, 0, 1, 0))
        elif kind == _MULTIPART:
            return self._multipart(xid, message)
        elif kind == _ROLE:
            return self._change_role(xid, message)
        return b""

    def _change_role(self, xid: int, request: bytes) -> bytes:
        role, generation = struct.unpack_from("!I4xQ", request, 8)
        if role > _EQUAL:
            if self._generation != _UNSET and (generation - self._generation) % 2**64 >= 2**63:
                return _message(_ERROR, xid, struct.pack("!HH", 11, 0) + request)  # Role request failed: stale.
            self._generation = generation
        self._role = self._role if role == _NO_CHANGE else role
        return _message(_ROLE + 1, xid, struct.pack("!I4xQ", self._role, self._generation))

    def _multipart(self, xid: int, request: bytes) -> bytes:
        kind = int.from_bytes(request[8:10], "big")
        if kind == _PORTS:
            entries = [struct.pack("!I12x16s32x", port, f"p{port}".encode()) for port in self.ports]
        elif kind == _FLOWS:
            wanted, mask = struct.unpack_from("!QQ", request, 32)
            entries = [
                _FLOW_ENTRY.pack(_FLOW_ENTRY.size + len(match) + len(rest), table, priority, cookie) + match + rest
                for (table, priority, match), (cookie, rest) in self.flows.items()
                if request[16] in (table, _ALL_TABLES) and cookie & mask == wanted & mask
            ]
        else:
            return _message(_ERROR, xid, struct.pack("!HH", 1, 2) + request[:64])  # Bad request: bad multipart.
        parts = [bytearray()]
        for entry in entries:
            if len(parts[-1]) > _LARGEST_PART:
                parts.append(bytearray())
            parts[-1] += entry
        return b"".join(
            _message(_MULTIPART + 1, xid, struct.pack("!HH4x", kind, part is not parts[-1]) + part) for part in parts
        )


def _message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return _HEADER.pack(4, kind, _HEADER.size + len(body), xid) + body
