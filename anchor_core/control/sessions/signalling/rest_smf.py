"""The SMF of sessions that are given over REST. It makes the PFCP that a real one would, and the rest is shared.

A request is checked whole before any of it is applied.
"""

from __future__ import annotations

from collections.abc import Container, Sequence

from anchor_core.control.messages import RestSession
from anchor_core.control.owner import Context
from anchor_core.control.sessions.members import Members
from anchor_core.control.sessions.session import CLOSING, Procedure, Session
from anchor_core.control.sessions.signalling.procedures import Procedures
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.errors import Conflict
from anchor_core.pfcp import templates
from anchor_core.pfcp.data_network import DataNetwork
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.rules import SessionSummary

_OWNED_OCTETS = 8  # A session owns all of an IPv4 address, and the /64 of an IPv6 one.


class RestSmf:
    def __init__(
        self, context: Context, table: SessionTable, members: Members, queue: WorkQueue, procedures: Procedures
    ) -> None:
        self._clock, self._options, self._wiring = context.clock, context.options, context.wiring
        self._ues, self._network = context.ues, DataNetwork(context.options.dnn.lower(), "")
        self._table, self._members, self._queue, self._procedures = table, members, queue, procedures

    def provision(self, given: Sequence[RestSession], leaving: Sequence[str]) -> list[int]:
        """Returns the SEIDs of the sessions that it has changed."""
        names = {item.ue for item in given}
        if len(names) < len(given) or not names.isdisjoint(leaving):
            raise Conflict("ue: a UE is named twice in this request")
        staying, new = [], []
        for item in given:
            session = self._session_of(item.ue)
            keys = (item.teid,), (item.address[:_OWNED_OCTETS],)
            if session and (session.summary.teids, session.summary.addresses) == keys:
                staying.append((session, item))
            else:
                new.append(item)
        ending = {name: old for name in (*leaving, *(item.ue for item in new)) if (old := self._session_of(name))}
        self._check(new, ending)
        for session, item in staying:
            self._hand_over(session, item)
        for session in ending.values():
            self._procedures.close(session)
        changed = [*(session.seid for session, _ in staying), *(session.seid for session in ending.values())]
        return changed + [self._establish(item) for item in new]

    def follow_gnb(self, session: Session, cell: int) -> None:
        """The gNB of its cell has another address than the session was given."""
        summary = session.summary
        self._hand_over(
            session, RestSession(session.ue, summary.addresses[0], summary.teids[0], summary.gnb_teid, cell)
        )

    def _check(self, given: Sequence[RestSession], ending: Container[str]) -> None:
        """`given` are new sessions, which may take what the UEs in `ending` give up."""
        ues, most = self._ues, self._options.max_sessions
        taken: dict[int | bytes, str] = {}
        for item in given:
            for field, key in (("teid", item.teid), ("ip", item.address[:_OWNED_OCTETS])):
                holder = self._table.holders.get(key)
                keeps_it = holder and holder.state is not CLOSING and holder.ue not in ending
                rival = holder.ue if holder and keeps_it else taken.get(key)
                if rival is not None:
                    raise Conflict(f"{field}: {item.ue} cannot have the {field} that {rival} has")
                if not (holder and holder.ue == item.ue) and (objection := self._wiring.pools.objection(key)):
                    raise Conflict(f"{field}: {item.ue} cannot have it: {objection}")
                taken[key] = item.ue
        arriving = sum(item.ue not in ues.row for item in given)
        if arriving and len(self._table.by_seid) + arriving > most:
            raise Conflict(f"ues: there would be more than max_sessions = {most:,} sessions")

    def _session_of(self, name: str) -> Session | None:
        row = self._ues.row.get(name)
        session = None if row is None else self._members.lead(row)
        if session and session.smf:
            raise Conflict(f"ue: the session of {name} belongs to the SMF, and only the SMF can change it")
        return session

    def _tunnel(self, item: RestSession) -> bytes:
        return templates.pack_tunnel(item.gnb_teid, self._wiring.gnb_address[item.cell])

    def _establish(self, item: RestSession) -> int:
        """The rules come from a template, so their summary is known without parsing them."""
        rules = templates.plain_session(item.address, item.teid, self._wiring.n3, self._tunnel(item), self._options.dnn)
        teids, gnb = (item.teid,), self._wiring.gnb_address[item.cell]
        summary = SessionSummary(teids, teids, (item.address[:_OWNED_OCTETS],), gnb, gnb_teid=item.gnb_teid)
        session = Session(self._table.new_seid(), item.ue, self._network, rules, summary)
        self._procedures.open(session, [])
        return session.seid

    def _hand_over(self, session: Session, item: RestSession) -> None:
        """It takes the place of any handover that has not begun."""
        self._ues.note_sign_of_life(session.row, self._clock.now)
        self._ues.hand_over(session.row, item.cell, self._clock.now)
        gnb = self._wiring.gnb_address[item.cell]
        moves = gnb != session.summary.gnb or item.gnb_teid != session.summary.gnb_teid
        self._procedures.withdraw_queued(session)
        if moves:
            self._procedures.enqueue(session, Procedure(Msg.MODIFICATION, templates.plain_handover(self._tunnel(item))))
        self._queue.wake(session.seid)
