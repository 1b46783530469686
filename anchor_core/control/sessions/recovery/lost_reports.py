"""Frees the UEs that a lost report would leave without traffic for good.

A report is sent three times, by a UPF and by us, and N4 may lose all three. For most usage that does no lasting harm.
But a UE that is stopped at its quota, or is idle and waits to be paged, causes no further report. So every session is
looked at in turn, at a small share of `pfcp_rate`.
"""

from __future__ import annotations

import math

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies
from anchor_core.control.sessions.session import OPEN, Session
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.usage.reports import Reports
from anchor_core.control.sessions.work_queue import WorkQueue

ROUND_SECONDS = 20.0
_SHARE, _STEP_SECONDS = 0.1, 0.1
_LOOKS_PER_STEP = 1000


class LostReports:
    def __init__(
        self, context: Context, table: SessionTable, queue: WorkQueue, reports: Reports, copies: Copies
    ) -> None:
        self._clock = context.clock
        self._table, self._queue, self._reports, self._copies = table, queue, reports, copies
        rate = context.options.pfcp_rate
        self._at_once = math.ceil(rate * _SHARE * _STEP_SECONDS)
        self._step_seconds = self._at_once / (rate * _SHARE)
        self._waiting: list[int] = []  # The SEIDs that this round has yet to look at.
        self._round_at = self._step_at = context.clock.now + ROUND_SECONDS

    def tick(self) -> None:
        now, sent = self._clock.now, 0
        if now < self._step_at:
            return
        if not self._waiting:
            self._waiting, self._round_at = list(self._table.by_seid), now + ROUND_SECONDS
        for _ in range(min(len(self._waiting), _LOOKS_PER_STEP)):
            session = self._table.by_seid.get(self._waiting.pop())
            if session and session.smf and session.state is OPEN and not session.procedures:
                sent += self._mend(session)
            if sent == self._at_once:
                break
        self._step_at = max(now + self._step_seconds, -math.inf if self._waiting else self._round_at)

    def next_due(self) -> float:
        return self._step_at

    def _mend(self, session: Session) -> bool:
        """Returns whether anything is sent."""
        if self._reports.repeat_what_traffic_awaits(session):
            self._queue.wake(session.seid)
            return True
        # Nothing shows that a UPF's last report is missing. But to give it the same quota again does no harm.
        usage = session.usage
        if usage and any(urr.volume_quota and not usage.meters[name].used_up for name, urr in usage.urrs.items()):
            return self._copies.doubt_quota(session)
        return False
