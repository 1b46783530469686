"""The PFCP endpoint. To the SMF we are one UPF; to each UPF we are the SMF."""

from __future__ import annotations

import logging
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from anchor_core.control import changes, copies, reports
from anchor_core.control.admission import admit
from anchor_core.control.anchors import READY, Anchor
from anchor_core.control.answers import key_of
from anchor_core.control.session import AT_OWNER, Change, Session
from anchor_core.control.state import Smf, State
from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Channel, Request
from anchor_core.pfcp.numbers import EMPU, FTUP, REQUESTS, Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, Refusal, decode, find, pack, require

LOG = logging.getLogger(__name__)
SMF_RATE = 5_000.0
_ACCEPTED = values.cause(Cause.ACCEPTED)
_MOST_QUEUED = 16
_DROP_BUFFERED = 0x01  # In a report's response and in a modification alike.


def receive(state: State, datagram: bytes, peer: Endpoint, only_heartbeats: bool = False) -> None:
    anchor = state.anchors.by_endpoint.get(peer)
    if anchor is None and not _is_smf(peer[0], state.options.smf_peers):
        # A UPF may send its requests from any port.
        anchor = next((other for other in state.anchors.running.values() if other.endpoint[0] == peer[0]), None)
        if anchor is None:
            return
    for message in decode(datagram):
        if message.version != 1:
            if message.type != Msg.VERSION_NOT_SUPPORTED:
                state.outbox.send(Message(Msg.VERSION_NOT_SUPPORTED, message.sequence, None, b"").encode(), peer)
        elif only_heartbeats:
            if message.type == Msg.HEARTBEAT:
                state.outbox.reply(message, peer, [_stamp(state, anchor)])
        else:
            try:
                if anchor:
                    _from_upf(state, anchor, message, peer)
                else:
                    _from_smf(state, message, peer)
            except Refusal as refusal:
                LOG.warning("refused PFCP message %d from %s: %s", message.type, peer[0], refusal)
                if message.type in REQUESTS:
                    _refuse(state, message, peer, refusal, anchor)


def tick(state: State) -> None:
    for anchor in state.anchors.running.values():
        if anchor.state == READY and len(anchor.channel):
            datagrams, abandoned = anchor.channel.due(state.now)
            for datagram in datagrams:
                state.outbox.send(datagram, anchor.endpoint)
            for request in abandoned:
                copies.answered(state, anchor, request, None)
    for address, smf in state.smfs.items():
        datagrams, abandoned = smf.channel.due(state.now)
        for datagram in datagrams:
            state.outbox.send(datagram, (address, state.options.smf_port or smf.port))
        for request in abandoned:
            session = state.sessions.by_seid.get(request.owner)
            if session and not session.closing:
                smf.channel.submit(request, urgent=False)  # Usage is money: keep asking.
            else:
                _report_answered(state, request, [])
    state.answers.tick()


@lru_cache(maxsize=1024)
def _is_smf(address: str, peers: tuple[str, ...]) -> bool:
    return any(ip_address(address.partition("%")[0]) in ip_network(peer) for peer in peers)


def _stamp(state: State, anchor: Anchor | None) -> tuple[int, bytes]:
    return Ie.RECOVERY_TIME_STAMP, values.octets(anchor.our_stamp if anchor else state.stamp, 4)


def _refuse(state: State, request: Message, peer: Endpoint, refusal: Refusal, anchor: Anchor | None) -> None:
    if request.type == Msg.HEARTBEAT:
        state.outbox.reply(request, peer, [_stamp(state, anchor)])  # Its response has no cause.
        return
    ies = [values.cause(refusal.cause), *refusal.ies]
    if request.type <= Msg.ESTABLISHMENT:
        ies.insert(0, state.anchors.node_id)
    if request.type == Msg.ASSOCIATION_SETUP:
        ies.append(_stamp(state, anchor))
    state.outbox.reply(request, peer, ies, _their_seid(state, request, peer))


