"""What an SMF sends about its sessions: requests, and responses to our reports."""

from __future__ import annotations

from anchor_core.control.messages import ReportAnswered, SessionRequested, SmfGone
from anchor_core.control.options import ControlOptions
from anchor_core.control.ports import ResponsesPort
from anchor_core.control.sessions.admission import admit
from anchor_core.control.sessions.procedures import Procedures
from anchor_core.control.sessions.reports import Reports
from anchor_core.control.sessions.session import AT_SERVING, CLOSING, OPENING, Procedure, Session
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.ues import Ues
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import Wiring
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import DROP_BUFFERED, Cause, Ie, Msg
from anchor_core.pfcp.wire import Refusal, find, pack, require

_MOST_QUEUED = 16


class FromSmf:
    def __init__(
        self,
        options: ControlOptions,
        wiring: Wiring,
        *,
        table: SessionTable,
        queue: WorkQueue,
        ues: Ues,
        procedures: Procedures,
        reports: Reports,
        responses: ResponsesPort,
    ) -> None:
        self._options, self._wiring, self._table, self._queue, self._ues = options, wiring, table, queue, ues
        self._procedures, self._reports, self._responses = procedures, reports, responses

    def requested(self, message: SessionRequested) -> None:
        request = message.request
        session = self._table.by_seid.get(request.seid or 0) if request.type != Msg.ESTABLISHMENT else None
        if session and (session.state is CLOSING or session.smf != message.requester.peer[0]):
            session = None
        try:
            if request.type == Msg.ESTABLISHMENT:
                self._establish(message)
            else:
                self._enqueue(session, message)
        except Refusal as refusal:
            seid = session.smf_seid if session else values.seid_for_refusal(request)
            self._responses.refuse(message.requester, request.type, seid, refusal)

    def report_answered(self, message: ReportAnswered) -> None:
        request, session = message.request, self._table.by_seid.get(message.request.owner)
        if session is None:
            return
        if message.ies is None and session.state is not CLOSING:
            self._reports.submit(session, request.sequence, request.body, urgent=False)
            return
        self._reports.answered(session, request.sequence)
        self._queue.add(session.seid)
        # The response may say how to go on buffering (TS 29.244, 7.5.9). The copies get that as a modification.
        changes = [(Ie.UPDATE_BAR, value) for ie, value in message.ies or () if ie == Ie.UPDATE_BAR_IN_REPORT]
        if values.flags(message.ies or [], Ie.SRRSP_FLAGS) & DROP_BUFFERED:
            changes.append((Ie.SMREQ_FLAGS, bytes([DROP_BUFFERED])))
        if changes and session.state is not CLOSING:
            self._procedures.enqueue(session, Procedure(Msg.MODIFICATION, pack(changes)))

    def gone(self, message: SmfGone) -> None:
        for session in self._table.by_seid.values():
            if session.smf == message.smf:
                self._reports.drop_all(session)
                self._procedures.disown(session)

    def _establish(self, message: SessionRequested) -> None:
        request, table, ues = message.request.ies(), self._table, self._ues
        require(request, Ie.NODE_ID, 2)
        smf_seid = values.read_f_seid(request)
        require(request, Ie.CREATE_PDR)
        require(request, Ie.CREATE_FAR)
        if len(table.by_seid) >= self._options.max_sessions:
            raise Refusal(Cause.NO_RESOURCES, f"there are max_sessions = {self._options.max_sessions} sessions already")
        changes, rules, summary, reply, choose_ids = admit(table, self._wiring, None, request)
        name = values.read_supi(find(request, Ie.USER_ID) or b"") or values.address_text(
            min(summary.addresses, key=len)
        )
        if name in ues.row and not ues.lead(ues.row[name]).smf:
            for teid in set(summary.teids) - table.holders.keys():
                table.free_teid(teid)
            raise Refusal(Cause.REJECTED, f"{name} has a session that was given over REST")
        smf = message.requester.peer[0]
        session = Session(table.new_seid(), name, rules, summary, OPENING, smf, smf_seid, choose_ids)
        self._procedures.open(session, changes)
        self._procedures.enqueue(session, Procedure(Msg.ESTABLISHMENT, b"", message.requester, AT_SERVING, reply=reply))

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
