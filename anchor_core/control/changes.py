"""A session's establishment and modifications, one at a time, applied to every copy.

The standby copies go first and the copy that owns the downlink last, because it alone sends the end marker, after which
the old gNB delivers nothing more. The SMF gets the core's verdict. An edge copy that refuses is dropped.
"""

from __future__ import annotations

import logging
from operator import attrgetter

from msgspec.structs import replace

from anchor_core.control import copies
from anchor_core.control.admission import admit
from anchor_core.control.anchors import READY
from anchor_core.control.registry import keys_of
from anchor_core.control.session import AT_OWNER, AT_STANDBYS, QUEUED, Change, Copy, Session
from anchor_core.control.state import State
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import QUERY_ALL_URRS, Cause, Ie, Msg
from anchor_core.pfcp.rules import facts_of, without_end_marker
from anchor_core.pfcp.usage import IMMEDIATE, TERMINATION, Usage
from anchor_core.pfcp.wire import Ies, Message, Refusal, find, find_all, pack, parse, require

LOG = logging.getLogger(__name__)
_ACCEPTED = pack([values.cause(Cause.ACCEPTED)])
_CARRYING = attrgetter("carrying")
_PATIENCE_SECONDS = 0.5  # How long a handover waits for a switch.
_MORE_PATIENCE_SECONDS = 1.5  # And how much longer for a copy that no switch points at: three repeats of a request.


def adopt(state: State, session: Session, changes: Ies) -> None:
    """Draw the consequences of the session's new facts for its UE and its meters."""
    cell = state.wiring.cell_of.get(session.facts.gnb or b"")
    if cell is not None:
        state.ues.hand_over(session.row, cell, state.now)
    state.ues.summarise(session.row)
    for sibling in state.ues.sessions[session.row]:
        if sibling is not session:
            state.agenda.wake(sibling.seid)
    if session.usage or find(changes, Ie.CREATE_URR) is not None:
        session.usage = session.usage or Usage()
        session.usage.follow(changes, state.outbox.stamp())


def begin(state: State, session: Session) -> None:
    """Start on the next modification, if its turn has come."""
    while session.changes and session.changes[0].stage == QUEUED and session.changes[0].kind == Msg.MODIFICATION:
        change = session.changes[0]
        try:
            quiet, is_handover = (_apply if session.smf else _retunnel)(state, session, change)
        except Refusal as refusal:
            LOG.warning("refused a modification of %s's session: %s", session.ue, refusal)
            answer(state, session, pack([values.cause(refusal.cause), *refusal.ies]))
            continue
        change.stage, change.owner = AT_STANDBYS, session.steered
        session.version += 1
        if is_handover:
            change.patient_until = state.now + _PATIENCE_SECONDS
            # A UPF may also turn one UE's packet round to another through any copy that it holds, at any time.
            always = state.options.guard_every_handover and session.steered != CORE
            spare = bool(session.copies.keys() - (CORE, change.owner))
            change.strays = always or spare or _finds_no_rule(state, session)
        for site, copy in session.copies.items():
            if site != change.owner and copy.sound:
                copies.modify(state, session, site, quiet)


def _apply(state: State, session: Session, change: Change) -> tuple[bytes, bool]:
    """Take the SMF's change into the session. Returns it as the standbys get it, and whether it is a handover."""
    changes, rules, facts, change.reply, session.choose_ids = admit(state, session, parse(change.body))
    change.body, change.before = pack(changes), session.rules
    session.rules, session.facts = rules, facts
    state.sessions.holders.update(dict.fromkeys(keys_of(facts), session))
    adopt(state, session, changes)
    if find(changes, Ie.UPDATE_URR) is not None:
        for copy in session.copies.values():
            copy.limits = b""
    quiet = without_end_marker(changes)
    return pack(quiet), quiet != changes


def _retunnel(state: State, session: Session, change: Change) -> tuple[bytes, bool]:
    """The same for a session given over REST, of which only the tunnel to the gNB can change."""
    tunnel = change.body
    session.rules, session.facts = session.rules[: -len(tunnel)] + tunnel, replace(session.facts, gnb=tunnel[4:])
    return templates.plain_handover(tunnel, end_marker=False), True


def _finds_no_rule(state: State, session: Session) -> bool:
    """Uplink at a cell with no rule reaches the core, which answers through the old gNB until it is told."""
    switch = state.wiring.cell_switch.get(state.ues.cell.item(session.row))
    ruled = session.steering and switch in session.steering[0] and switch not in session.unconfirmed
    return session.steered != CORE and not (ruled and state.now - session.confirmed_at > _PATIENCE_SECONDS)


def proceed(state: State, session: Session) -> bool:
    """Take the current change as far as it can go. Returns whether it has been answered."""
    change = session.changes[0]
    if change.kind == Msg.ESTABLISHMENT:
        return _established(state, session, change)
    if change.stage == AT_STANDBYS and not change.refusal:
        others = session.copies.copy()
        others.pop(change.owner, None)
        # With no verdict to hear and no packet to wait for, all copies can change at once.
        in_turn = session.smf or change.strays or any(map(_CARRYING, others.values()))
        if in_turn and (_any_awaited(state, others) or _guarding(state, session, change, others)):
            return False
        change.stage = AT_OWNER
        owner = session.copies.get(change.owner)
        if owner and owner.sound and owner.version < session.version:
            request = change.body if session.smf else templates.plain_handover(change.body, end_marker=True)
            copies.modify(state, session, change.owner, request)
    if change.stage == QUEUED or (not change.refusal and _any_awaited(state, session.copies)):
        return False
    if session.smf:
        _finish(state, session, change)
    else:
        answer(state, session, b"")
    return True


