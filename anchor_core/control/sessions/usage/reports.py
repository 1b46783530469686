"""Our Session Report Requests to the SMF, in causal order with our responses, and with no usage lost on the way."""

from __future__ import annotations

import logging

from anchor_core.control.ports import SequencePort, SmfsPort
from anchor_core.control.sessions.session import Report, Session
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Request
from anchor_core.pfcp.numbers import Ie, Msg, ReportType
from anchor_core.pfcp.rules import downlink_pdr
from anchor_core.pfcp.usage import QUOTAS
from anchor_core.pfcp.wire import MAX_BODY, Ies, find_all, pack, parse

LOG = logging.getLogger(__name__)
_MOST_IN_A_MESSAGE = 16  # Open5GS reads no more usage reports than this.
_MOST_UNBILLED = 8


def split_off(usage: list[bytes], room: int = MAX_BODY // 2) -> tuple[list[bytes], list[bytes]]:
    """The usage reports that fit into one message, and the rest."""
    for count, report in enumerate(usage):
        room -= len(report) + 4
        if (room < 0 and count) or count == _MOST_IN_A_MESSAGE:
            return usage[:count], usage[count:]
    return usage, []


def _is_paging(report: Report) -> bool:
    return values.flags(parse(report.body), Ie.REPORT_TYPE) == ReportType.DOWNLINK_DATA


def _ends_a_quota(usage: bytes) -> bool:
    return bool(values.triggers(parse(usage), Ie.USAGE_REPORT_TRIGGER) & QUOTAS)


class Reports:
    def __init__(self, smfs: SmfsPort, sequence: SequencePort) -> None:
        self._smfs, self._sequence = smfs, sequence
        self.given_up = 0

    def send(self, session: Session, kinds: int, ies: Ies, after_response: bool = False) -> None:
        """With `after_response`, it follows the response to the procedure under way, whose effect it reports."""
        if session.smf:
            held = after_response or any(report.held for report in session.reports)
            report = Report(self._sequence.next(), pack([(Ie.REPORT_TYPE, values.octets(kinds, 1)), *ies]), held)
            session.reports += (report,)
            if not held:
                self._submit(session, report)

    def page(self, session: Session) -> bool:
        """Report downlink data in place of a UPF that will not. Returns False if no PDR is for the downlink."""
        pdr = downlink_pdr(parse(session.rules))
        if pdr:
            report = [(Ie.DOWNLINK_DATA_REPORT, pack([(Ie.PDR_ID, pdr)]))]
            self.send(session, ReportType.DOWNLINK_DATA, report, after_response=bool(session.procedures))
        return bool(pdr)

    def send_usage(self, session: Session, usage: list[bytes], after_response: bool = False) -> None:
        """Usage that the SMF never acknowledged goes along, as it was, so that its UR-SEQN shows it to be a repeat."""
        usage, session.unbilled = [*session.unbilled, *usage], ()
        while usage:
            first, usage = split_off(usage)
            self.send(session, ReportType.USAGE, [(Ie.USAGE_IN_REPORT, report) for report in first], after_response)

    def release(self, session: Session) -> None:
        """The response has gone, so the reports that waited for it follow."""
        held = [Report(report.sequence, report.body) for report in session.reports if report.held]
        session.reports = (*(report for report in session.reports if not report.held), *held)
        for report in held:
            self._submit(session, report)

    def resume(self, session: Session) -> None:
        for report in session.reports:
            if not report.held:
                self._submit(session, report)

    def answered(self, session: Session, sequence: int) -> None:
        session.reports = tuple(report for report in session.reports if report.sequence != sequence)

    def failed(self, session: Session, sequence: int, cause: int | None) -> list[bytes]:
        """The report's usage is kept for the next one. Returns what is too much to keep apart.

        `cause` is None if the SMF never answered.
        """
        why = "was never answered" if cause is None else f"was refused with {values.cause_text(cause)}"
        for report in session.reports:
            if report.sequence == sequence:
                self.given_up += 1
                LOG.warning("a report about %s %s; any usage in it is kept for the next", session.ue, why)
                session.paging_lost |= cause is None and _is_paging(report)
                session.unbilled += tuple(find_all(parse(report.body), Ie.USAGE_IN_REPORT))
        self.answered(session, sequence)
        kept = sorted(session.unbilled, key=lambda usage: not _ends_a_quota(usage))[:_MOST_UNBILLED]
        excess = [usage for usage in session.unbilled if usage not in kept]
        session.unbilled = tuple(usage for usage in session.unbilled if usage in kept)
        return excess

    def repeat_what_traffic_awaits(self, session: Session) -> bool:
        """Report again a quota's end, or downlink data, that the SMF has not heard of. Returns whether there is any."""
        paging, quota = session.paging_lost and session.summary.pages, any(map(_ends_a_quota, session.unbilled))
        session.paging_lost = False
        if paging:
            self.page(session)
        if quota:
            self.send_usage(session, [])
        return paging or quota

    def withdraw_paging(self, session: Session) -> None:
        """Buffering has ended. A report of downlink data that came now would wake a UE that is being released."""
        session.paging_lost = False
        for report in session.reports:
            if _is_paging(report):
                self._smfs.withdraw(report.sequence)
                self.answered(session, report.sequence)

    def withdraw_all(self, session: Session) -> list[bytes]:
        """Returns the usage that the SMF has not acknowledged. Open5GS ignores reports while it deletes a session."""
        usage = list(session.unbilled)
        for report in session.reports:
            self._smfs.withdraw(report.sequence)
            usage += find_all(parse(report.body), Ie.USAGE_IN_REPORT)
        session.reports, session.unbilled = (), ()
        return usage

    def _submit(self, session: Session, report: Report) -> None:
        request = Request(Msg.REPORT, report.sequence, session.smf_seid, report.body, session.seid)
        self._smfs.report(session.smf or "", request)
