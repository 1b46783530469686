"""A quick handover as a short record, which amends the session's own for as long as it has the higher version.

Its end writes neither of the two. One record lists the handovers that are under way, and it only leaves that list.
That may wait a moment for another write: a restart would merely repeat its requests.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec

from anchor_core.control.clock import Clock
from anchor_core.control.columns import NO_CELL
from anchor_core.control.commit import Outbox
from anchor_core.control.planning.plan import Plan
from anchor_core.control.sessions.session import Session
from anchor_core.control.sessions.sessions import Sessions
from anchor_core.network.wiring import Wiring
from anchor_core.pfcp.rules import SessionSummary
from anchor_core.pfcp.templates import pack_tunnel, with_far_end

_LINGER_SECONDS = 0.2


class HandoverRecords:
    def __init__(self, clock: Clock, outbox: Outbox, wiring: Wiring, sessions: Sessions, plan: Plan) -> None:
        self._clock, self._outbox, self._name, self._plan = clock, outbox, wiring.anchor_name, plan
        self._ues, self._quick, self._requests = sessions.ues, sessions.quick_handovers, sessions.quick_requests
        self._listed: Mapping[int, Sequence[int]] = {}
        self._listed_at = clock.now

    def store(self, begun: Sequence[Session], switches_of: Callable[[Session], list[str]], with_others: bool) -> None:
        """`with_others` if this commit has sessions' own records, which no outdated list may outlast."""
        ues, name = self._ues, self._name
        for session in begun:
            row, summary = session.row, session.summary
            previous = ues.previous.item(row)
            record = (
                session.version,
                session.far_ends,
                summary.gnb_teid,
                summary.gnb,
                switches_of(session),
                name(ues.cell.item(row)),
                None if previous == NO_CELL else name(previous),
                self._plan.heard_at.item(row) <= self._clock.now,  # Whether it has a position feed.
            )
            self._outbox.store("handover", str(session.seid), record)
        is_due = begun or with_others or self._clock.now >= self._listed_at + _LINGER_SECONDS
        if is_due and self._requests.under_way != self._listed:
            self._listed, self._listed_at = self._requests.under_way.copy(), self._clock.now
            self._outbox.store("meta", "handovers", self._listed)

    def resume(self, meta: Mapping[str, Any], restored: Mapping[int, Session]) -> None:
        self._listed = meta.get("handovers", {})
        for seid, sequences in self._listed.items():
            if seid in restored:
                self._quick.resume(restored[seid], sequences)


def amended(record: Sequence[Any], handover: Sequence[Any] | None) -> Sequence[Any]:
    """A session's record as it would have been written after that handover."""
    if handover is None or handover[0] <= record[5]:
        return record
    version, far_ends, gnb_teid, gnb, switches, cell, previous, has_feed = handover
    old = msgspec.convert(record[4], SessionSummary)
    rules = with_far_end(record[3], pack_tunnel(old.gnb_teid, old.gnb), pack_tunnel(gnb_teid, gnb))
    summary = msgspec.structs.replace(old, gnb=gnb, gnb_teid=gnb_teid)
    copies = {name: (copy[0], version, *copy[2:]) for name, copy in record[10].items()}
    at = cell, None, previous, *record[11][3:5], has_feed
    return (*record[:3], rules, summary, version, far_ends, *record[7:9], switches, copies, at, *record[12:])
