"""What a UPF sends about a session's copy: responses to our requests, and reports of its own."""

from __future__ import annotations

from anchor_core.control.messages import CopyAnswered, CopyReported
from anchor_core.control.ports import AnchorsPort, ResponsesPort
from anchor_core.control.sessions.charging import Charging
from anchor_core.control.sessions.copies import RESTORING, Copies
from anchor_core.control.sessions.procedures import Procedures
from anchor_core.control.sessions.relocation import Relocations
from anchor_core.control.sessions.reports import Reports
from anchor_core.control.sessions.session import CLOSING, OPENING, Copy, PendingRequest, Session
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Ie, Msg, ReportType
from anchor_core.pfcp.wire import Ies, Refusal, find_all, pack, require, without

_ACCEPTED = pack([values.cause(Cause.ACCEPTED)])


class FromUpf:
    def __init__(
        self,
        *,
        table: SessionTable,
        queue: WorkQueue,
        copies: Copies,
        procedures: Procedures,
        relocations: Relocations,
        charging: Charging,
        reports: Reports,
        anchors: AnchorsPort,
        responses: ResponsesPort,
    ) -> None:
        self._table, self._queue, self._copies, self._procedures = table, queue, copies, procedures
        self._relocations, self._charging, self._reports = relocations, charging, reports
        self._anchors, self._responses = anchors, responses

    def answered(self, message: CopyAnswered) -> None:
        site, ies, session = message.site, message.ies, self._table.by_seid.get(message.request.owner)
        copy = session.copies.get(site) if session else None
        if not session or not copy or not copy.requests or copy.requests[0].sequence != message.request.sequence:
            return
        pending = self._copies.take_request(copy)
        if not self._awaits_other_copy(session, copy):
            self._queue.add_unchanged(session.seid)
        try:
            cause = Cause.SYSTEM_FAILURE if ies is None else values.read_cause(ies)
            if ies is not None and cause == Cause.ACCEPTED:
                self._accepted(session, site, pending, ies)
        except Refusal:
            cause, ies = Cause.SYSTEM_FAILURE, None
        if cause == Cause.NO_ASSOCIATION:
            self._anchors.note_association_lost(site)
        if cause != Cause.ACCEPTED:
            self._refused(session, site, pending, cause, ies)
        if session.copies.get(site) is copy and copy.requests:
            self._queue.add(session.seid)
            self._copies.submit(session, site)

    def reported(self, message: CopyReported) -> None:
        session = self._table.by_seid.get(message.report.seid or 0)
        try:
            if session is None:
                raise Refusal(Cause.SESSION_NOT_FOUND, "its session has ended")
            self._pass_on(session, message.site, message.report.ies())
        except Refusal as refusal:
            self._responses.refuse(message.requester, Msg.REPORT, 0, refusal)
            return
        self._queue.add(session.seid)
        copy = session.copies.get(message.site)
        self._responses.respond(message.requester, Msg.REPORT, (copy and copy.seid) or 0, _ACCEPTED)

    def _pass_on(self, session: Session, site: int, ies: Ies) -> None:
        """Tell the SMF what a single UPF would have reported."""
        kinds = require(ies, Ie.REPORT_TYPE)[0] & ~ReportType.USAGE
        rest, copy = without(ies, Ie.REPORT_TYPE, Ie.USAGE_IN_REPORT), session.copies.get(site)
        if copy is None or not copy.carrying or session.state is CLOSING:
            kinds &= ~ReportType.DOWNLINK_DATA
            rest = without(rest, Ie.DOWNLINK_DATA_REPORT)
        elif kinds & ReportType.DOWNLINK_DATA:
            self._copies.set_paged(copy, session.summary.buffering)
        if site != session.steered_to:
            kinds &= ~ReportType.INACTIVITY
        if usage := self._charging.reported(session, site, find_all(ies, Ie.USAGE_IN_REPORT)):
            kinds |= ReportType.USAGE
        if kinds:
            self._reports.send(session, kinds, rest + usage)

    def _awaits_other_copy(self, session: Session, copy: Copy) -> bool:
        """Whether a change went to two copies at once, and the other's response will give the session its turn."""
        if session.smf or session.relocation or not session.procedures or not copy.sound or len(session.copies) != 2:
            return False
        first, second = session.copies.items()
        site, other = second if first[1] is copy else first
        return bool(other.requests) and other.sound and site in self._anchors.ready

    def _accepted(self, session: Session, site: int, pending: PendingRequest, ies: Ies) -> None:
        if pending.kind == Msg.ESTABLISHMENT:
            self._copies.established(session, site, values.read_f_seid(ies))
        elif len(ies) > 1:  # More than the cause.
            usage = find_all(ies, Ie.USAGE_IN_MODIFICATION) + find_all(ies, Ie.USAGE_IN_DELETION)
            reported = self._charging.carry(session, site, usage)
            if pending.version == session.version and session.procedures:  # The SMF's own request caused it.
                self._procedures.note_reported(session.procedures[0], reported)

    def _refused(self, session: Session, site: int, pending: PendingRequest, cause: int, ies: Ies | None) -> None:
        self._queue.add(session.seid)
        anchors, copies, procedure = self._anchors, self._copies, session.procedures[0] if session.procedures else None
        refusal = pack([values.cause(cause), *without(ies or [], Ie.CAUSE, Ie.NODE_ID, Ie.F_SEID)])
        if pending.kind == Msg.DELETION:
            copies.forget(session, site)
        elif pending.kind == Msg.MODIFICATION:
            anchors.note_refusal(site, f"a modification, with cause {cause}" if ies else "to answer a modification")
            copies.mark_broken(session, site)  # Open5GS stops forwarding a session whose modification it refused.
            is_verdict = ies is not None and cause not in (Cause.SESSION_NOT_FOUND, Cause.NO_ASSOCIATION)
            if is_verdict and site == CORE and procedure and procedure.requester and pending.version == session.version:
                self._procedures.note_refusal(procedure, refusal)
        elif cause == Cause.INVALID_F_TEID_ALLOCATION and not pending.body.endswith(RESTORING):
            anchors.learn_restoration_flag(site)
            copies.forget(session, site)
        else:
            why = ": it takes no TEID that it did not choose" if cause == Cause.INVALID_F_TEID_ALLOCATION else ""
            anchors.note_refusal(site, f"a session, with cause {cause}{why}" if ies else "to answer an establishment")
            copies.forget(session, site)
            copies.back_off(session)
            if procedure and session.state is OPENING:
                self._procedures.note_refusal(procedure, refusal)
            else:
                self._relocations.note_copy_refused(session, site)
