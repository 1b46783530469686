"""After an outage, finds the UEs whose wake, handover or paging fell into it. Only their traffic gives them away.

The evidence is the counters of their rules, and uplink that finds no rule. A session is suspect when it has traffic
that its rules do not explain, and is found out when it still has after an SMF would long have told us.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies
from anchor_core.control.sessions.moving.steering import Steering
from anchor_core.control.sessions.session import OPEN, Session
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.usage.reports import Reports
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network import pipeline
from anchor_core.network.pipeline import Match
from anchor_core.network.wiring import session_key
from anchor_core.pfcp.rules import tunnels_of
from anchor_core.pfcp.tunnels import Role
from anchor_core.pfcp.wire import parse

LOG = logging.getLogger(__name__)
_TIDY_SECONDS = 1.0


class Lost(str, Enum):
    WAKE = "wake"
    HANDOVER = "handover"
    PAGING = "paging"
    GNB = "gnb"  # The inventory has lost the address that its downlink goes to.


class CutOffWatch:
    def __init__(
        self,
        context: Context,
        stored: Mapping[str, Any],
        table: SessionTable,
        queue: WorkQueue,
        reports: Reports,
        copies: Copies,
        steering: Steering,
    ) -> None:
        self._clock, self._outbox, self._wiring = context.clock, context.outbox, context.wiring
        self._table, self._queue, self._reports, self._copies = table, queue, reports, copies
        self._steering = steering
        self._patience = context.options.smf_patience_seconds
        self._suspects: dict[tuple[int, Lost], tuple[int, float]] = {}  # The session's version then, and since when.
        # By SEID, with the session's count of far ends then. A UE has recovered when its downlink gets another.
        self._named = {int(seid): (Lost(lost), far_ends) for seid, (lost, far_ends) in stored.items()}
        self._tidy_at = context.clock.now

    def cut_off(self) -> Iterator[tuple[Session, Lost]]:
        for seid, (lost, far_ends) in self._named.items():
            session = self._table.by_seid.get(seid)
            if session and session.state is OPEN and far_ends == session.far_ends:
                yield session, lost

    def note_gnb_gone(self, session: Session) -> None:
        """It is not stored, since each start finds it again."""
        self._named[session.seid] = Lost.GNB, session.far_ends

    def forget_gone_gnbs(self) -> None:
        self._named = {seid: named for seid, named in self._named.items() if named[0] is not Lost.GNB}

    def forget_recovered(self) -> None:
        if not self._named or self._clock.now < self._tidy_at:
            return
        self._tidy_at = self._clock.now + _TIDY_SECONDS
        for seid in self._named.keys() - {session.seid for session, _ in self.cut_off()}:
            del self._named[seid]
            self._outbox.store("cut_off", str(seid), None)

    def end(self) -> None:
        self._suspects.clear()
        self._queue.review(self._steering.forget_sightings())

    def uplink_unmatched(self, switch: int, teid: int) -> None:
        """The session gets a rule at that switch, which ends the copies to us and counts what follows."""
        session = self._table.holders.get(teid)
        if session and session.smf and session.state is OPEN and self._steering.note_sighting(session, switch):
            self._queue.wake(session.seid)

    def counted(self, switch: int, octets: Mapping[Match, int]) -> None:
        for match in octets:
            session = self._table.holders.get(session_key(match))
            if not session or not session.smf or session.state is not OPEN or session.procedures:
                continue
            lost = self._unexplained(session, switch, match[0] == pipeline.UPLINK)
            if lost is None or session.seid in self._named:
                continue
            version, since = self._suspects.get((session.seid, lost), (None, 0.0))
            if version != session.version:
                self._suspects[session.seid, lost] = session.version, self._clock.now
            elif self._clock.now >= since + self._patience:
                (self._page if lost is Lost.PAGING else self._name)(session, lost)

    def _unexplained(self, session: Session, switch: int, is_uplink: bool) -> Lost | None:
        summary, copy = session.summary, session.copies.get(session.steered_to)
        if not is_uplink:
            # A UPF reports only the first packet that it buffers, and gives that report up after a few tries.
            return Lost.PAGING if summary.buffering and summary.pages and copy and not copy.paged else None
        if summary.gnb is None:
            return Lost.WAKE
        if self._switch_of(summary.gnb) == switch:
            return None
        downlinks = (tunnel.far_end for tunnel in tunnels_of(parse(session.rules)) if tunnel.role is Role.DOWNLINK)
        return None if switch in (self._switch_of(end[1]) for end in downlinks if end) else Lost.HANDOVER

    def _switch_of(self, gnb: bytes) -> int | None:
        return self._wiring.hosts[gnb].switch if gnb in self._wiring.hosts else None

    def _page(self, session: Session, _: Lost) -> None:
        if self._reports.page(session):
            LOG.info("%s has downlink data that its UPF has not reported, so it is paged", session.ue)
            self._copies.set_paged(session.copies[session.steered_to], True)
            self._queue.wake(session.seid)

    def _name(self, session: Session, lost: Lost) -> None:
        LOG.error("%s is cut off: its %s was lost in the outage. /v1/status says what to do", session.ue, lost.value)
        self._named[session.seid] = lost, session.far_ends
        self._outbox.store("cut_off", str(session.seid), self._named[session.seid])