def wait_of(state: State, session: Session) -> tuple[object, ...] | None:
    """None, unless the session only waits to finish a handover. A turn that leaves this equal has sent nothing.

    Such a turn need not be stored: another will follow, and a crash before it is like one before the news.
    """
    if not session.changes or session.changes[0].stage != AT_STANDBYS or session.move or session.usage:
        return None
    return session.version, len(session.changes), session.steering, len(session.copies), state.outbox.requests


def are_certain(session: Session) -> bool:
    """Whether the session's rules can no longer be taken back: at most a handover is under way, which the core took."""
    if not session.changes:
        return True
    change, core = session.changes[0], session.copies.get(CORE)
    taken = core is not None and core.sound and not core.orders and core.version == session.version
    return taken and change.patient_until is not None and not change.refusal


def _established(state: State, session: Session, change: Change) -> bool:
    copy = session.copies.get(session.steered)
    if not change.refusal and not any(anchor.state == READY for anchor in state.anchors.running.values()):
        change.refusal = pack([values.cause(Cause.NO_RESOURCES)])
    if change.refusal:
        answer(state, session, pack([state.anchors.node_id]) + change.refusal)
        close(state, session)
    elif copy and copy.seid is not None and not copies.awaits_the_core(state, session):
        node_id = state.anchors.node_id
        ours = values.f_seid(session.seid, node_id[1][1:])
        answer(state, session, pack([node_id]) + _ACCEPTED + pack([ours]) + change.reply)
    else:
        return False
    return True


def _any_awaited(state: State, held: dict[int, Copy]) -> bool:
    """A copy that carries nothing yet catches up in its own time, and the switches wait for it instead."""
    for site, copy in held.items():
        matters = copy.orders and (copy.carrying or (site == CORE and copy.seid is not None))
        if matters and copy.sound and state.anchors.at[site].state == READY:
            return True
    return False


def _guarding(state: State, session: Session, change: Change, others: dict[int, Copy]) -> bool:
    """Hold the end marker back until what other copies sent to the old gNB has arrived."""
    if change.patient_until is None:
        return False
    if change.guard_until is None:
        if not change.strays and not any(map(_CARRYING, others.values())):
            return False
        if session.unconfirmed and state.now < change.patient_until:
            state.agenda.wake_at(change.patient_until, session.seid)
            return True
        stale = [site for site in others if copies.is_stale(state, session, site)]
        if stale and state.now < change.patient_until + _MORE_PATIENCE_SECONDS:
            for site in stale:
                state.anchors.at[site].channel.hasten(session.copies[site].orders[0].sequence)
            state.agenda.wake_at(change.patient_until + _MORE_PATIENCE_SECONDS, session.seid)
            return True
        state.agenda.cancel(change.patient_until, session.seid)
        change.guard_until = state.now + state.options.handover_guard_seconds
        state.agenda.wake_at(change.guard_until, session.seid)
    return state.now < change.guard_until


def _finish(state: State, session: Session, change: Change) -> None:
    before, after = facts_of(parse(change.before), session.facts.addresses), session.facts
    if change.refusal:
        for site, copy in session.copies.items():
            if copy.version == session.version:
                copies.spoil(state, session, site)
        session.rules, session.facts, before, after = change.before, before, after, before
        session.version -= 1
        adopt(state, session, [])
    state.sessions.release(session, set(keys_of(before)) - set(keys_of(after)))
    for copy in session.copies.values():
        copy.paged = copy.paged and after.buffering
    answer(state, session, change.refusal or _ACCEPTED + change.reply + _usage_asked_for(state, session, change))


def _usage_asked_for(state: State, session: Session, change: Change) -> bytes:
    """What we carry counts even where no copy answered a query, as Open5GS does not."""
    if session.usage is None:
        return b""
    changes = parse(change.body)
    asked_for_all = values.flags(changes, Ie.SMREQ_FLAGS) & QUERY_ALL_URRS
    due = {**dict.fromkeys(session.usage.meters if asked_for_all else (), IMMEDIATE), **dict(change.reported)}
    for ie, trigger in ((Ie.QUERY_URR, IMMEDIATE), (Ie.REMOVE_URR, TERMINATION)):
        for fields in find_all(changes, ie):
            due[values.number(require(parse(fields), Ie.URR_ID)[:4])] = trigger
    reference = [(Ie.QUERY_URR_REFERENCE, value) for value in find_all(changes, Ie.QUERY_URR_REFERENCE)]
    usage, stamp = session.usage, state.outbox.stamp()
    known = [(urr, trigger) for urr, trigger in due.items() if urr in usage.meters]
    reports = [(Ie.USAGE_IN_MODIFICATION, usage.report(urr, trigger, stamp, reference)) for urr, trigger in known]
    usage.keep_only(parse(session.rules))
    return pack(reports)


def answer(state: State, session: Session, body: bytes) -> None:
    change, session.changes = session.changes[0], session.changes[1:]
    if change.asker:
        peer, sequence, key = change.asker
        datagram = Message(change.kind + 1, sequence, session.smf_seid, body).encode()
        state.outbox.send(datagram, peer)
        state.answers.keep(key, datagram)


def close(state: State, session: Session) -> None:
    """The session is over. Only a deletion request at the head of its queue is still answered."""
    if session.closing:
        return
    session.closing = True
    for change in session.changes:
        if change.before:
            state.sessions.release(session, set(keys_of(facts_of(parse(change.before)))) - set(keys_of(session.facts)))
    session.changes = tuple(change for change in session.changes[:1] if change.kind == Msg.DELETION)
    state.ues.detach(session)
    state.agenda.wake(session.seid)
