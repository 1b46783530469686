"""Our recent answers to PFCP requests. They are stored, so a request that is repeated across a crash runs once."""

from __future__ import annotations

import zlib
from collections import OrderedDict

from anchor_core.control.outbox import Outbox
from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp.wire import Message

KEPT_SECONDS = 30.0
_MOST = 200_000


def key_of(request: Message, peer: Endpoint) -> str:
    return f"{peer[0]} {request.type} {request.sequence} {request.seid} {zlib.crc32(request.body)}"


class Answers:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._given: OrderedDict[str, tuple[float, bytes]] = OrderedDict()
        self.pending: set[str] = set()

    def repeat(self, key: str, peer: Endpoint) -> bool:
        """Whether the request was seen before. If it was answered too, it is answered again."""
        if key in self._given:
            self._outbox.send(self._given[key][1], peer)
        return key in self._given or key in self.pending

    def keep(self, key: str, datagram: bytes, stored: bool = False) -> None:
        self.pending.discard(key)
        self._given[key] = self._outbox.now + KEPT_SECONDS, datagram
        if not stored:
            self._outbox.store("answer", key, datagram)

    def forget(self, address: str) -> None:
        """A peer that has restarted numbers its requests from the start."""
        for key in [key for key in self._given if key.startswith(f"{address} ")]:
            del self._given[key]
            self._outbox.store("answer", key, None)
        self.pending = {key for key in self.pending if not key.startswith(f"{address} ")}

    def tick(self) -> None:
        given = self._given
        while given and (len(given) > _MOST or next(iter(given.values()))[0] <= self._outbox.now):
            self._outbox.store("answer", given.popitem(last=False)[0], None)
