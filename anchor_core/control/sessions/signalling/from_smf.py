"""What an SMF sends about its sessions: requests, and responses to our reports."""

from __future__ import annotations

import math
from collections import OrderedDict

from anchor_core.control.messages import ReportAnswered, SessionRequested, SmfGone
from anchor_core.control.owner import Context
from anchor_core.control.sessions.members import Members
from anchor_core.control.sessions.moving.stale_rules import StaleRules
from anchor_core.control.sessions.session import AT_SERVING, CLOSING, OPENING, Procedure, Session
from anchor_core.control.sessions.signalling.admission import admit_establishment
from anchor_core.control.sessions.signalling.orphans import QUESTION, OrphanChecks
from anchor_core.control.sessions.signalling.overload import Overload
from anchor_core.control.sessions.signalling.procedures import Procedures
from anchor_core.control.sessions.table import SessionTable, TooEarly
from anchor_core.control.sessions.usage.charging import Charging
from anchor_core.control.sessions.usage.reports import Reports
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.pfcp import values
from anchor_core.pfcp.data_network import data_network_of
from anchor_core.pfcp.numbers import DROP_BUFFERED, Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Refusal, find, pack, require

_MOST_QUEUED, _MOST_EARLY = 16, 200
# SMFs count their requests up, though the standard does not ask it. So a number dates a request only among near ones.
_SEQUENCE_NUMBERS, _NEARBY_NUMBERS, _REORDER_SECONDS = 1 << 24, 1 << 16, 5.0


