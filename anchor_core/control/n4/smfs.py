"""The SMFs that are associated with us, our heartbeats to them, and our reports on their way to them.

An SMF is known by its Node ID (TS 29.244, 5.8.1). An address proves little: one SMF may send from several, and behind
a NAT several SMFs share one. So no SMF's sessions end for what may have been another's message.
"""

from __future__ import annotations

import heapq
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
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
from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, Refusal, find, pack, require

LOG = logging.getLogger(__name__)
HEARTBEAT_SECONDS = 10.0
_SILENT_AFTER, _REPLACED_AFTER = 2, 3  # Unanswered heartbeats.
_MOST_ADDRESSES = 8  # One SMF may send from this many.
_MOST_SMFS = 1024
_HASTENED_SECONDS = 0.1  # Until the heartbeat that settles a doubt.
# After each sending of a report. The first is no shorter than a UPF's, because free5GC bills every copy that it gets.
_REPORT_WAITS = (3.0, 4.0, 5.0)


@dataclass(eq=False)
class Smf:
    name: str  # What its sessions know it by: the address that it first had.
    node_id: bytes | None  # None for one that an earlier release stored, until it associates again.
    endpoints: list[Endpoint]  # The SMF has sent from these. Our requests go to the first.
    stamp: int
    heartbeat_at: float
    named: list[str] = field(default_factory=list)  # Further addresses, which it has only given as its own.
    doubted: bool = False  # Another SMF has associated from its address, and nothing has come from this one since.
    unanswered: int = 0  # Heartbeats, since anything last came from it.
    silent: bool = False

    @property
    def address(self) -> str:
        return self.endpoints[0][0]

    def is_at(self, address: str) -> bool:
        return any(known == address for known, _ in self.endpoints) or address in self.named


