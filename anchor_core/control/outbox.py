"""The commands collected since the last flush, and the time at which they were decided."""

from __future__ import annotations

from typing import Any

from anchor_core.control.commands import Commands
from anchor_core.control.packing import pack_record
from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.wire import Ies, Message, pack

_SEQUENCES = 0x7FFFFF  # Open5GS keeps the upper half of the 24 bits for itself.
_RESERVE = 10_000


class Outbox:
    """`now` is monotonic. Calendar time only goes into PFCP time stamps, so a clock that jumps moves no timer."""

    def __init__(self, now: float, unix_time: float, sequence: int | None = None) -> None:
        self.now = now
        self.commands = Commands()
        self._unix_offset = unix_time - now
        # A UPF answers a sequence number that it has just seen from its cache, so a restart must not repeat one.
        self._sequence = self._reserved = int(unix_time * 1000) if sequence is None else sequence

    def take(self) -> Commands:
        commands, self.commands = self.commands, Commands()
        return commands

    def stamp(self) -> int:
        return values.number(values.time_stamp(self.now + self._unix_offset))

    @property
    def requests(self) -> int:
        """Grows with each request that is made."""
        return self._sequence

    def sequence(self) -> int:
        self._sequence += 1
        if self._sequence > self._reserved:
            self._reserved += _RESERVE
            self.store("meta", "sequence", self._reserved)
        return self._sequence % _SEQUENCES + 1

    def store(self, kind: str, key: str, value: Any) -> None:
        self.commands.records[kind, key] = None if value is None else pack_record(value)

    def send(self, datagram: bytes, peer: Endpoint) -> None:
        self.commands.datagrams.append((datagram, peer))

    def reply(self, request: Message, peer: Endpoint, ies: Ies, seid: int | None = None) -> bytes:
        datagram = Message(request.type + 1, request.sequence, seid, pack(ies)).encode()
        self.send(datagram, peer)
        return datagram

    def event(self, name: str, **data: Any) -> None:
        self.commands.events.append((name, data))

    def relocation(self, stage: str, ue: str, origin: str, destination: str) -> None:
        events = self.commands.events
        if not events or events[-1][0] != "relocations" or events[-1][1]["stage"] != stage:
            self.event("relocations", stage=stage, moves=[])
        events[-1][1]["moves"].append({"ue": ue, "from": origin, "to": destination})
