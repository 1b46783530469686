"""The SMFs that are associated with us, our heartbeats to them, and our reports on their way to them."""

from __future__ import annotations

import heapq
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import Post, ReportAnswered, SmfGone, SmfMayHaveForgotten
from anchor_core.control.n4.responses import Responses
from anchor_core.control.n4.sequence import SequenceNumbers
from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Request
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.wire import Message, pack

LOG = logging.getLogger(__name__)
HEARTBEAT_SECONDS = 10.0
_SILENT_AFTER = 2  # Unanswered heartbeats.
# After each sending of a report. The first is no shorter than a UPF's, because free5GC bills every copy that it gets.
_REPORT_WAITS = (3.0, 4.0, 5.0)


@dataclass(eq=False)
class Smf:
    name: str  # What its sessions know it by: the address that it first had.
    node_id: bytes | None  # None for one that an earlier release stored, until it associates again.
    address: str
    port: int
    stamp: int
    heartbeat_at: float
    unanswered: int = 0  # Heartbeats, since anything last came from it.
    silent: bool = False


class Smfs:
    """An SMF is known by its Node ID, and keeps its sessions when its address changes (TS 29.244, 6.2.6)."""

    def __init__(
        self,
        clock: Clock,
        outbox: Outbox,
        post: Post,
        responses: Responses,
        sequence: SequenceNumbers,
        *,
        our_stamp: int,
        port: int,
        stored: Mapping[str, Any],
    ) -> None:
        self._clock, self._outbox, self._post, self._responses = clock, outbox, post, responses
        self._sequence, self._our_stamp, self._port = sequence, our_stamp, port
        first = clock.now + HEARTBEAT_SECONDS
        self._by_name = {
            name: Smf(name, kept.get("node_id"), kept.get("address", name), kept["port"], kept["stamp"], first)
            for name, kept in stored.items()
        }
        self._flying: dict[int, tuple[Smf, Request, int]] = {}  # By sequence number, with the sendings so far.
        self._repeats: list[tuple[float, int]] = []  # A heap of times and sequence numbers.

    def names(self) -> list[str]:
        return list(self._by_name)

    def addresses(self, only_silent: bool = False) -> list[str]:
        return sorted(smf.address for smf in self._by_name.values() if smf.silent or not only_silent)

    # Associations.

    def heard_from(self, peer: Endpoint, node_id: bytes | None = None) -> str | None:
        """The name of the SMF that has sent a message, if it is associated."""
        smf = self._find(peer[0], node_id)
        if smf is None:
            return None
        if smf.address != peer[0]:
            LOG.info("the SMF at %s has moved to %s", smf.address, peer[0])
            self._move(smf, peer)
        if smf.silent:
            LOG.info("the SMF at %s answers again", smf.address)
            self._post(SmfMayHaveForgotten(smf.name))
        smf.unanswered, smf.silent = 0, False
        return smf.name

    def associate(self, peer: Endpoint, node_id: bytes | None, stamp: int) -> None:
        smf = self._find(peer[0], node_id)
        if smf and smf.stamp == stamp:
            # free5GC has dropped its sessions when it does this, and SD-Core has not. So the SMF is asked about each.
            self._post(SmfMayHaveForgotten(smf.name))
        else:
            if smf:
                LOG.warning("the SMF at %s has restarted, so its sessions end", smf.address)
                self.dissociate(smf.name)
            self._responses.forget(peer[0])
            name = next(name for n in count() if (name := peer[0] + "+" * n) not in self._by_name)
            smf = self._by_name[name] = Smf(name, node_id, *peer, stamp, self._clock.now + HEARTBEAT_SECONDS)
            LOG.info("the SMF at %s has associated", peer[0])
        smf.node_id = node_id
        self._move(smf, peer)

    def note_stamp(self, name: str, stamp: int) -> None:
        smf = self._by_name[name]
        if values.is_later(stamp, smf.stamp):
            self.associate((smf.address, smf.port), smf.node_id, stamp)

    def dissociate(self, name: str) -> None:
        smf = self._by_name.pop(name)
        self._responses.forget(smf.address)
        self._flying = {sequence: flying for sequence, flying in self._flying.items() if flying[0] is not smf}
        self._outbox.store("smf", name, None)
        self._post(SmfGone(name))

    def _find(self, address: str, node_id: bytes | None) -> Smf | None:
        at_address = None
        for smf in self._by_name.values():
            if node_id is not None and smf.node_id == node_id:
                return smf
            if smf.address == address:
                at_address = smf
        return at_address

    def _move(self, smf: Smf, peer: Endpoint) -> None:
        for other in [other for other in self._by_name.values() if other is not smf and other.address == peer[0]]:
            self.dissociate(other.name)
        smf.address, smf.port = peer
        record = {"stamp": smf.stamp, "port": smf.port, "address": smf.address, "node_id": smf.node_id}
        self._outbox.store("smf", smf.name, record)

    # Our requests.

    def report(self, name: str, request: Request) -> None:
        """It is sent at once, so that it keeps its place among our responses."""
        if name in self._by_name:
            self._send(self._by_name[name], request, 0)

    def withdraw(self, sequence: int) -> None:
        self._flying.pop(sequence, None)

    def ask_all(self, kind: int, body: bytes) -> None:
        """Send a request that is about no session."""
        for smf in self._by_name.values():
            self._send(smf, Request(kind, self._sequence.next(), 0, body, 0), 0)

    def take_response(self, name: str, response: Message) -> None:
        ies, flying = response.ies(), self._flying.get(response.sequence)
        if response.type == Msg.HEARTBEAT + 1:
            self.note_stamp(name, values.read_recovery_stamp(ies))
        elif flying and flying[0].name == name and flying[1].kind + 1 == response.type:
            self._post(ReportAnswered(self._flying.pop(response.sequence)[1], ies))

    def tick(self) -> None:
        now = self._clock.now
        while self._repeats and self._repeats[0][0] <= now:
            if flying := self._flying.pop(heapq.heappop(self._repeats)[1], None):
                if flying[2] < len(_REPORT_WAITS):
                    self._send(*flying)
                else:
                    self._post(ReportAnswered(flying[1], None))
        for smf in self._by_name.values():
            if now >= smf.heartbeat_at:
                self._send_heartbeat(smf)

    def next_due(self) -> float:
        heartbeat = min((smf.heartbeat_at for smf in self._by_name.values()), default=math.inf)
        return min(heartbeat, self._repeats[0][0]) if self._flying else heartbeat

    def _send(self, smf: Smf, request: Request, sendings: int) -> None:
        seid = request.seid if request.kind == Msg.REPORT else None
        self._outbox.send(Message(request.kind, request.sequence, seid, request.body).encode(), self._endpoint(smf))
        self._flying[request.sequence] = smf, request, sendings + 1
        heapq.heappush(self._repeats, (self._clock.now + _REPORT_WAITS[sendings], request.sequence))

    def _send_heartbeat(self, smf: Smf) -> None:
        """Silence deletes nothing: the UEs' traffic does not need the SMF, and only N4 may be cut."""
        if smf.unanswered >= _SILENT_AFTER and not smf.silent:
            LOG.error("the SMF at %s has missed %d heartbeats; its sessions are kept", smf.address, smf.unanswered)
            smf.silent = True
        smf.unanswered, smf.heartbeat_at = smf.unanswered + 1, self._clock.now + HEARTBEAT_SECONDS
        body = pack([values.recovery_stamp(self._our_stamp)])
        self._outbox.send(Message(Msg.HEARTBEAT, self._sequence.next(), None, body).encode(), self._endpoint(smf))

    def _endpoint(self, smf: Smf) -> Endpoint:
        return smf.address, self._port or smf.port