class Smfs:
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
        self._by_name = {name: _restored(name, record, first) for name, record in stored.items()}
        self._flying: dict[int, tuple[Smf, Request, int]] = {}  # By sequence number, with the sendings so far.
        self._repeats: list[tuple[float, int]] = []  # A heap of times and sequence numbers.

    def names(self) -> list[str]:
        return list(self._by_name)

    def addresses(self, only_silent: bool = False) -> list[str]:
        return sorted(smf.address for smf in self._by_name.values() if smf.silent or not only_silent)

    # Associations.

    def senders(self, peer: Endpoint, request: Ies) -> tuple[str, ...]:
        """The names of the associated SMFs that may have sent a request, the likeliest first."""
        node_id, neighbours = find(request, Ie.NODE_ID), self._at(peer[0])
        smf = self._with_node_id(node_id)
        if smf:
            self._note_addresses(smf, peer, request)
        # An SMF may write its Node ID in another form than in its association, so its address counts too.
        smf = smf or self._only_one(neighbours, peer)
        if smf:
            self._heard_from(smf)
        if node_id is not None:
            return (smf.name,) if smf else ()
        return tuple(one.name for one in sorted(neighbours, key=lambda one: one is not smf))

    def associate(self, peer: Endpoint, request: Ies) -> None:
        node_id, stamp = require(request, Ie.NODE_ID, 2), values.read_recovery_stamp(request)
        smf = self._with_node_id(node_id) or next((one for one in self._at(peer[0]) if one.node_id is None), None)
        if smf is None and len(self._by_name) >= _MOST_SMFS:
            raise Refusal(Cause.NO_RESOURCES, f"{_MOST_SMFS} SMFs are associated already")
        if smf and smf.stamp == stamp:
            # free5GC has dropped its sessions when it does this, and SD-Core has not. So the SMF is asked about each.
            self._post(SmfMayHaveForgotten(smf.name))
            smf.node_id = node_id
            self._heard_from(smf)
        else:
            smf = self._begin_life(smf, node_id, peer, stamp)
        self._move(smf, peer)
        self._note_addresses(smf, peer, request)

    def note_stamp(self, peer: Endpoint, stamp: int, is_response: bool) -> None:
        """A heartbeat, or the response to one, bears no Node ID. Only the port and the stamp tell whose it is."""
        neighbours = self._at(peer[0])
        here = [smf for smf in neighbours if peer in smf.endpoints or peer == self._endpoint(smf)]
        stamped = [smf for smf in neighbours if smf.stamp == stamp]
        for smf in [smf for smf in stamped if smf in here] or stamped:
            self._heard_from(smf)
        if is_response and any(peer in smf.endpoints for smf in stamped):
            for smf in [smf for smf in here if smf.doubted and smf.endpoints[0] == peer]:
                self._end_replaced(smf)
        elif not stamped and len(here) == 1 and values.is_later(stamp, here[0].stamp):
            self._move(self._begin_life(here[0], here[0].node_id, peer, stamp), peer)
        elif not stamped:  # It may be of an SMF that has yet to associate. The answer to our own heartbeat will tell.
            for smf in neighbours:
                if not values.is_later(stamp, smf.stamp) and len(neighbours) == 1:
                    self._heard_from(smf)
                elif not is_response:
                    self._hasten_heartbeat(smf)

    def dissociate(self, name: str) -> None:
        smf = self._by_name.pop(name)
        self._responses.forget(name)
        self._flying = {sequence: flying for sequence, flying in self._flying.items() if flying[0] is not smf}
        self._outbox.store("smf", name, None)
        self._post(SmfGone(name))

    def _begin_life(self, old: Smf | None, node_id: bytes | None, peer: Endpoint, stamp: int) -> Smf:
        if old:
            LOG.warning("the SMF at %s has restarted, so its sessions end", old.address)
            self.dissociate(old.name)
        for other in self._by_name.values():
            if other.address == peer[0] and not other.doubted:  # The two share a NAT, or the new one replaces it.
                other.doubted = True
                self._hasten_heartbeat(other)
                self._store(other)
        name = next(name for n in count() if (name := peer[0] + "+" * n) not in self._by_name)
        self._responses.forget(name)
        smf = self._by_name[name] = Smf(name, node_id, [peer], stamp, self._clock.now + HEARTBEAT_SECONDS)
        LOG.info("the SMF at %s has associated", peer[0])
        return smf

    def _end_replaced(self, smf: Smf) -> None:
        LOG.warning("an SMF with another Node ID has replaced the one at %s, whose sessions end", smf.address)
        self.dissociate(smf.name)

    def _heard_from(self, smf: Smf) -> None:
        if smf.silent:
            LOG.info("the SMF at %s answers again", smf.address)
            self._post(SmfMayHaveForgotten(smf.name))
        smf.unanswered, smf.silent = 0, False
        if smf.doubted:
            smf.doubted = False
            self._store(smf)

    def _at(self, address: str) -> list[Smf]:
        return [smf for smf in self._by_name.values() if smf.is_at(address)]

    def _with_node_id(self, node_id: bytes | None) -> Smf | None:
        return next((smf for smf in self._by_name.values() if node_id is not None and smf.node_id == node_id), None)

    def _only_one(self, neighbours: list[Smf], peer: Endpoint) -> Smf | None:
        likeliest = [smf for smf in neighbours if peer in smf.endpoints] or neighbours
        return likeliest[0] if len(likeliest) == 1 else None

    def _note_addresses(self, smf: Smf, peer: Endpoint, request: Ies) -> None:
        if smf.address != peer[0]:
            self._move(smf, peer)
        if named := [address for address in values.read_own_addresses(request) if not smf.is_at(address)]:
            smf.named = [*named, *smf.named][:_MOST_ADDRESSES]
            self._store(smf)

    def _move(self, smf: Smf, peer: Endpoint) -> None:
        if not smf.is_at(peer[0]):
            LOG.info("the SMF at %s now sends from %s", smf.address, peer[0])
        smf.endpoints = [peer, *(other for other in smf.endpoints if other[0] != peer[0])][:_MOST_ADDRESSES]
        self._store(smf)

    def _store(self, smf: Smf) -> None:
        (address, port), *others = smf.endpoints
        record = {"stamp": smf.stamp, "port": port, "address": address, "node_id": smf.node_id}
        self._outbox.store("smf", smf.name, {**record, "others": others, "named": smf.named, "doubted": smf.doubted})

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

    def take_response(self, peer: Endpoint, response: Message) -> None:
        smf, request, _ = self._flying.get(response.sequence, (None, None, 0))
        if smf and request and smf.is_at(peer[0]) and request.kind + 1 == response.type:
            ies = values.response_ies(response, request.our_seid)
            del self._flying[response.sequence]
            if self._only_one(self._at(peer[0]), peer) is smf:
                self._heard_from(smf)
            self._post(ReportAnswered(request, ies))

    def tick(self) -> None:
        now = self._clock.now
        while self._repeats and self._repeats[0][0] <= now:
            if flying := self._flying.pop(heapq.heappop(self._repeats)[1], None):
                if flying[2] < len(_REPORT_WAITS):
                    self._send(*flying)
                else:
                    self._post(ReportAnswered(flying[1], None))
        for smf in [smf for smf in self._by_name.values() if now >= smf.heartbeat_at]:
            if smf.doubted and smf.unanswered >= _REPLACED_AFTER:
                self._end_replaced(smf)
            else:
                self._send_heartbeat(smf)

    def next_due(self) -> float:
        heartbeat = min((smf.heartbeat_at for smf in self._by_name.values()), default=math.inf)
        return min(heartbeat, self._repeats[0][0]) if self._flying else heartbeat

    def _send(self, smf: Smf, request: Request, sendings: int) -> None:
        seid = request.seid if request.kind == Msg.REPORT else None
        datagram = Message(request.kind, request.sequence, seid, request.body).encode()
        self._outbox.send(datagram, self._endpoint(smf, sendings))
        self._flying[request.sequence] = smf, request, sendings + 1
        heapq.heappush(self._repeats, (self._clock.now + _REPORT_WAITS[sendings], request.sequence))

    def _hasten_heartbeat(self, smf: Smf) -> None:
        if not smf.unanswered:
            smf.heartbeat_at = min(smf.heartbeat_at, self._clock.now + _HASTENED_SECONDS)

    def _send_heartbeat(self, smf: Smf) -> None:
        """Silence deletes nothing: the UEs' traffic does not need the SMF, and only N4 may be cut."""
        if smf.unanswered >= _SILENT_AFTER and not smf.silent:
            LOG.error("the SMF at %s has missed %d heartbeats; its sessions are kept", smf.address, smf.unanswered)
            smf.silent = True
        heartbeat = Message(Msg.HEARTBEAT, self._sequence.next(), None, pack([values.recovery_stamp(self._our_stamp)]))
        self._outbox.send(heartbeat.encode(), self._endpoint(smf, smf.unanswered))
        smf.unanswered, smf.heartbeat_at = smf.unanswered + 1, self._clock.now + HEARTBEAT_SECONDS

    def _endpoint(self, smf: Smf, failures: int = 0) -> Endpoint:
        """An SMF may not listen wherever it sends from, so repeats try its other addresses, but none that is shared."""
        choices = [smf.endpoints[0], *(other for other in smf.endpoints[1:] if len(self._at(other[0])) == 1)]
        address, port = choices[failures % len(choices)]
        return address, self._port or port


def _restored(name: str, record: Mapping[str, Any], heartbeat_at: float) -> Smf:
    endpoints = [(record.get("address", name), record["port"]), *map(tuple, record.get("others", ()))]
    named, doubted = list(record.get("named", ())), record.get("doubted", False)
    return Smf(name, record.get("node_id"), endpoints, record["stamp"], heartbeat_at, named, doubted)
