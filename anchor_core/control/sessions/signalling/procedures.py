"""A session's establishment, modifications and deletion, one at a time, applied to every copy.

The SMF gets the core's verdict. An edge copy that refuses is dropped, and the session falls back to the core.

Every request is answered within `smf_patience_seconds`, since the SMF then forgets it. An establishment that is late is
refused, and leaves nothing. A modification that is late is accepted: it is stored, and a silent copy catches up.
Only a deletion may take longer, while its usage waits in our own queue.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies
from anchor_core.control.sessions.members import Members
from anchor_core.control.sessions.session import (
    ANNOUNCED,
    ANSWERED,
    AT_OTHERS,
    AT_SERVING,
    CLOSED,
    CLOSING,
    OPEN,
    PROCEDURE_LIFE,
    QUEUED,
    SESSION_LIFE,
    Copy,
    Hold,
    Procedure,
    Session,
)
from anchor_core.control.sessions.signalling.admission import Admitted, admit_modification
from anchor_core.control.sessions.signalling.handover_guard import HandoverGuard
from anchor_core.control.sessions.signalling.unlisted_gnbs import UnlistedGnbs
from anchor_core.control.sessions.table import SessionTable, TooEarly, keys_of
from anchor_core.control.sessions.usage.charging import Charging
from anchor_core.control.sessions.usage.reports import Reports
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.rules import summarise, tunnels_of
from anchor_core.pfcp.tunnels import Role
from anchor_core.pfcp.wire import Ies, Refusal, pack, parse

LOG = logging.getLogger(__name__)
_ACCEPTED = pack([values.cause(Cause.ACCEPTED)])
_NOT_FOUND = pack([values.cause(Cause.SESSION_NOT_FOUND)])
_TOO_LATE, _FAILED = (pack([values.cause(cause)]) for cause in (Cause.CONGESTION, Cause.SYSTEM_FAILURE))
_POLL_SECONDS = _STEERING_SECONDS = 0.5
_OTHERS_SHARE = 0.75  # The other copies get this share of the SMF's patience, and the serving copy the rest.
_PLACING_SHARE = 1 / 3  # After this share of the SMF's patience, a new session starts on the core instead.


def _is_bridged(session: Session, handover: Procedure) -> bool:
    """Whether this is the path switch of an N2 handover with an indirect tunnel, which is answered as soon as stored.

    What still goes to the old gNB comes back through that tunnel, whose removal queues behind this procedure. Open5GS
    times that removal from our response, and if it is a few milliseconds late, it breaks the UE's next handover.
    """
    if len(session.summary.uplink_teids) < 2 or any(ie != Ie.UPDATE_FAR for ie, _ in parse(handover.body)):
        return False
    # A tunnel that leads to another gNB is left from a handover that the SMF gave up on.
    ends = (tunnel.far_end for tunnel in tunnels_of(parse(session.rules)) if tunnel.role is Role.INDIRECT_FORWARDING)
    return any(end and end[1] == session.summary.gnb for end in ends)


class Procedures:
    def __init__(
        self,
        context: Context,
        table: SessionTable,
        members: Members,
        queue: WorkQueue,
        reports: Reports,
        charging: Charging,
        copies: Copies,
        guard: HandoverGuard,
    ) -> None:
        self._clock, self._wiring, self._ues = context.clock, context.wiring, context.ues
        self._anchors, self._responses = context.anchors, context.responses
        self._table, self._members, self._queue, self._reports = table, members, queue, reports
        self._charging, self._copies, self._guard = charging, copies, guard
        self._patience, self._node_id = (
            context.options.smf_patience_seconds,
            values.node_id(context.options.pfcp_address),
        )
        self.opening: dict[int, float] = {}  # Unanswered establishments by SEID, with when each came.
        self.late = self.orphans = 0
        self.unlisted_gnbs = UnlistedGnbs(context)

    # A session's beginning and end.

    def open(self, session: Session, changes: Ies) -> None:
        self._table.add(session)
        self._members.attach(session)
        session.placed_by = self._clock.now + _PLACING_SHARE * self._patience
        self._follow_rules(session)
        self._charging.follow(session, changes)
        self._queue.wake(session.seid)

    def awaits_first_anchor(self, session: Session) -> bool:
        """A new session's first packets should not reach the core's edge server, whose connections it would lose."""
        if self._clock.now >= session.placed_by or session.anchor != CORE or CORE not in self._anchors.ready:
            return False
        is_held = session.hold not in (None, Hold.ANCHOR_LOST)  # Before its first copy, a session has that hold.
        is_announced = session.relocation and session.relocation.state is ANNOUNCED
        return session.target != CORE and not is_held and not is_announced

    def close(self, session: Session) -> None:
        """The session is over. Only a deletion at the head of its queue is still answered."""
        if session.state is CLOSING:
            return
        session.state = SESSION_LIFE.step(session.state, CLOSING)
        self.opening.pop(session.seid, None)
        for procedure in session.procedures:
            self._table.release(session, procedure.freed_keys)
        session.procedures = tuple(first for first in session.procedures[:1] if first.kind == Msg.DELETION)
        if not session.procedures:
            self._reports.withdraw_all(session)
        self._members.detach(session)
        self._queue.wake(session.seid)

    def disown(self, session: Session) -> None:
        """Its SMF has forgotten it, so nothing more is answered or reported."""
        self.close(session)
        self._reports.withdraw_all(session)
        session.procedures = ()
        self._queue.wake(session.seid)

    def end_orphan(self, session: Session, evidence: str) -> None:
        if session.state is not CLOSING:
            LOG.warning("ending a session of %s that its SMF has forgotten: %s", session.ue, evidence)
            self.orphans += 1
            if session.procedures and session.procedures[0].kind == Msg.ESTABLISHMENT:
                self._refuse_establishment(session, _FAILED)
            for procedure in session.procedures:  # As a request that came a moment later would be answered.
                if procedure.requester:
                    self._responses.respond(procedure.requester, procedure.kind, 0, _NOT_FOUND)
            self.disown(session)

    def deletion_may_wait(self, session: Session) -> bool:
        """It waits past its deadline while our own queue holds its usage back, since an answer would lose that."""
        procedure, now = session.procedures[0], self._clock.now
        if (procedure.is_overdue or now >= self._others_deadline(procedure)) and self._copies.is_held_back(session):
            procedure.deadline = max(procedure.deadline, now + 1.5 * _POLL_SECONDS)
            procedure.is_overdue = True
        return now < procedure.deadline

    def answer_deletion(self, session: Session, complete: bool) -> None:
        if not complete and session.usage:
            LOG.warning("%s's deletion is answered without a UPF's last usage, which has not come", session.ue)
        self.late += not complete or session.procedures[0].is_overdue
        self._answer(session, _ACCEPTED + self._charging.final_usage(session))

    def remove(self, session: Session) -> None:
        session.state = SESSION_LIFE.step(session.state, CLOSED)
        self._reports.withdraw_all(session)
        self._table.remove(session)
        for successor in session.successors:
            self._queue.wake(successor)

    def abort(self, session: Session) -> None:
        """Answer all its requests without doing any more for them. A deletion is accepted, and the rest are refused."""
        while session.procedures:
            procedure = session.procedures[0]
            if procedure.kind == Msg.DELETION:
                self.close(session)
                self._answer(session, _ACCEPTED)
            elif procedure.kind == Msg.ESTABLISHMENT:
                self._refuse_establishment(session, _FAILED)
            else:
                self._answer(session, _FAILED)
                if procedure.before:
                    self._undo(session, procedure)

    # Requests.

    def enqueue(self, session: Session, procedure: Procedure) -> None:
        session.procedures += (procedure,)
        self.start_clock(session, procedure)
        if procedure.kind == Msg.DELETION:
            self._copies.hasten_for_deletion(session)
        self._queue.wake_for_request(session.seid)

    def start_clock(self, session: Session, procedure: Procedure) -> None:
        if procedure.requester:
            self._responses.promise(procedure.requester)
        if session.smf:  # Even one that nobody waits for, or the SMF's next request would wait behind it.
            procedure.deadline = self._clock.now + self._patience
            if procedure.kind == Msg.ESTABLISHMENT:
                self.opening[session.seid] = self._clock.now

    def withdraw_queued(self, session: Session) -> None:
        session.procedures = tuple(procedure for procedure in session.procedures if procedure.state is not QUEUED)

    def set_smf_seid(self, session: Session, seid: int) -> None:
        self._table.unindex(session)
        session.smf_seid = seid
        self._table.index(session)

    def due_times(self, session: Session) -> Iterator[float]:
        """The times at which one of the session's procedures may stop waiting."""
        for procedure in session.procedures:
            yield from (self._others_deadline(procedure), procedure.deadline, *self._guard.due_times(procedure))
            if procedure.kind == Msg.ESTABLISHMENT:
                yield session.placed_by
            if procedure.is_overdue:
                yield self._clock.now + _POLL_SECONDS

    def begin(self, session: Session) -> None:
        """Start on the next procedure, if its turn has come."""
        while session.procedures and (procedure := session.procedures[0]).state is QUEUED:
            if procedure.kind == Msg.DELETION:
                self.close(session)
                return
            try:
                admitted = admit_modification(self._table, self._wiring, session, procedure.body)
            except Refusal as refusal:
                if isinstance(refusal, TooEarly) and self._clock.now < procedure.deadline:
                    return
                LOG.warning("refused a modification of %s's session: %s", session.ue, refusal)
                self.unlisted_gnbs.note(refusal, session.ue)
                self._answer(session, pack([values.cause(refusal.cause), *refusal.ies]))
                continue
            if admitted.rivals and self._clock.now >= procedure.deadline:
                self.late += 1
                LOG.warning("refused a modification of %s's session, whose TEID or address is not free yet", session.ue)
                self._answer(session, _TOO_LATE)
                continue
            if admitted.rivals:  # It is tried again when they have gone.
                for rival in admitted.rivals:
                    self.end_orphan(rival, "it gives its TEID or address to another")
                    self._table.wake_when_closed(rival, session)
                return
            self._apply(session, procedure, admitted)

    def proceed(self, session: Session) -> bool:
        """Take the current procedure as far as it can go. Returns whether it has been answered."""
        procedure, now = session.procedures[0], self._clock.now
        if procedure.kind == Msg.ESTABLISHMENT:
            return self._proceed_establishment(session, procedure)
        if procedure.state is QUEUED:
            return False
        if procedure.state is AT_OTHERS and not procedure.refusal:
            others = session.copies.copy()
            others.pop(procedure.serving_site, None)
            in_turn = now < self._others_deadline(procedure)
            if in_turn and (self.any_awaited(others) or self._guard.holds(session, procedure, others)):
                return False
            procedure.state = PROCEDURE_LIFE.step(procedure.state, AT_SERVING)
            serving = session.copies.get(procedure.serving_site)
            if serving and serving.sound and serving.version < session.version:
                self._copies.modify(session, procedure.serving_site, procedure.body)
        if not procedure.refusal and self.any_awaited(session.copies):
            if now < procedure.deadline:
                return False
            self.late += 1
            LOG.warning("accepted a modification of %s's session that a UPF has yet to confirm", session.ue)
        self._finish(session, procedure)
        return True

    def refuse_if_late(self, session: Session) -> None:
        """For a session that gets no turn yet, because it waits for another to close."""
        if session.procedures and session.procedures[0].kind == Msg.ESTABLISHMENT:
            self._proceed_establishment(session, session.procedures[0])

    def _others_deadline(self, procedure: Procedure) -> float:
        return procedure.deadline - (1 - _OTHERS_SHARE) * self._patience

    def _apply(self, session: Session, procedure: Procedure, admitted: Admitted) -> None:
        old, procedure.before = session.summary, session.rules if procedure.requester else b""
        session.rules, session.summary, session.choose_ids = admitted.rules, admitted.summary, admitted.choose_ids
        session.version += 1
        session.far_ends += (old.gnb, old.gnb_teid) != (session.summary.gnb, session.summary.gnb_teid)
        procedure.state = PROCEDURE_LIFE.step(procedure.state, AT_OTHERS)
        procedure.serving_site, procedure.reply, procedure.body = session.steered_to, admitted.reply, admitted.body
        procedure.is_handover, quiet = admitted.is_handover, admitted.quiet_body
        if admitted.changes:  # Otherwise only the downlink's far end has changed.
            self._table.claim(session, keys_of(session.summary))
            procedure.freed_keys = tuple(key for key in keys_of(old) if key not in keys_of(session.summary))
            if self._charging.follow(session, admitted.changes):
                self._copies.doubt_limits(session)
            if session.usage:
                procedure.body, quiet = (
                    pack(self._charging.with_queries(session, parse(body))) for body in (admitted.body, quiet)
                )
        self._follow_rules(session)
        if procedure.is_handover:
            self._guard.begin(session, procedure)
            if procedure.requester and _is_bridged(session, procedure):
                self._responses.respond(procedure.requester, procedure.kind, session.smf_seid, _ACCEPTED)
                procedure.requester, procedure.before = None, b""
        for site, copy in list(session.copies.items()):
            if site != procedure.serving_site and copy.sound:
                self._copies.modify(session, site, quiet)

    def _follow_rules(self, session: Session) -> None:
        """Bring the UE into line with the session's new rules."""
        cell = self._wiring.cell_of.get(session.summary.gnb or b"")
        if cell is not None:
            self._ues.hand_over(session.row, cell, self._clock.now)
        self._members.follow_lead(session.row)
        for sibling in self._members.of[session.row]:
            if sibling is not session:
                self._queue.wake(sibling.seid)

    def _proceed_establishment(self, session: Session, procedure: Procedure) -> bool:
        copy, core = session.copies.get(session.steered_to), session.copies.get(CORE)
        if core and core.seid is not None and not procedure.is_at_core:
            # However long the core has taken, the edge anchor's rules get a moment to follow.
            procedure.is_at_core, soon = True, self._clock.now + _STEERING_SECONDS
            session.placed_by = max(session.placed_by, min(soon, self._others_deadline(procedure)))
        if procedure.refusal or not self._anchors.ready:
            self._refuse_establishment(session, procedure.refusal or pack([values.cause(Cause.NO_RESOURCES)]))
        elif copy and copy.seid is not None and not copy.requests and not self._copies.awaits_the_core(session):
            if self.awaits_first_anchor(session):
                return False
            if session.anchor == session.steered_to != CORE and CORE in session.copies:
                self._copies.stop_carrying(session.copies[CORE], unused=True)  # So it need not drain, nor be read.
            ours = values.f_seid(session.seid, self._node_id[1][1:])
            session.state = SESSION_LIFE.step(session.state, OPEN)
            del self.opening[session.seid]
            self._answer(session, pack([self._node_id]) + _ACCEPTED + pack([ours]) + procedure.reply)
        elif self._clock.now >= procedure.deadline:
            self.late += 1
            LOG.warning("refused a session of %s, which no UPF has confirmed in time", session.ue)
            self._refuse_establishment(session, _TOO_LATE)
        else:
            return False
        return True

    def _refuse_establishment(self, session: Session, refusal: bytes) -> None:
        self._reports.withdraw_all(session)
        self._answer(session, pack([self._node_id]) + refusal)
        self.close(session)

    def any_awaited(self, copies: dict[int, Copy]) -> bool:
        """A copy that carries nothing yet is not awaited. It catches up in its own time, and the switches wait."""
        for site, copy in copies.items():
            matters = copy.requests and (copy.carrying or (site == CORE and copy.seid is not None))
            if matters and copy.sound and site in self._anchors.ready:
                return True
        return False

    def _finish(self, session: Session, procedure: Procedure) -> None:
        if procedure.refusal:
            self._undo(session, procedure)
        elif procedure.freed_keys:
            self._table.release(session, procedure.freed_keys)
        if not session.summary.buffering:
            self._copies.end_paging(session)
            if session.reports or session.paging_lost:
                self._reports.withdraw_paging(session)
        accepted = b"" if procedure.refusal else _ACCEPTED + procedure.reply
        self._answer(session, procedure.refusal or accepted + self._charging.usage_asked_for(session, procedure))

    def _undo(self, session: Session, procedure: Procedure) -> None:
        for site, copy in session.copies.items():
            if copy.version == session.version:
                self._copies.mark_broken(session, site)
        refused = session.summary
        session.rules, session.summary = procedure.before, summarise(parse(procedure.before), refused.addresses)
        session.version -= 1
        self._table.release(session, set(keys_of(refused)) - set(keys_of(session.summary)))
        self._follow_rules(session)
        self._charging.drop_removed(session)

    def _answer(self, session: Session, body: bytes) -> None:
        procedure, session.procedures = session.procedures[0], session.procedures[1:]
        procedure.state = PROCEDURE_LIFE.step(procedure.state, ANSWERED)
        if procedure.requester:
            self._responses.respond(procedure.requester, procedure.kind, session.smf_seid, body)
        if session.reports:
            self._reports.release(session)