def _their_seid(state: State, request: Message, peer: Endpoint) -> int | None:
    if request.type < Msg.ESTABLISHMENT:
        return None
    if request.type == Msg.ESTABLISHMENT:
        try:
            return values.read_f_seid(request.ies())
        except Refusal:
            return 0
    session = state.sessions.by_seid.get(request.seid or 0)
    return session.smf_seid if session and session.smf and session.smf[0] == peer[0] and not session.closing else 0


def _from_upf(state: State, anchor: Anchor, message: Message, peer: Endpoint) -> None:
    if message.type not in REQUESTS:
        if message.sequence in anchor.probes:
            state.anchors.answered(anchor, message)
        else:
            ies = message.ies()
            if request := anchor.channel.answered(message):
                anchor.misses = 0
                copies.answered(state, anchor, request, ies)
    elif message.type == Msg.HEARTBEAT:
        state.outbox.reply(message, peer, [_stamp(state, anchor)])
    elif message.type == Msg.ASSOCIATION_SETUP:
        state.outbox.reply(message, peer, [state.anchors.node_id, _ACCEPTED, _stamp(state, anchor)])
        anchor.probe_at = min(anchor.probe_at, state.now)  # It may have restarted.
    elif message.type in (Msg.ASSOCIATION_UPDATE, Msg.NODE_REPORT):
        state.outbox.reply(message, peer, [state.anchors.node_id, _ACCEPTED])
    elif message.type != Msg.REPORT:
        raise Refusal(Cause.NOT_SUPPORTED, "a UPF does not send this")
    elif not state.answers.repeat(key := key_of(message, peer), peer):
        session = state.sessions.by_seid.get(message.seid or 0)
        if session is None:
            raise Refusal(Cause.SESSION_NOT_FOUND, "its session has ended")
        reports.reported(state, session, anchor.site, message.ies())
        state.agenda.wake(session.seid)
        copy = session.copies.get(anchor.site)
        state.answers.keep(key, state.outbox.reply(message, peer, [_ACCEPTED], (copy and copy.seid) or 0))


def _from_smf(state: State, message: Message, peer: Endpoint) -> None:
    smf = state.smfs.get(peer[0])
    if message.type not in REQUESTS:
        ies = message.ies()
        if smf and (request := smf.channel.answered(message)):
            _report_answered(state, request, ies)
    elif message.type == Msg.HEARTBEAT:
        stamp = values.number(require(message.ies(), Ie.RECOVERY_TIME_STAMP, 4)[:4])
        if smf and values.is_later(stamp, smf.stamp):
            _associate(state, peer, stamp)
        state.outbox.reply(message, peer, [_stamp(state, None)])
    elif message.type == Msg.ASSOCIATION_SETUP:
        require(message.ies(), Ie.NODE_ID, 2)
        _associate(state, peer, values.number(require(message.ies(), Ie.RECOVERY_TIME_STAMP, 4)[:4]))
        features = (Ie.UP_FUNCTION_FEATURES, bytes([FTUP, EMPU]))
        state.outbox.reply(message, peer, [state.anchors.node_id, _ACCEPTED, _stamp(state, None), features])
    elif state.answers.repeat(key := key_of(message, peer), peer):
        pass
    elif smf is None:
        raise Refusal(Cause.NO_ASSOCIATION, "the peer has no association")
    elif message.type in (Msg.ASSOCIATION_UPDATE, Msg.ASSOCIATION_RELEASE):
        require(message.ies(), Ie.NODE_ID, 2)
        datagram = state.outbox.reply(message, peer, [state.anchors.node_id, _ACCEPTED])
        if message.type == Msg.ASSOCIATION_RELEASE:
            _dissociate(state, peer[0])
            state.answers.keep(key, datagram)
    elif message.type == Msg.ESTABLISHMENT:
        _establish(state, message, Change(message.type, asker=(peer, message.sequence, key), stage=AT_OWNER), peer)
    elif message.type in (Msg.MODIFICATION, Msg.DELETION):
        _enqueue(state, message, Change(message.type, message.body, (peer, message.sequence, key)), peer)
    else:
        raise Refusal(Cause.NOT_SUPPORTED, "this procedure is not supported")


