"""What a UPF sends about a session's copy: responses to our requests, and reports of its own."""

from __future__ import annotations

from anchor_core.control.messages import CopyAnswered, CopyReported
from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies, is_prepared
from anchor_core.control.sessions.copies.refused_copies import RefusedCopies, kind_of
from anchor_core.control.sessions.moving.relocation import Relocations
from anchor_core.control.sessions.session import CLOSING, OPENING, QUEUED, Copy, PendingRequest, Session
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.usage.charging import Charging
from anchor_core.control.sessions.usage.reports import Reports
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Ie, Msg, ReportType, Trigger
from anchor_core.pfcp.rules import KINDS
from anchor_core.pfcp.usage import QUOTAS
from anchor_core.pfcp.wire import Ies, Refusal, find, find_all, pack, parse, require, without

_ACCEPTED = pack([values.cause(Cause.ACCEPTED)])
_USAGE = (Ie.USAGE_IN_MODIFICATION, Ie.USAGE_IN_DELETION, Ie.USAGE_IN_REPORT)  # The SMF gets only our own sums.
_ASKED_FOR = Trigger.IMMEDIATE | Trigger.TERMINATION
_HINTS = {
    Cause.INVALID_F_TEID_ALLOCATION: ": it takes no TEID that it did not choose",
    Cause.NO_RESOURCES: ": it is full, or its configuration has no subnet for the UE's DNN and kind of address",
}