class FromSmf:
    def __init__(
        self,
        context: Context,
        table: SessionTable,
        members: Members,
        queue: WorkQueue,
        reports: Reports,
        charging: Charging,
        stale_rules: StaleRules,
        procedures: Procedures,
        overload: Overload,
        orphans: OrphanChecks,
    ) -> None:
        self._clock, self._wiring, self._ues = context.clock, context.wiring, context.ues
        self._responses = context.responses
        self._table, self._members, self._queue, self._reports = table, members, queue, reports
        self._charging, self._stale_rules, self._procedures, self._overload = (
            charging,
            stale_rules,
            procedures,
            overload,
        )
        self._orphans = orphans
        self._patience = context.options.smf_patience_seconds
        self._early: list[tuple[SessionRequested, float]] = []  # Establishments that wait for a TEID, with deadlines.
        self._recent: OrderedDict[int, tuple[int, float]] = OrderedDict()  # By SEID: its request's number, and when.

    def requested(self, message: SessionRequested, deadline: float | None = None) -> None:
        request = message.request
        session = self._table.by_seid.get(request.seid or 0) if request.type != Msg.ESTABLISHMENT else None
        if session and (session.state is CLOSING or session.smf not in (message.smf, *message.at_its_address)):
            session = None
        try:
            if request.type == Msg.ESTABLISHMENT:
                self._establish(message)
            else:
                self._enqueue(session, message)
        except Refusal as refusal:
            deadline = deadline or self._clock.now + self._patience
            if isinstance(refusal, TooEarly) and self._clock.now < deadline and len(self._early) < _MOST_EARLY:
                self._responses.promise(message.requester)
                self._early.append((message, deadline))
                return
            self._procedures.unlisted_gnbs.note(refusal, None)
            seid = session.smf_seid if session else values.seid_for_refusal(request)
            self._responses.refuse(message.requester, request.type, seid, refusal)

    def tick(self) -> None:
        """Try the early establishments again, once TEIDs can be chosen or the first has waited long enough."""
        if self._early and (self._table.may_choose or self._clock.now >= self.next_due()):
            early, self._early = self._early, []
            for message, deadline in early:
                self.requested(message, deadline)

    def next_due(self) -> float:
        return self._early[0][1] if self._early else math.inf

    def report_answered(self, message: ReportAnswered) -> None:
        request, ies, session = message.request, message.ies, self._table.by_seid.get(message.request.our_seid)
        cause = values.flags(ies or [], Ie.CAUSE)
        if session is None:
            return
        if request.body == QUESTION:
            if cause == Cause.SESSION_NOT_FOUND and request.seid == session.smf_seid:
                self._procedures.end_orphan(session, "it answers that it has no such session")
            return
        self._queue.wake(session.seid)
        if ies is not None and cause == Cause.ACCEPTED:
            self._reports.answered(session, request.sequence)
            self._follow_buffering_orders(session, ies)
            return
        self._charging.take_back(
            session, self._reports.failed(session, request.sequence, None if ies is None else cause)
        )
        if cause == Cause.SESSION_NOT_FOUND:  # Open5GS also says that of a PDR that it does not know.
            self._orphans.ask(session)

    def gone(self, message: SmfGone) -> None:
        self._early = [early for early in self._early if early[0].smf != message.smf]
        for session in self._table.by_seid.values():
            if session.smf == message.smf:
                self._procedures.disown(session)

    def _follow_buffering_orders(self, session: Session, response: Ies) -> None:
        """A report's response may say how to go on buffering (TS 29.244, 7.5.9). That becomes a modification."""
        changes = [(Ie.UPDATE_BAR, value) for ie, value in response if ie == Ie.UPDATE_BAR_IN_REPORT]
        if values.flags(response, Ie.SRRSP_FLAGS) & DROP_BUFFERED:
            changes.append((Ie.SMREQ_FLAGS, bytes([DROP_BUFFERED])))
        if changes and session.state is not CLOSING:
            self._procedures.enqueue(session, Procedure(Msg.MODIFICATION, pack(changes)))

    def _establish(self, message: SessionRequested) -> None:
        self._overload.refuse_if_full()
        request, table, ues = message.request.ies(), self._table, self._ues
        require(request, Ie.NODE_ID, 2)
        smf_seid = values.read_f_seid(request)
        require(request, Ie.CREATE_PDR)
        require(request, Ie.CREATE_FAR)
        admitted = admit_establishment(table, self._wiring, message.smf, request)
        summary, supi = admitted.summary, values.read_supi(find(request, Ie.USER_ID) or b"")
        name = supi or values.address_text(min(summary.addresses, key=len))
        rivals = [*filter(None, (*admitted.rivals, table.by_smf_seid(message.smf, smf_seid)))]
        objection = None
        cause = Cause.REJECTED
        if name in ues.row and not self._members.lead(ues.row[name]).smf:
            objection = f"{name} has a session that was given over REST"
        elif any(self._has_overtaken(rival, message.request.sequence) for rival in rivals):
            objection = f"a later request has given {name}'s SEID, TEID or address to another session"
        elif objection := self._stale_rules.objection(summary):
            cause = Cause.NO_RESOURCES
        if objection:
            for teid in set(summary.teids) - table.holders.keys():
                table.free_teid(teid)
            raise Refusal(cause, objection)
        for rival in rivals:
            self._procedures.end_orphan(rival, "it gives its SEID, TEID or address to a new session")
        seid, network = table.new_seid(), data_network_of(admitted.rules, summary.addresses[0])
        session = Session(
            seid, name, network, admitted.rules, summary, OPENING, message.smf, smf_seid, admitted.choose_ids
        )
        self._procedures.open(session, admitted.changes or [])
        procedure = Procedure(Msg.ESTABLISHMENT, b"", message.requester, AT_SERVING, reply=admitted.reply)
        self._procedures.enqueue(session, procedure)
        self._forget_old_establishments()
        self._recent[seid] = message.request.sequence, self._clock.now

    def _has_overtaken(self, rival: Session, sequence: int) -> bool:
        """Whether the SMF asked for `rival` after the request with this number, which it has then given up."""
        self._forget_old_establishments()
        if rival.seid not in self._recent or rival.state is CLOSING:
            return False
        return 0 < (self._recent[rival.seid][0] - sequence) % _SEQUENCE_NUMBERS < _NEARBY_NUMBERS

    def _forget_old_establishments(self) -> None:
        while self._recent and next(iter(self._recent.values()))[1] + _REORDER_SECONDS < self._clock.now:
            self._recent.popitem(last=False)

    def _enqueue(self, session: Session | None, message: SessionRequested) -> None:
        request = message.request
        if session is None:
            raise Refusal(Cause.SESSION_NOT_FOUND, f"there is no session {request.seid}")
        if any(queued.kind == Msg.DELETION for queued in session.procedures):
            raise Refusal(Cause.SESSION_NOT_FOUND, "the session is being deleted")
        if len(session.procedures) >= _MOST_QUEUED:
            raise Refusal(Cause.CONGESTION, f"{_MOST_QUEUED} requests for this session are waiting already")
        ies = request.ies()
        if find(ies, Ie.F_SEID) is not None:
            self._procedures.set_smf_seid(session, values.read_f_seid(ies))
        self._procedures.enqueue(session, Procedure(request.type, request.body, message.requester))
