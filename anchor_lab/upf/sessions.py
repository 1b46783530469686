"""A UPF's PFCP side, without a socket. Its `Habits` say which kind of UPF it stands in for."""

from __future__ import annotations

import contextlib
import heapq
from collections import OrderedDict
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import QUERY_ALL_URRS, REQUESTS, RESTORATION, Cause, Ie, Msg, ReportType
from anchor_core.pfcp.wire import (
    MAX_BODY,
    Ies,
    Message,
    Refusal,
    decode,
    find,
    find_all,
    pack,
    parse,
    replaced,
    require,
    without,
)
from anchor_lab.upf.habits import NEVER, OPEN5GS, Habits
from anchor_lab.upf.rules import Session, Tunnel, Unparsable
from anchor_lab.upf.usage import Meter, Trigger

Peer = tuple[str, int]
Outgoing = list[tuple[bytes, Peer]]

REPORT_PATIENCE_SECONDS, SENDS = 7.5, 3  # A request is sent three times, evenly over its patience, as by Open5GS.
_SHORTEST = 12
_ACCEPTED = values.cause(Cause.ACCEPTED)
_PDR_CHANGES = frozenset({Ie.CREATE_PDR, Ie.UPDATE_PDR, Ie.REMOVE_PDR})
_URR_CHANGES = frozenset({Ie.CREATE_URR, Ie.UPDATE_URR, Ie.REMOVE_URR, Ie.QUERY_URR, Ie.SMREQ_FLAGS})


class Limits(NamedTuple):
    """What a controller may not count on. The defaults are generous, and `of_open5gs` gives the real ones."""

    sessions: float = float("inf")
    gnbs: float = float("inf")
    requests: float = float("inf")  # Whose response is still kept.
    teid: float = float("inf")  # The largest that an establishment with the restoration flag may bring.

    @classmethod
    def of_open5gs(cls, max_ue: int = 1024, max_gtp_peer: int = 64) -> Limits:
        requests = 7.5 * 900 * max_ue / 1024
        return cls(4 * max_ue, max_gtp_peer, requests, 64 * max_ue)


UNLIMITED = Limits()


class Overrun(Exception):
    """Requests came faster than `Limits.requests` allows. Open5GS aborts."""


class _Request(NamedTuple):
    due: float
    interval: float
    sends_left: int
    datagram: bytes
    peer: Peer