class FromUpf:
    def __init__(
        self,
        context: Context,
        table: SessionTable,
        queue: WorkQueue,
        reports: Reports,
        charging: Charging,
        copies: Copies,
        refused: RefusedCopies,
        relocations: Relocations,
    ) -> None:
        self._anchors, self._responses = context.anchors, context.responses
        self._table, self._queue, self._reports, self._charging = table, queue, reports, charging
        self._copies, self._refused_copies, self._relocations = copies, refused, relocations

    # Responses.

    def answered(self, message: CopyAnswered) -> None:
        site, ies, session = message.site, message.ies, self._table.by_seid.get(message.request.our_seid)
        copy = session.copies.get(site) if session else None
        if not session or not copy or not copy.requests or copy.requests[0].sequence != message.request.sequence:
            return
        pending = self._copies.take_request(copy)
        self._queue.wake(session.seid)
        try:
            cause = Cause.SYSTEM_FAILURE if ies is None else values.read_cause(ies)
            if ies is not None and cause == Cause.ACCEPTED:
                self._accepted(session, site, pending, ies)
        except Refusal:
            cause, ies = Cause.SYSTEM_FAILURE, None
        if cause != Cause.ACCEPTED and not self._ran_twice(site, pending, cause):
            self._refused(session, site, pending, cause, ies)
        if session.copies.get(site) is copy and copy.requests:
            self._copies.submit(session, site)

    def _accepted(self, session: Session, site: int, pending: PendingRequest, ies: Ies) -> None:
        if pending.kind == Msg.ESTABLISHMENT:
            self._copies.established(session, site, values.read_f_seid(ies))
        elif len(ies) > 1 and session.usage:  # More than the cause.
            usage = find_all(ies, Ie.USAGE_IN_MODIFICATION) + find_all(ies, Ie.USAGE_IN_DELETION)
            added = self._add_usage(session, site, usage)
            if pending.version == session.version and session.procedures:  # The SMF's own request has caused it.
                triggers = ((urr, values.triggers(report, Ie.USAGE_REPORT_TRIGGER)) for urr, report in added.items())
                asked = tuple((urr, bits & _ASKED_FOR) for urr, bits in triggers if bits & _ASKED_FOR)
                procedure = session.procedures[0]
                procedure.reported += asked
            self._charging.judge(session, added, _follows_response(session, None), passes_triggers=False)

    def _ran_twice(self, site: int, pending: PendingRequest, cause: int) -> bool:
        """A UPF that runs a repeated request again does not find the rules that the first run has removed."""
        if cause != Cause.RULE_FAILURE or self._anchors.profile(site).remembers_responses:
            return False
        return any(ie in KINDS and ie == KINDS[ie].remove for ie, _ in parse(pending.body))

    def _refused(self, session: Session, site: int, pending: PendingRequest, cause: int, ies: Ies | None) -> None:
        anchors, copies, procedure = self._anchors, self._copies, session.procedures[0] if session.procedures else None
        refusal = pack([values.cause(cause), *without(ies or [], Ie.CAUSE, Ie.NODE_ID, Ie.F_SEID, *_USAGE)])
        was_prepared = is_prepared(site, session.copies[site])
        with_cause = f"with {values.cause_text(cause)}"
        if cause == Cause.NO_ASSOCIATION:  # It says nothing about the session, and is asked again when associated.
            anchors.note_cause(site, cause)
            copies.ask_again(session, site, pending)
        elif pending.kind == Msg.DELETION:
            if ies is None:
                anchors.note_refusal(site, "to answer a deletion")
            copies.forget(session, site)
        elif pending.kind == Msg.MODIFICATION:
            anchors.note_refusal(site, f"a modification, {with_cause}" if ies else "to answer a modification")
            copies.mark_broken(session, site)  # Open5GS stops forwarding a session whose modification it refused.
            if cause == Cause.SESSION_NOT_FOUND:
                anchors.note_cause(site, cause)
            elif ies and site == CORE and procedure and procedure.requester and pending.version == session.version:
                if procedure.state is not QUEUED:
                    procedure.refusal = refusal
            else:
                copies.back_off(session, was_prepared)
        elif cause == Cause.INVALID_F_TEID_ALLOCATION and find(parse(pending.body), Ie.SEREQ_FLAGS) is None:
            anchors.note_cause(site, cause)
            copies.forget(session, site)
        else:
            what = f"a session, {with_cause}{_HINTS.get(cause, '')}"
            anchors.note_refusal(site, what if ies else "to answer an establishment")
            copies.forget(session, site)
            if ies is None or site == CORE:  # An edge anchor that refuses is barred, and the session tries another.
                copies.back_off(session, was_prepared)
                self._relocations.note_copy_failed(session, site)
            if procedure and session.state is OPENING and site in (CORE, session.steered_to):
                procedure.refusal = refusal
            if ies is not None and self._refused_copies.refused(session, site):
                self._withdraw_the_like(session, site)

    def _withdraw_the_like(self, refused: Session, site: int) -> None:
        """A plan may have queued thousands of that kind."""
        kind, dnn = kind_of(refused), refused.network.dnn
        holders = [self._table.by_seid[seid] for seid in self._anchors.seids_at(site)]
        if not any(session.network.dnn == dnn and session.copies[site].seid is not None for session in holders):
            self._refused_copies.note_lack(site, dnn)
        for session in holders:
            if session.copies[site].seid is None and kind_of(session) == kind and self._copies.withdraw(session, site):
                self._queue.wake(session.seid)

    # Reports.

    def reported(self, message: CopyReported) -> None:
        session = self._table.by_seid.get(message.report.seid or 0)
        try:
            if session is None:
                raise Refusal(Cause.SESSION_NOT_FOUND, "its session has ended")
            self._pass_on(session, message.site, message.report.ies())
        except Refusal as refusal:
            self._responses.refuse(message.requester, Msg.REPORT, 0, refusal)
            return
        self._queue.wake(session.seid)
        if copy := session.copies.get(message.site):
            self._copies.note_report(message.site, copy)
        self._responses.respond(message.requester, Msg.REPORT, (copy and copy.seid) or 0, _ACCEPTED)

    def _pass_on(self, session: Session, site: int, ies: Ies) -> None:
        """Tell the SMF what a single UPF would have reported."""
        kinds, copy = require(ies, Ie.REPORT_TYPE)[0], session.copies.get(site)
        later, serves = _follows_response(session, copy), site == session.steered_to
        added = self._add_usage(session, site, find_all(ies, Ie.USAGE_IN_REPORT))
        self._charging.judge(session, added, later, passes_triggers=serves)
        if session.state is CLOSING:
            return
        # Once the SMF has asked for the buffering to end, the UE is awake, and a report could only wake it again.
        if kinds & ReportType.DOWNLINK_DATA and copy and session.summary.buffering:
            self._copies.set_paged(copy, True)
            if copy.carrying:  # Otherwise the UE is paged if it comes to be steered there.
                paging = [ie for ie in ies if ie[0] == Ie.DOWNLINK_DATA_REPORT and ie[1]]
                may_end_buffering = any(procedure.state is QUEUED for procedure in session.procedures)
                if paging:
                    self._reports.send(session, ReportType.DOWNLINK_DATA, paging, later or may_end_buffering)
                else:  # An SMF may crash on a report that lacks the IE which its type promises.
                    self._reports.page(session)
        kinds &= ~(ReportType.USAGE | ReportType.DOWNLINK_DATA | (0 if serves else ReportType.INACTIVITY))
        if not find(ies, Ie.ERROR_INDICATION_REPORT):
            kinds &= ~ReportType.ERROR_INDICATION
        if kinds:
            rest = without(ies, Ie.REPORT_TYPE, Ie.DOWNLINK_DATA_REPORT, *_USAGE)
            self._reports.send(session, kinds, rest, later)

    def _add_usage(self, session: Session, site: int, usage: list[bytes]) -> dict[int, Ies]:
        added, copy = self._charging.add(session, site, usage), session.copies.get(site)
        if added and session.state is CLOSING and not session.procedures and session.smf:
            self._charging.note_too_late(session, added)
        if copy and added:
            triggers = {urr: values.triggers(report, Ie.USAGE_REPORT_TRIGGER) for urr, report in added.items()}
            # Any other report may be the repeat of one from before the reading began.
            by_timer = [urr for urr, bits in triggers.items() if bits & Trigger.TIME_THRESHOLD]
            self._copies.note_usage(copy, by_timer, may_have_stopped=any(bits & QUOTAS for bits in triggers.values()))
        return added


def _follows_response(session: Session, copy: Copy | None) -> bool:
    """Whether a report comes of the procedure under way, because its copy has confirmed that, and so must follow it."""
    if not session.procedures or session.procedures[0].state is QUEUED:
        return False
    if copy is None or session.state is OPENING:
        return True
    return copy.version == session.version and all(pending.version != session.version for pending in copy.requests)
