"""Finds orphans: sessions that their SMF has forgotten, because it gave up on us or dropped them without a word.

The SMF is asked about each session with a report that says nothing. "Session context not found" ends the session.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection

from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import CLOSING, Session
from anchor_core.control.sessions.table import SessionTable
from anchor_core.pfcp.channel import Request
from anchor_core.pfcp.numbers import Ie, Msg, ReportType
from anchor_core.pfcp.wire import pack

# Not an empty usage report: on that, Open5GS asks its charging system for more quota, or ends a prepaid session.
QUESTION = pack([(Ie.REPORT_TYPE, bytes([ReportType.SESSION]))])
_STEP_SECONDS = 0.1


class OrphanChecks:
    def __init__(self, context: Context, table: SessionTable) -> None:
        self._clock, self._smfs, self._sequence = context.clock, context.smfs, context.sequence
        self._table = table
        self._rate, self._delay = context.options.orphan_checks_per_second, context.options.smf_patience_seconds + 1
        self._suspect_smfs: set[str] = set()
        self._waiting: deque[int] = deque()
        self._list_at = self._ask_at = math.inf

    def check_all(self, smfs: Collection[str]) -> None:
        """It begins once the requests that piled up meanwhile, which may be stale, have had their time."""
        if self._rate and smfs:
            self._suspect_smfs.update(smfs)
            self._list_at = min(self._list_at, self._clock.now + self._delay)

    def ask(self, session: Session) -> None:
        if self._rate and session.smf and session.state is not CLOSING:
            request = Request(Msg.REPORT, self._sequence.next(), session.smf_seid, QUESTION, session.seid)
            self._smfs.report(session.smf, request)

    def tick(self) -> None:
        now = self._clock.now
        if now >= self._list_at:
            # The newest first: an attach that the SMF gave up on is the likeliest orphan.
            suspects = (seid for seid, one in reversed(self._table.by_seid.items()) if one.smf in self._suspect_smfs)
            self._waiting = deque(dict.fromkeys([*suspects, *self._waiting]))
            self._suspect_smfs, self._list_at, self._ask_at = set(), math.inf, now
        if now >= self._ask_at:
            count = math.ceil(self._rate * _STEP_SECONDS)
            for _ in range(min(count, len(self._waiting))):
                if session := self._table.by_seid.get(self._waiting.popleft()):
                    self.ask(session)
            self._ask_at = now + count / self._rate if self._waiting else math.inf

    def next_due(self) -> float:
        return min(self._list_at, self._ask_at)