class SessionTable:
    """`sessions` is by our SEID. `by_teid` and `by_address` say which session a packet would reach.

    `epoch` is the Unix time at which `now` was 0. Call `tick` when `next_due` comes.
    """

    def __init__(
        self,
        node_address: str,
        n3_address: str,
        recovery_time: float,
        limits: Limits = UNLIMITED,
        habits: Habits = OPEN5GS,
        epoch: float = 0.0,
    ) -> None:
        self.sessions: dict[int, Session] = {}
        self.by_teid: dict[int, Session] = {}
        self.by_address: dict[bytes, Session] = {}
        self.on_modified: Callable[[Session, list[Tunnel]], None] | None = None
        self.on_removed: Callable[[Session], object] | None = None
        self.on_given_up: Callable[[], object] | None = None  # Before a silence ends the sessions.
        self.limits, self.habits, self._epoch = limits, habits, epoch
        self._address, self._n3 = ip_address(node_address).packed, ip_address(n3_address).packed
        self._node_id = values.node_id(node_address)
        self._recovery = (Ie.RECOVERY_TIME_STAMP, values.time_stamp(recovery_time))
        self._by_cp_seid: dict[int, Session] = {}
        self._stamps: dict[Peer, int] = {}
        self._heartbeat_due: dict[Peer, float] = {}  # Its keys are the associated peers.
        self._responses: OrderedDict[tuple[Peer, int], tuple[float, bytes]] = OrderedDict()
        self._unanswered: dict[int, _Request] = {}
        self._timers: list[tuple[float, int, bytes]] = []  # A heap of Unix time, SEID and URR ID.
        self._reports: Outgoing = []  # Those that the request in hand has caused.
        self._last_seid = self._last_teid = self._last_sequence = 0

    def handle(self, datagram: bytes, peer: Peer, now: float) -> Outgoing:
        if len(datagram) < _SHORTEST:
            return []
        responses = self._responses
        while responses and next(iter(responses.values()))[0] <= now:
            responses.popitem(last=False)
        answers = [self._answer(message, peer, now) for message in decode(datagram[: self.habits.datagram_octets])]
        reports, self._reports = self._reports, []
        return [(answer, peer) for answer in answers if answer] + reports

    def tick(self, now: float) -> Outgoing:
        """Our own heartbeats, retransmissions and timed reports."""
        out = []
        for sequence, request in list(self._unanswered.items()):
            if request.due <= now and request.sends_left:
                self._unanswered[sequence] = request._replace(
                    due=request.due + request.interval, sends_left=request.sends_left - 1
                )
                out.append((request.datagram, request.peer))
            elif request.due <= now:
                del self._unanswered[sequence]
                if request.datagram[1] == Msg.HEARTBEAT:
                    self.drop_association(request.peer)
        for peer, due in self._heartbeat_due.items():
            if due <= now:
                self._heartbeat_due[peer] = NEVER  # Until this one is answered.
                patience = self.habits.heartbeat_patience
                out.append(self._request(Msg.HEARTBEAT, None, [self._recovery], peer, now, patience))
        while self._timers and self._timers[0][0] - self._epoch <= now:
            due, seid, urr = heapq.heappop(self._timers)
            session = self.sessions.get(seid)
            if session and urr in session.meters and session.meters[urr].next_due() == due:
                out += self._follow(session, session.meters[urr], session.meters[urr].expire(due), due, now)
        return out

    def next_due(self) -> float:
        timer = self._timers[0][0] - self._epoch if self._timers else NEVER
        return min([timer, *self._heartbeat_due.values(), *(request.due for request in self._unanswered.values())])

    def is_associated(self, peer: Peer) -> bool:
        return peer in self._heartbeat_due

    def drop_association(self, peer: Peer) -> None:
        """Ends the association, as a UPF does when its peer has fallen silent."""
        self._heartbeat_due.pop(peer, None)
        if self.habits.silence_ends_sessions:
            if self.on_given_up:
                self.on_given_up()
            self._remove_all(peer)

    def report(self, session: Session, ies: Ies, now: float) -> tuple[bytes, Peer]:
        return self._request(Msg.REPORT, session.cp_seid, ies, session.peer, now, REPORT_PATIENCE_SECONDS)

    def count(self, session: Session, meter: Meter, size: int, uplink: bool, now: float) -> Outgoing:
        was_due = meter.next_due()
        return self._follow(session, meter, meter.count(size, uplink, self._epoch + now), was_due, now)

    def _follow(self, session: Session, meter: Meter, triggers: int, was_due: float, now: float) -> Outgoing:
        """Send the report that an event at `meter` calls for, and set its timer if the event has moved it."""
        out = []
        if triggers:
            usage = (Ie.USAGE_IN_REPORT, meter.report(triggers, self._epoch + now))
            out.append(self.report(session, [(Ie.REPORT_TYPE, bytes([ReportType.USAGE])), usage], now))
        if meter.next_due() not in (was_due, NEVER):
            heapq.heappush(self._timers, (meter.next_due(), session.seid, meter.urr_id))
        return out

    def _request(
        self, kind: int, seid: int | None, ies: Ies, peer: Peer, now: float, patience: float
    ) -> tuple[bytes, Peer]:
        self._last_sequence = self._last_sequence % 0x7FFFFF + 1
        datagram = Message(kind, self._last_sequence, seid, pack(ies)).encode()
        self._unanswered[self._last_sequence] = _Request(
            now + patience / SENDS, patience / SENDS, SENDS - 1, datagram, peer
        )
        return datagram, peer

    def _answer(self, message: Message, peer: Peer, now: float) -> bytes | None:
        kind = message.type
        if message.version != 1:
            return Message(Msg.VERSION_NOT_SUPPORTED, message.sequence, None, b"").encode()
        if kind not in REQUESTS:
            request = self._unanswered.pop(message.sequence, None)
            if request and request.datagram[1] == Msg.HEARTBEAT and peer in self._heartbeat_due:
                self._heartbeat_due[peer] = now + self.habits.heartbeat_seconds
                with contextlib.suppress(Refusal):
                    self._note_stamp(message.ies(), peer)
            return None
        if peer not in self._heartbeat_due and kind != Msg.ASSOCIATION_SETUP:
            if self.habits.ignores_strangers and peer not in self._stamps:
                return None
            if kind != Msg.HEARTBEAT:
                refusal = [self._node_id] * (kind == Msg.ESTABLISHMENT) + [values.cause(Cause.NO_ASSOCIATION)]
                response = Message(kind + 1, message.sequence, message.seid and 0, pack(refusal)).encode()
                return response if self.habits.refuses_unassociated else None
        kept = self._responses.get((peer, message.sequence))
        if kept:
            return kept[1] if kept[1][1] == kind + 1 and self.habits.answers_repeats else None
        if len(self._responses) >= self.limits.requests:
            raise Overrun(f"more than {self.limits.requests:.0f} requests in {self.habits.response_seconds} s")
        try:
            seid, ies = self._serve(message, message.ies(), peer, now)
        except (Unparsable, Refusal):
            return None
        if len(body := pack(ies)) > MAX_BODY:
            return None
        response = Message(kind + 1, message.sequence, seid, body).encode()
        self._responses[peer, message.sequence] = (now + self.habits.response_seconds, response)
        return response

    def _serve(self, message: Message, ies: Ies, peer: Peer, now: float) -> tuple[int | None, Ies]:
        kind = message.type
        if kind == Msg.HEARTBEAT:
            self._note_stamp(ies, peer)
            return None, [self._recovery]
        if kind == Msg.ASSOCIATION_SETUP:
            self._associate(ies, peer, now)
            return None, [self._node_id, _ACCEPTED, self._recovery, *self.habits.features]
        if kind == Msg.ESTABLISHMENT:
            return self._establish(ies, peer, now)
        if kind not in (Msg.MODIFICATION, Msg.DELETION):
            raise Unparsable
        session = self.sessions.get(message.seid or 0)
        if session is None:
            return 0, [values.cause(Cause.SESSION_NOT_FOUND)]
        if kind == Msg.MODIFICATION:
            return session.cp_seid, self._modify(session, ies, now)
        reports = [meter.report(Trigger.TERMINATION, self._epoch + now) for meter in session.meters.values()]
        self._remove(session)
        return session.cp_seid, [_ACCEPTED, *((Ie.USAGE_IN_DELETION, report) for report in reports)]

    def _associate(self, ies: Ies, peer: Peer, now: float) -> None:
        habits = self.habits
        if habits.reads_association_stamp or peer not in self._stamps:
            self._note_stamp(ies, peer)
        if habits.association_ends_sessions and not (
            habits.grants_retention and find(ies, Ie.SESSION_RETENTION) is not None
        ):
            self._remove_all(peer)
        self._heartbeat_due.setdefault(peer, now if habits.greets else now + habits.heartbeat_seconds)

    def _note_stamp(self, ies: Ies, peer: Peer) -> None:
        stamp = values.number(require(ies, Ie.RECOVERY_TIME_STAMP, 4))
        if values.is_later(stamp, self._stamps.setdefault(peer, stamp)):
            self._stamps[peer] = stamp
            self._remove_all(peer)

    def _establish(self, ies: Ies, peer: Peer, now: float) -> tuple[int, Ies]:
        cp_seid = 0
        try:
            cp_seid = values.read_f_seid(ies)
            session = self._by_cp_seid.get(cp_seid) if self.habits.knows_f_seid else None
            if session is None:
                if len(self.sessions) >= self.limits.sessions:
                    raise Refusal(Cause.NO_RESOURCES, "the session pool is empty")
                session = Session(self._last_seid + 1, cp_seid, peer, self.habits)
            session.typed = find(ies, Ie.PDN_TYPE) is not None or not self.habits.needs_types
            session.apply(ies)
            restoring = values.flags(ies, Ie.SEREQ_FLAGS) & RESTORATION
            created = self._index(session, self.limits.teid if restoring else UNLIMITED.teid)
        except Refusal as refusal:
            return cp_seid, [self._node_id, values.cause(refusal.cause), *refusal.ies]
        self._last_seid = max(self._last_seid, session.seid)
        self.sessions[session.seid] = self._by_cp_seid[cp_seid] = session
        self._meter(session, ies, now)
        return cp_seid, [self._node_id, _ACCEPTED, values.f_seid(session.seid, self._address), *created]

    def _modify(self, session: Session, ies: Ies, now: float) -> Ies:
        before = session.rules.copy()
        try:
            ended = session.apply(ies)
            created = self._index(session) if any(kind in _PDR_CHANGES for kind, _ in ies) else []
        except Unparsable:
            session.restore(before)
            raise
        except Refusal as refusal:
            session.restore({} if self.habits.refusal_stops_session else before)
            self._index(session)
            return [values.cause(refusal.cause), *refusal.ies]
        reports = self._meter(session, ies, now)
        if self.on_modified:
            self.on_modified(session, ended)
        return [_ACCEPTED, *created, *((Ie.USAGE_IN_MODIFICATION, report) for report in reports)]

    def _meter(self, session: Session, ies: Ies, now: float) -> list[bytes]:
        """Bring the session's meters in line with a request that was accepted. Returns the response's reports."""
        if not any(kind in _URR_CHANGES for kind, _ in ies):
            return []
        meters, unix_time, unread = session.meters, self._epoch + now, self.habits.unread
        ies = without(ies, *unread)
        removed, queried, created, updated = (
            {require(fields, Ie.URR_ID): without(fields, *unread) for fields in map(parse, find_all(ies, kind))}
            for kind in (Ie.REMOVE_URR, Ie.QUERY_URR, Ie.CREATE_URR, Ie.UPDATE_URR)
        )
        query_all = values.flags(ies, Ie.SMREQ_FLAGS) & QUERY_ALL_URRS
        reports = [
            meter.report(Trigger.TERMINATION if urr in removed else Trigger.IMMEDIATE, unix_time)
            for urr, meter in meters.items()
            if meter.answers_queries and (query_all or urr in removed or urr in queried)
        ]
        for urr in removed:
            meters.pop(urr, None)
        for urr, fields in created.items():
            if urr in meters:
                meters[urr].create_again(fields, unix_time)
            else:
                meters[urr] = self.habits.meter(urr, fields, self.habits.first_report, unix_time)
            self._follow(session, meters[urr], 0, NEVER, now)
        for urr, changes in updated.items():
            meter, fields = meters[urr], without(session.of_kind(Ie.CREATE_URR)[urr], *unread)
            was_due = meter.next_due()
            self._reports += self._follow(session, meter, meter.update(fields, changes, unix_time), was_due, now)
        return reports

    def _index(self, session: Session, largest_teid: float = UNLIMITED.teid) -> Ies:
        """Enter the session's TEIDs and addresses, over any duplicate. Returns a Created PDR per TEID chosen."""
        teids, addresses, created = [], [], []
        chosen: dict[int | bytes, int] = {}
        for pdr_id, pdr in session.of_kind(Ie.CREATE_PDR).items():
            pdi = parse(require(pdr, Ie.PDI))
            for value in find_all(pdi, Ie.UE_IP_ADDRESS) if session.typed else ():
                addresses += values.read_ue_addresses(value)
            wanted = find(pdi, Ie.F_TEID)
            if wanted is None:
                continue
            teid, _, choose_id, _ = values.read_f_teid(wanted)
            if teid is None:
                self._last_teid += 1
                teid = chosen.setdefault(pdr_id if choose_id is None else choose_id, self._last_teid)
                f_teid = values.f_teid(teid, self._n3)
                session.apply([(Ie.CREATE_PDR, pack(replaced(pdr, [(Ie.PDI, pack(replaced(pdi, [f_teid])))])))])
                created.append((Ie.CREATED_PDR, pack([(Ie.PDR_ID, pdr_id), f_teid])))
            elif teid > largest_teid:
                raise Refusal(Cause.MANDATORY_IE_INCORRECT, "a restored TEID must come from the pool", Ie.F_TEID)
            teids.append(teid)
        self._unindex(session)
        session.teids, session.addresses = tuple(dict.fromkeys(teids)), tuple(dict.fromkeys(addresses))
        self.by_teid.update(dict.fromkeys(teids, session))
        self.by_address.update(dict.fromkeys(addresses, session))
        return created

    def _unindex(self, session: Session) -> None:
        """Whoever holds the entry loses it: deleting the older of two duplicates breaks the newer."""
        for teid in session.teids:
            self.by_teid.pop(teid, None)
        for address in session.addresses:
            self.by_address.pop(address, None)
        session.teids = session.addresses = ()

    def _remove_all(self, peer: Peer) -> None:
        for session in [session for session in self.sessions.values() if session.peer == peer]:
            self._remove(session)

    def _remove(self, session: Session) -> None:
        if self.on_removed:
            self.on_removed(session)
        self._unindex(session)
        del self.sessions[session.seid]
        self._by_cp_seid.pop(session.cp_seid, None)
