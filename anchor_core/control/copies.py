"""A session's copies on the UPFs: the requests that make, change and delete them, and what comes back."""

from __future__ import annotations

import logging

from anchor_core.control import reports
from anchor_core.control.anchors import READY, Anchor
from anchor_core.control.session import Copy, Order, Session
from anchor_core.control.state import State
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Request
from anchor_core.pfcp.numbers import RESTORATION, Cause, Ie, Msg
from anchor_core.pfcp.rules import for_standby, role_change
from anchor_core.pfcp.wire import Ies, Refusal, find, find_all, pack, parse, without

LOG = logging.getLogger(__name__)
RETRY_SECONDS = 2.0
_REPORT_PATIENCE_SECONDS = 6.0  # Two repeats by a UPF, and less than an SMF waits for its answer.
_MOST_ORDERS = 16  # A copy further behind than this is made afresh.
_RESTORING = pack([(Ie.SEREQ_FLAGS, bytes([RESTORATION]))])


def is_possible(session: Session) -> bool:
    """An establishment needs a PDR, and OAI leaves an idle UE none."""
    return session.facts.gnb is not None or find(parse(session.rules), Ie.CREATE_PDR) is not None


def are_settled(session: Session) -> bool:
    for site, copy in session.copies.items():
        if copy.orders or copy.deleting or (copy.carrying and site != session.steered):
            return False
    return session.steered in session.copies or not is_possible(session)


def awaits_the_core(state: State, session: Session) -> bool:
    """Whether a live core has yet to confirm a session that was steered to it, even one that has had to leave since."""
    core = session.copies.get(CORE)
    return core is not None and core.seid is None and core.carrying and core.sound and state.anchors.core.state == READY


def is_stale(state: State, session: Session, site: int) -> bool:
    """Whether a live UPF may hold the session as it was before the present change, or may be about to."""
    copy = session.copies[site]
    return state.anchors.at[site].state == READY and any(
        order.kind == Msg.DELETION or order.version == session.version for order in copy.orders
    )


def create(state: State, session: Session, site: int, serving: bool = True) -> None:
    anchor = state.anchors.at[site]
    node_id = state.anchors.node_id
    head = [node_id, values.f_seid(session.seid, node_id[1][1:])]
    rules = session.rules if serving or not _has_role(session) else pack(for_standby(parse(session.rules)))
    session.copies[site] = Copy(session.version, serving, carrying=site == session.steered)
    anchor.sessions[session.seid] = None
    _order(state, session, site, Msg.ESTABLISHMENT, pack(head) + rules + (_RESTORING if anchor.restoration else b""))


def modify(state: State, session: Session, site: int, changes: bytes) -> None:
    """Bring the copy at `site` up to the session's version."""
    copy = session.copies[site]
    copy.version = session.version
    if len(copy.orders) >= _MOST_ORDERS:
        spoil(state, session, site)
    else:
        body = changes if copy.serving or not _has_role(session) else pack(for_standby(parse(changes)))
        _order(state, session, site, Msg.MODIFICATION, body, True)


def set_role(state: State, session: Session, serving: bool) -> None:
    session.copies[CORE].serving = serving
    changes = role_change(parse(session.rules), serving) if _has_role(session) else []
    if changes:
        _order(state, session, CORE, Msg.MODIFICATION, pack(changes))


def lower_limits(state: State, session: Session) -> None:
    """Keep the serving copy's volume limits net of what the others have counted."""
    copy, usage = session.copies[session.steered], session.usage
    if usage is None or usage.checked is copy:
        return
    usage.checked = copy
    if not copy.limits and not usage.has_counted_elsewhere(state.anchor_name(session.steered)):
        return
    limits = reports.remaining_limits(state, session)
    if limits is not None and limits != copy.limits and (copy.limits or reports.is_lowered(session, limits)):
        copy.limits = limits
        _order(state, session, session.steered, Msg.MODIFICATION, limits)


def delete(state: State, session: Session, site: int) -> None:
    """It goes once the order on its way is answered: only then do we know that it exists, and by which SEID."""
    copy = session.copies[site]
    copy.deleting, copy.orders, copy.release_at = True, copy.orders[:1], None
    state.anchors.at[site].sessions[session.seid] = None
    _order(state, session, site, Msg.DELETION, b"")


def spoil(state: State, session: Session, site: int) -> None:
    copy = session.copies[site]
    if copy.sound:
        copy.broken, copy.orders = True, copy.orders[:1]
        state.anchors.at[site].sessions[session.seid] = None


def forget_deleted(state: State, session: Session) -> None:
    """A deleted copy is remembered, and keeps its anchor running, while a lost usage report may yet be repeated."""
    for site, copy in session.copies.copy().items():
        if not copy.deleting or copy.orders:
            continue
        if session.usage and session.usage.misses_reports(state.anchor_name(site)):
            if copy.release_at is None:
                copy.release_at = state.now + _REPORT_PATIENCE_SECONDS
                state.agenda.wake_at(copy.release_at, session.seid)
            if state.now < copy.release_at:
                continue
            LOG.warning("a usage report of %s's never came from %s", session.ue, state.anchor_name(site))
        forget(state, session, site)


