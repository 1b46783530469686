"""A UPF's PFCP side, without a socket. It copies the habits of Open5GS 2.8 that a controller can trip over."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import EMPU, FTUP, REQUESTS, RESTORATION, Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, Refusal, decode, find, find_all, pack, parse, replaced, require
from mininet_topos.upf import usage
from mininet_topos.upf.rules import Session, Tunnel, Unparsable

Peer = tuple[str, int]
Outgoing = list[tuple[bytes, Peer]]

RETRY_SECONDS, RETRIES = 2.5, 3
HEARTBEAT_SECONDS = 10.0
_SHORTEST = 12
_ACCEPTED = values.cause(Cause.ACCEPTED)
_PDR_CHANGES = frozenset({Ie.CREATE_PDR, Ie.UPDATE_PDR, Ie.REMOVE_PDR})


class Limits(NamedTuple):
    """What a controller may not count on. The defaults are generous, and `of_open5gs` gives the real ones."""

    sessions: float = float("inf")
    gnbs: float = float("inf")
    requests: float = float("inf")  # Whose response is still kept.
    teid: float = float("inf")  # The largest that an establishment with the restoration flag may bring.
    response_seconds: float = 18.0
    # Open5GS means to find a session by its CP F-SEID, but hashes uninitialised padding, and may make a second one.
    knows_f_seid: bool = True

    @classmethod
    def of_open5gs(cls, max_ue: int = 1024, max_gtp_peer: int = 64) -> Limits:
        requests = 7.5 * 900 * max_ue / 1024
        return cls(4 * max_ue, max_gtp_peer, requests, 64 * max_ue, response_seconds=7.5, knows_f_seid=False)


UNLIMITED = Limits()


class Overrun(Exception):
    """Requests came faster than `Limits.requests` allows. Open5GS aborts."""


class SessionTable:
    """`sessions` is by our SEID. `by_teid` and `by_address` say which session a packet would reach."""

    def __init__(self, node_address: str, n3_address: str, recovery_time: float, limits: Limits = UNLIMITED) -> None:
        self.sessions: dict[int, Session] = {}
        self.by_teid: dict[int, Session] = {}
        self.by_address: dict[bytes, Session] = {}
        self.on_modified: Callable[[Session, list[Tunnel]], None] | None = None
        self.limits = limits
        self._address, self._n3 = ip_address(node_address).packed, ip_address(n3_address).packed
        self._node_id = values.node_id(node_address)
        self._recovery = (Ie.RECOVERY_TIME_STAMP, values.time_stamp(recovery_time))
        self._by_cp_seid: dict[int, Session] = {}
        self._stamps: dict[Peer, int] = {}
        self._heartbeat_due: dict[Peer, float] = {}  # Its keys are the associated peers.
        self._responses: OrderedDict[tuple[Peer, int], tuple[float, bytes]] = OrderedDict()
        self._unanswered: dict[int, tuple[float, int, bytes, Peer]] = {}
        self._last_seid = self._last_teid = self._last_sequence = 0

    def handle(self, datagram: bytes, peer: Peer, now: float) -> Outgoing:
        if len(datagram) < _SHORTEST:
            return []
        responses = self._responses
        while responses and next(iter(responses.values()))[0] <= now:
            responses.popitem(last=False)
        answers = (self._answer(message, peer, now) for message in decode(datagram))
        return [(answer, peer) for answer in answers if answer]

    def tick(self, now: float) -> Outgoing:
        """Our own heartbeats and retransmissions. A peer that answers no heartbeat loses its association."""
        out = []
        for sequence, (due, left, datagram, peer) in list(self._unanswered.items()):
            if due <= now and left:
                self._unanswered[sequence] = (now + RETRY_SECONDS, left - 1, datagram, peer)
                out.append((datagram, peer))
            elif due <= now:
                del self._unanswered[sequence]
                if datagram[1] == Msg.HEARTBEAT:
                    self._heartbeat_due.pop(peer, None)
        for peer, due in self._heartbeat_due.items():
            if due <= now:
                self._heartbeat_due[peer] = now + HEARTBEAT_SECONDS
                out.append(self._request(Msg.HEARTBEAT, None, [self._recovery], peer, now))
        return out

    def report(self, session: Session, ies: Ies, now: float) -> tuple[bytes, Peer]:
        return self._request(Msg.REPORT, session.cp_seid, ies, session.peer, now)

    def _request(self, kind: int, seid: int | None, ies: Ies, peer: Peer, now: float) -> tuple[bytes, Peer]:
        self._last_sequence = self._last_sequence % 0x7FFFFF + 1
        datagram = Message(kind, self._last_sequence, seid, pack(ies)).encode()
        self._unanswered[self._last_sequence] = (now + RETRY_SECONDS, RETRIES, datagram, peer)
        return datagram, peer

    def _answer(self, message: Message, peer: Peer, now: float) -> bytes | None:
        kind = message.type
        if message.version != 1:
            return Message(Msg.VERSION_NOT_SUPPORTED, message.sequence, None, b"").encode()
        if kind not in REQUESTS:
            self._unanswered.pop(message.sequence, None)
            return None
        if peer not in self._heartbeat_due and kind != Msg.ASSOCIATION_SETUP:
            return None
        kept = self._responses.get((peer, message.sequence))
        if kept:
            return kept[1] if kept[1][1] == kind + 1 else None
        if len(self._responses) >= self.limits.requests:
            raise Overrun(f"more than {self.limits.requests:.0f} requests in {self.limits.response_seconds} s")
        try:
            seid, ies = self._serve(message, message.ies(), peer, now)
        except (Unparsable, Refusal):
            return None
        response = Message(kind + 1, message.sequence, seid, pack(ies)).encode()
        self._responses[peer, message.sequence] = (now + self.limits.response_seconds, response)
        return response

    def _serve(self, message: Message, ies: Ies, peer: Peer, now: float) -> tuple[int | None, Ies]:
        kind = message.type
        if kind == Msg.HEARTBEAT:
            self._note_stamp(ies, peer)
            return None, [self._recovery]
        if kind == Msg.ASSOCIATION_SETUP:
            self._note_stamp(ies, peer)
            self._heartbeat_due[peer] = now + HEARTBEAT_SECONDS
            return None, [self._node_id, _ACCEPTED, self._recovery, (Ie.UP_FUNCTION_FEATURES, bytes([FTUP, EMPU]))]
        if kind == Msg.ESTABLISHMENT:
            return self._establish(ies, peer)
        if kind not in (Msg.MODIFICATION, Msg.DELETION):
            raise Unparsable
        session = self.sessions.get(message.seid or 0)
        if session is None:
            return 0, [values.cause(Cause.SESSION_NOT_FOUND)]
        if kind == Msg.MODIFICATION:
            return session.cp_seid, self._modify(session, ies)
        self._remove(session)
        reports = [usage.report(session, urr, usage.TERMINATED) for urr in session.ids(Ie.CREATE_URR)]
        return session.cp_seid, [_ACCEPTED, *((Ie.USAGE_IN_DELETION, report) for report in reports)]

    def _note_stamp(self, ies: Ies, peer: Peer) -> None:
        stamp = values.number(require(ies, Ie.RECOVERY_TIME_STAMP, 4))
        if values.is_later(stamp, self._stamps.setdefault(peer, stamp)):
            self._stamps[peer] = stamp
            for session in [session for session in self.sessions.values() if session.peer == peer]:
                self._remove(session)

    def _establish(self, ies: Ies, peer: Peer) -> tuple[int, Ies]:
        cp_seid = 0
        try:
            cp_seid = values.read_f_seid(ies)
            session = self._by_cp_seid.get(cp_seid) if self.limits.knows_f_seid else None
            if session is None:
                if len(self.sessions) >= self.limits.sessions:
                    raise Refusal(Cause.NO_RESOURCES, "the session pool is empty")
                session = Session(self._last_seid + 1, cp_seid, peer)
            session.typed = find(ies, Ie.PDN_TYPE) is not None
            session.apply(ies)
            restoring = values.flags(ies, Ie.SEREQ_FLAGS) & RESTORATION
            created = self._index(session, self.limits.teid if restoring else UNLIMITED.teid)
        except Refusal as refusal:
            return cp_seid, [self._node_id, values.cause(refusal.cause), *refusal.ies]
        self._last_seid = max(self._last_seid, session.seid)
        self.sessions[session.seid] = self._by_cp_seid[cp_seid] = session
        return cp_seid, [self._node_id, _ACCEPTED, values.f_seid(session.seid, self._address), *created]

    def _modify(self, session: Session, ies: Ies) -> Ies:
        """A Query URR is accepted and returns nothing, and a refused change stops the session's forwarding."""
        try:
            removed = [require(parse(value), Ie.URR_ID) for value in find_all(ies, Ie.REMOVE_URR)]
            ended = session.apply(ies)
            created = self._index(session) if any(kind in _PDR_CHANGES for kind, _ in ies) else []
        except Refusal as refusal:
            self._unindex(session)
            session.clear()
            return [values.cause(refusal.cause), *refusal.ies]
        usage.reread_thresholds(session)
        if self.on_modified:
            self.on_modified(session, ended)
        reports = [(Ie.USAGE_IN_MODIFICATION, usage.report(session, urr, usage.TERMINATED)) for urr in removed]
        return [_ACCEPTED, *created, *reports]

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

    def _remove(self, session: Session) -> None:
        self._unindex(session)
        del self.sessions[session.seid]
        self._by_cp_seid.pop(session.cp_seid, None)
