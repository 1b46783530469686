"""Our responses to PFCP requests. Recent ones are stored, so a request that is repeated across a crash runs once."""

from __future__ import annotations

import logging
import math
import zlib
from collections import Counter, OrderedDict
from collections.abc import Mapping

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import Requester
from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Msg
from anchor_core.pfcp.wire import Ies, Message, Refusal, pack

LOG = logging.getLogger(__name__)
KEPT_SECONDS = 30.0
_MOST_KEPT = 200_000
_LONGEST_TICK_SECONDS = 1.0


def requester_of(request: Message, peer: Endpoint, life: int | None = None, smf: str | None = None) -> Requester:
    """With `life`, the same request from another life of the peer's is no repeat.

    With `smf`, the same request from another of that SMF's addresses is one.
    """
    key = f"{smf or peer[0]} {request.type} {request.sequence} {request.seid} {zlib.crc32(request.body)}"
    return Requester(peer, request.sequence, key if life is None else f"{key} {life}")


class Responses:
    def __init__(self, clock: Clock, outbox: Outbox, node_id: tuple[int, bytes], stored: Mapping[str, bytes]) -> None:
        self._clock, self._outbox, self._node_id = clock, outbox, node_id
        # Responses age only while we run: the repeats that came during a freeze are still in the socket.
        self._run_time, self._ticked_at = 0.0, clock.now
        self._kept = OrderedDict((key, (KEPT_SECONDS, datagram)) for key, datagram in stored.items())
        self._promised: set[str] = set()
        self._logged_at: dict[int, float] = {}
        self.refusals: Counter[int] = Counter()  # By cause.

    def is_repeat(self, requester: Requester) -> bool:
        """Whether the request was seen before. If it was answered too, it is answered again."""
        if requester.key in self._kept:
            self._outbox.send(self._kept[requester.key][1], requester.peer)
            return True
        return requester.key in self._promised

    def promise(self, requester: Requester) -> None:
        """The request is being worked on, so its repeats are ignored."""
        self._promised.add(requester.key)

    def respond(self, requester: Requester, request_kind: int, seid: int | None, body: bytes) -> None:
        datagram = Message(request_kind + 1, requester.sequence, seid, body).encode()
        self._outbox.send(datagram, requester.peer)
        self._promised.discard(requester.key)
        self._kept[requester.key] = self._run_time + KEPT_SECONDS, datagram
        self._outbox.store("answer", requester.key, datagram)

    def respond_once(self, request: Message, peer: Endpoint, ies: Ies) -> None:
        """For a request that can safely run again, so that its response need not be kept."""
        self._outbox.send(Message(request.type + 1, request.sequence, None, pack(ies)).encode(), peer)

    def refuse(self, requester: Requester, request_kind: int, seid: int | None, refusal: Refusal) -> None:
        self._log(requester, request_kind, refusal)
        ies = [self._node_id] * (request_kind <= Msg.ESTABLISHMENT) + [values.cause(refusal.cause), *refusal.ies]
        # If the repeat of a refused establishment were accepted, the SMF might never know of the session.
        if request_kind == Msg.ESTABLISHMENT and refusal.cause != Cause.NO_ASSOCIATION:
            self.respond(requester, request_kind, seid, pack(ies))
        else:
            self._outbox.send(Message(request_kind + 1, requester.sequence, seid, pack(ies)).encode(), requester.peer)

    def _log(self, requester: Requester, request_kind: int, refusal: Refusal) -> None:
        """Once a second for each cause, so that an overload does not flood the log too."""
        self.refusals[refusal.cause] += 1
        if self._clock.now >= self._logged_at.get(refusal.cause, -math.inf) + 1:
            self._logged_at[refusal.cause] = self._clock.now
            why, count = f"{values.cause_text(refusal.cause)}: {refusal}", self.refusals[refusal.cause]
            LOG.warning(
                "refused PFCP message %d from %s with %s (%d so far)", request_kind, requester.peer[0], why, count
            )

    def forget(self, smf: str) -> None:
        """An SMF that has restarted numbers its requests from the start."""
        start = f"{smf} "
        for key in [key for key in self._kept if key.startswith(start)]:
            del self._kept[key]
            self._outbox.store("answer", key, None)
        self._promised = {key for key in self._promised if not key.startswith(start)}

    def tick(self) -> None:
        kept, now = self._kept, self._clock.now
        self._run_time, self._ticked_at = self._run_time + min(now - self._ticked_at, _LONGEST_TICK_SECONDS), now
        while kept and (len(kept) > _MOST_KEPT or next(iter(kept.values()))[0] <= self._run_time):
            self._outbox.store("answer", kept.popitem(last=False)[0], None)
