"""Our Session Report Requests to the SMF."""

from __future__ import annotations

from anchor_core.control.ports import SequencePort, SmfsPort
from anchor_core.control.sessions.session import Session
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Request
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Ies, pack


class Reports:
    def __init__(self, smfs: SmfsPort, sequence: SequencePort) -> None:
        self._smfs, self._sequence = smfs, sequence

    def send(self, session: Session, kinds: int, ies: Ies) -> None:
        if session.smf and session.smf in self._smfs:
            report = self._sequence.next(), pack([(Ie.REPORT_TYPE, values.octets(kinds, 1)), *ies])
            session.reports += (report,)
            self.submit(session, *report)

    def submit(self, session: Session, sequence: int, body: bytes, urgent: bool = True) -> None:
        assert session.smf is not None
        self._smfs.submit(session.smf, Request(Msg.REPORT, sequence, session.smf_seid, body, session.seid), urgent)

    def answered(self, session: Session, sequence: int) -> None:
        session.reports = tuple(report for report in session.reports if report[0] != sequence)

    def drop_all(self, session: Session) -> None:
        session.reports = ()