def forget(state: State, session: Session, site: int) -> None:
    del session.copies[site], state.anchors.at[site].sessions[session.seid]
    if session.usage:
        session.usage.retire(state.anchor_name(site))


def submit(state: State, session: Session, site: int) -> None:
    copy = session.copies[site]
    order = copy.orders[0]
    urgent = order.kind == Msg.MODIFICATION or bool(session.changes) or copy.carrying
    request = Request(order.kind, order.sequence, copy.seid or 0, order.body, session.seid)
    state.anchors.at[site].channel.submit(request, urgent)


def answered(state: State, anchor: Anchor, request: Request, ies: Ies | None) -> None:
    """Take the UPF's response, or None if it never gave one."""
    session = state.sessions.by_seid.get(request.owner)
    copy = session.copies.get(anchor.site) if session else None
    if session is None or copy is None or not copy.orders or copy.orders[0].sequence != request.sequence:
        return
    order, copy.orders = copy.orders[0], copy.orders[1:]
    if not _others_are_changing(state, session, copy):
        state.agenda.nudge(session.seid)
    try:
        cause = Cause.SYSTEM_FAILURE if ies is None else values.read_cause(ies)
        if ies is not None and cause == Cause.ACCEPTED:
            _accepted(state, session, anchor, order, ies)
    except Refusal:
        cause, ies = Cause.SYSTEM_FAILURE, None
    if cause == Cause.NO_ASSOCIATION:
        anchor.associated = False
    if cause != Cause.ACCEPTED:
        _refused(state, session, anchor, order, cause, ies)
    if session.copies.get(anchor.site) is copy and copy.orders:
        state.agenda.wake(session.seid)
        submit(state, session, anchor.site)


def _others_are_changing(state: State, session: Session, copy: Copy) -> bool:
    """Whether a handover given over REST still waits for another copy, whose answer will do for both."""
    if session.smf or session.move or not session.changes or not copy.sound or len(session.copies) != 2:
        return False
    first, second = session.copies.items()
    site, other = second if first[1] is copy else first
    return bool(other.orders) and other.sound and state.anchors.at[site].state == READY


def _accepted(state: State, session: Session, anchor: Anchor, order: Order, ies: Ies) -> None:
    copy = session.copies[anchor.site]
    if order.kind == Msg.ESTABLISHMENT:
        copy.seid = values.read_f_seid(ies)
        anchor.sessions[session.seid] = copy.seid if copy.sound else None
    elif len(ies) > 1:  # More than the cause.
        usage = find_all(ies, Ie.USAGE_IN_MODIFICATION) + find_all(ies, Ie.USAGE_IN_DELETION)
        reports.carry(state, session, anchor.site, usage, order.version == session.version)


def _refused(state: State, session: Session, anchor: Anchor, order: Order, cause: int, ies: Ies | None) -> None:
    state.agenda.wake(session.seid)
    change = session.changes[0] if session.changes else None
    refusal = pack([values.cause(cause), *without(ies or [], Ie.CAUSE, Ie.NODE_ID, Ie.F_SEID)])
    if order.kind == Msg.DELETION:
        forget(state, session, anchor.site)
    elif order.kind == Msg.MODIFICATION:
        state.anchors.refused(anchor, f"a modification, with cause {cause}" if ies else "to answer a modification")
        spoil(state, session, anchor.site)  # Open5GS stops forwarding a session whose modification it refused.
        judged = ies is not None and cause not in (Cause.SESSION_NOT_FOUND, Cause.NO_ASSOCIATION)
        if judged and anchor.site == CORE and change and change.asker and order.version == session.version:
            change.refusal = refusal
    elif cause == Cause.INVALID_F_TEID_ALLOCATION and not order.body.endswith(_RESTORING):
        anchor.restoration = True
        forget(state, session, anchor.site)
    else:
        why = ": it takes no TEID that it did not choose" if cause == Cause.INVALID_F_TEID_ALLOCATION else ""
        state.anchors.refused(anchor, f"a session, with cause {cause}{why}" if ies else "to answer an establishment")
        forget(state, session, anchor.site)
        session.retry_at = state.now + RETRY_SECONDS
        state.agenda.wake_at(session.retry_at, session.seid)
        if change and change.kind == Msg.ESTABLISHMENT:
            change.refusal = refusal
        elif session.move and session.move.destination == anchor.site and session.row >= 0:
            state.ues.target[session.row] = session.anchor


def _order(state: State, session: Session, site: int, kind: int, body: bytes, versioned: bool = False) -> None:
    copy = session.copies[site]
    copy.orders += (Order(kind, state.outbox.sequence(), body, session.version if versioned else -1),)
    if len(copy.orders) == 1:
        submit(state, session, site)


def _has_role(session: Session) -> bool:
    """Whether a standby copy differs at all. A session given over REST never pages, times out or counts."""
    return session.smf is not None
