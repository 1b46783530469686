"""A session's establishment, modifications and deletion, one at a time, applied to every copy.

The SMF gets the core's verdict. An edge copy that refuses is dropped, and the session falls back to the core.
"""

from __future__ import annotations

import logging
from operator import attrgetter

from msgspec.structs import replace

from anchor_core.control.clock import Clock
from anchor_core.control.ports import AnchorsPort, ResponsesPort
from anchor_core.control.sessions.admission import admit
from anchor_core.control.sessions.charging import Charging
from anchor_core.control.sessions.copies import Copies
from anchor_core.control.sessions.handover_guard import HandoverGuard
from anchor_core.control.sessions.session import (
    ANSWERED,
    AT_SERVING,
    AT_STANDBYS,
    CLOSED,
    CLOSING,
    OPEN,
    PROCEDURE_LIFE,
    QUEUED,
    SESSION_LIFE,
    Copy,
    Procedure,
    Session,
)
from anchor_core.control.sessions.table import SessionTable, keys_of
from anchor_core.control.sessions.ues import Ues
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.rules import summarise, without_end_marker
from anchor_core.pfcp.wire import Ies, Refusal, find, pack, parse

LOG = logging.getLogger(__name__)
_ACCEPTED = pack([values.cause(Cause.ACCEPTED)])
_CARRYING = attrgetter("carrying")


def rules_are_final(session: Session) -> bool:
    """Whether no refusal can take the rules back: nothing is under way, or only a handover that the core has taken."""
    if not session.procedures:
        return True
    procedure, core = session.procedures[0], session.copies.get(CORE)
    taken = core is not None and core.sound and not core.requests and core.version == session.version
    return taken and procedure.patient_until is not None and not procedure.refusal