def _associate(state: State, peer: Endpoint, stamp: int) -> None:
    smf = state.smfs.get(peer[0])
    if smf is None or smf.stamp != stamp:
        _dissociate(state, peer[0])
        smf = state.smfs[peer[0]] = Smf(stamp, peer[1], Channel(SMF_RATE))
        LOG.info("the SMF at %s has associated", peer[0])
    smf.port = peer[1]
    state.outbox.store("smf", peer[0], {"stamp": stamp, "port": peer[1]})


def _dissociate(state: State, address: str) -> None:
    """The SMF has restarted or left, and its sessions end with it."""
    state.answers.forget(address)
    if state.smfs.pop(address, None):
        state.outbox.store("smf", address, None)
        for session in state.sessions.by_seid.values():
            if session.smf and session.smf[0] == address:
                changes.close(state, session)
                session.smf, session.changes, session.reports = None, (), ()
                state.agenda.wake(session.seid)


def _establish(state: State, message: Message, change: Change, peer: Endpoint) -> None:
    request = message.ies()
    require(request, Ie.NODE_ID, 2)
    smf_seid = values.read_f_seid(request)
    require(request, Ie.CREATE_PDR)
    require(request, Ie.CREATE_FAR)
    if len(state.sessions.by_seid) >= state.options.max_sessions:
        raise Refusal(Cause.NO_RESOURCES, f"there are max_sessions = {state.options.max_sessions} sessions already")
    created, rules, facts, change.reply, choose_ids = admit(state, None, request)
    name = values.read_supi(find(request, Ie.USER_ID) or b"") or address_text(min(facts.addresses, key=len))
    if name in state.ues.row and not state.ues.lead(state.ues.row[name]).smf:
        for teid in set(facts.teids) - state.sessions.holders.keys():
            state.sessions.rest(teid)
        raise Refusal(Cause.REJECTED, f"{name} has a session that was given over REST")
    session = Session(state.sessions.new_seid(), name, rules, facts, peer, smf_seid, choose_ids=choose_ids)
    state.sessions.add(session)
    state.ues.attach(session)
    changes.adopt(state, session, created)
    _queue(state, session, change)


def _enqueue(state: State, message: Message, change: Change, peer: Endpoint) -> None:
    session = state.sessions.by_seid.get(message.seid or 0)
    if session is None or session.closing or session.smf is None or session.smf[0] != peer[0]:
        raise Refusal(Cause.SESSION_NOT_FOUND, f"there is no session {message.seid}")
    if any(queued.kind == Msg.DELETION for queued in session.changes):
        raise Refusal(Cause.SESSION_NOT_FOUND, "the session is being deleted")
    if len(session.changes) >= _MOST_QUEUED:
        raise Refusal(Cause.CONGESTION, f"{_MOST_QUEUED} changes of this session are waiting already")
    request = message.ies()
    if find(request, Ie.F_SEID) is not None:
        session.smf_seid = values.read_f_seid(request)
    _queue(state, session, change)


def _queue(state: State, session: Session, change: Change) -> None:
    session.changes += (change,)
    if change.asker:
        state.answers.pending.add(change.asker[2])
    state.agenda.wake(session.seid)


def _report_answered(state: State, request: Request, ies: Ies) -> None:
    session = state.sessions.by_seid.get(request.owner)
    if session is None:
        return
    session.reports = tuple(report for report in session.reports if report[0] != request.sequence)
    state.agenda.wake(session.seid)
    orders = [(Ie.UPDATE_BAR, value) for ie, value in ies if ie == Ie.UPDATE_BAR_IN_REPORT]
    if values.flags(ies, Ie.SRRSP_FLAGS) & _DROP_BUFFERED:
        orders.append((Ie.SMREQ_FLAGS, bytes([_DROP_BUFFERED])))
    if orders and not session.closing:
        _queue(state, session, Change(Msg.MODIFICATION, pack(orders)))


def address_text(address: bytes) -> str:
    return str(IPv4Address(address) if len(address) == 4 else IPv6Address(address + bytes(8)))