class Procedures:
    def __init__(
        self,
        clock: Clock,
        wiring: Wiring,
        pfcp_address: str,
        *,
        table: SessionTable,
        queue: WorkQueue,
        ues: Ues,
        copies: Copies,
        guard: HandoverGuard,
        charging: Charging,
        anchors: AnchorsPort,
        responses: ResponsesPort,
    ) -> None:
        self._clock, self._wiring, self._node_id = clock, wiring, values.node_id(pfcp_address)
        self._table, self._queue, self._ues, self._copies, self._guard = table, queue, ues, copies, guard
        self._charging, self._anchors, self._responses = charging, anchors, responses

    # A session's beginning and end.

    def open(self, session: Session, changes: Ies) -> None:
        self._table.add(session)
        self._ues.attach(session)
        self._follow_rules(session, changes)
        self._queue.add(session.seid)

    def close(self, session: Session) -> None:
        """The session is over. Only a deletion at the head of its queue is still answered."""
        if session.state is CLOSING:
            return
        session.state = SESSION_LIFE.step(session.state, CLOSING)
        for procedure in session.procedures:
            if procedure.before:
                former = set(keys_of(summarise(parse(procedure.before))))
                self._table.release(session, former - set(keys_of(session.summary)))
        session.procedures = tuple(first for first in session.procedures[:1] if first.kind == Msg.DELETION)
        self._ues.detach(session)
        self._queue.add(session.seid)

    def disown(self, session: Session) -> None:
        """Its SMF is gone, so nothing more is answered."""
        self.close(session)
        session.smf, session.procedures = None, ()
        self._queue.add(session.seid)

    def answer_deletion(self, session: Session) -> None:
        self._answer(session, _ACCEPTED + pack(self._charging.final_usage(session)))

    def remove(self, session: Session) -> None:
        session.state = SESSION_LIFE.step(session.state, CLOSED)
        self._table.remove(session)
        for successor in session.successors:
            self._queue.add(successor)

    # Requests.

    def enqueue(self, session: Session, procedure: Procedure, supersedes: bool = False) -> None:
        """With `supersedes`, it takes the place of those that have not begun."""
        kept = session.procedures
        if supersedes and kept:
            kept = tuple(earlier for earlier in kept if earlier.state is not QUEUED)
        session.procedures = (*kept, procedure)
        if procedure.requester:
            self._responses.promise(procedure.requester)
        self._queue.add(session.seid)

    def set_smf_seid(self, session: Session, seid: int) -> None:
        session.smf_seid = seid

    def note_refusal(self, procedure: Procedure, refusal: bytes) -> None:
        procedure.refusal = refusal

    def note_reported(self, procedure: Procedure, reported: tuple[tuple[int, int], ...]) -> None:
        procedure.reported += reported

    def begin(self, session: Session) -> None:
        """Start on the next modification, if its turn has come."""
        while session.procedures and (procedure := session.procedures[0]).state is QUEUED:
            if procedure.kind == Msg.DELETION:
                self.close(session)
                return
            try:
                quiet, is_handover = (self._apply if session.smf else self._retunnel)(session, procedure)
            except Refusal as refusal:
                LOG.warning("refused a modification of %s's session: %s", session.ue, refusal)
                self._answer(session, pack([values.cause(refusal.cause), *refusal.ies]))
                continue
            procedure.state = PROCEDURE_LIFE.step(procedure.state, AT_STANDBYS)
            procedure.serving_site = session.steered_to
            session.version += 1
            if is_handover:
                self._guard.begin(session, procedure)
            for site, copy in session.copies.items():
                if site != procedure.serving_site and copy.sound:
                    self._copies.modify(session, site, quiet)

    def proceed(self, session: Session) -> bool:
        """Take the current procedure as far as it can go. Returns whether it has been answered."""
        procedure = session.procedures[0]
        if procedure.kind == Msg.ESTABLISHMENT:
            return self._proceed_establishment(session, procedure)
        if procedure.state is AT_STANDBYS and not procedure.refusal:
            others = session.copies.copy()
            others.pop(procedure.serving_site, None)
            # With no verdict to pass on and no packet to wait for, all copies can change at once.
            in_turn = session.smf or procedure.needs_guard or any(map(_CARRYING, others.values()))
            if in_turn and (self._any_awaited(others) or self._guard.holds(session, procedure, others)):
                return False
            procedure.state = PROCEDURE_LIFE.step(procedure.state, AT_SERVING)
            serving = session.copies.get(procedure.serving_site)
            if serving and serving.sound and serving.version < session.version:
                body = procedure.body if session.smf else templates.plain_handover(procedure.body, end_marker=True)
                self._copies.modify(session, procedure.serving_site, body)
        if procedure.state is QUEUED or (not procedure.refusal and self._any_awaited(session.copies)):
            return False
        if session.smf:
            self._finish(session, procedure)
        else:
            self._answer(session, b"")
        return True

    def _apply(self, session: Session, procedure: Procedure) -> tuple[bytes, bool]:
        """Take a modification into the session. Returns it as the standbys get it, and whether it is a handover."""
        admitted = admit(self._table, self._wiring, session, parse(procedure.body))
        changes = admitted.changes
        procedure.body, procedure.before, procedure.reply = pack(changes), session.rules, admitted.reply
        session.rules, session.summary, session.choose_ids = admitted.rules, admitted.summary, admitted.choose_ids
        self._table.claim(session, keys_of(session.summary))
        self._follow_rules(session, changes)
        if find(changes, Ie.UPDATE_URR) is not None:
            self._copies.forget_limits(session)
        quiet = without_end_marker(changes)
        return pack(quiet), quiet != changes

    def _retunnel(self, session: Session, procedure: Procedure) -> tuple[bytes, bool]:
        """The same for a session given over REST, of which only the tunnel to the gNB can change."""
        tunnel = procedure.body
        session.rules, session.summary = (
            session.rules[: -len(tunnel)] + tunnel,
            replace(session.summary, gnb=tunnel[4:]),
        )
        return templates.plain_handover(tunnel, end_marker=False), True

    def _follow_rules(self, session: Session, changes: Ies) -> None:
        """Bring the UE and the meters into line with the session's new rules."""
        cell = self._wiring.cell_of.get(session.summary.gnb or b"")
        if cell is not None:
            self._ues.hand_over(session.row, cell, self._clock.now)
        self._ues.follow_lead(session.row)
        for sibling in self._ues.sessions[session.row]:
            if sibling is not session:
                self._queue.add(sibling.seid)
        self._charging.follow(session, changes)

    def _proceed_establishment(self, session: Session, procedure: Procedure) -> bool:
        copy, head = session.copies.get(session.steered_to), pack([self._node_id])
        if not procedure.refusal and not self._anchors.ready:
            procedure.refusal = pack([values.cause(Cause.NO_RESOURCES)])
        if procedure.refusal:
            self._answer(session, head + procedure.refusal)
            self.close(session)
        elif copy and copy.seid is not None and not self._copies.awaits_the_core(session):
            ours = values.f_seid(session.seid, self._node_id[1][1:])
            self._answer(session, head + _ACCEPTED + pack([ours]) + procedure.reply)
            session.state = SESSION_LIFE.step(session.state, OPEN)
        else:
            return False
        return True

    def _any_awaited(self, copies: dict[int, Copy]) -> bool:
        """A copy that carries nothing yet is not awaited. It catches up in its own time, and the switches wait."""
        for site, copy in copies.items():
            matters = copy.requests and (copy.carrying or (site == CORE and copy.seid is not None))
            if matters and copy.sound and site in self._anchors.ready:
                return True
        return False

    def _finish(self, session: Session, procedure: Procedure) -> None:
        before, after = summarise(parse(procedure.before), session.summary.addresses), session.summary
        if procedure.refusal:
            for site, copy in session.copies.items():
                if copy.version == session.version:
                    self._copies.mark_broken(session, site)
            session.rules, session.summary, before, after = procedure.before, before, after, before
            session.version -= 1
            self._follow_rules(session, [])
        self._table.release(session, set(keys_of(before)) - set(keys_of(after)))
        for copy in session.copies.values():
            self._copies.set_paged(copy, copy.paged and after.buffering)
        accepted = b"" if procedure.refusal else _ACCEPTED + procedure.reply
        self._answer(session, procedure.refusal or accepted + self._charging.usage_asked_for(session, procedure))

    def _answer(self, session: Session, body: bytes) -> None:
        procedure, session.procedures = session.procedures[0], session.procedures[1:]
        procedure.state = PROCEDURE_LIFE.step(procedure.state, ANSWERED)
        if procedure.requester:
            self._responses.respond(procedure.requester, procedure.kind, session.smf_seid, body)
