"""The commonest change of all, with no procedure and no turn: a session at rest, given over REST, hands over.

No SMF waits for a verdict, and only the serving copy sends packets, so both copies change at once. Any other case takes
the long way, through `procedures.py`. If anything else happens to the session meanwhile, it gets its turns as usual.
These requests are then like those of a modification that was accepted before its copies had confirmed it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from anchor_core.control.options import ControlOptions
from anchor_core.control.sessions.copies import Copies
from anchor_core.control.sessions.goals import Goals
from anchor_core.control.sessions.procedures import Procedures
from anchor_core.control.sessions.reconciler import Reconciler
from anchor_core.control.sessions.session import Session
from anchor_core.control.sessions.table import SessionTable
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import templates
from anchor_core.pfcp.channel import Request

_MOST_UNDER_WAY = 1000  # Each commit lists them all.


class QuickHandovers:
    def __init__(
        self,
        options: ControlOptions,
        *,
        table: SessionTable,
        goals: Goals,
        copies: Copies,
        procedures: Procedures,
        reconciler: Reconciler,
    ) -> None:
        self._most = 0 if options.guard_every_handover else _MOST_UNDER_WAY
        self._by_seid, self._goals, self._copies = table.by_seid, goals, copies
        self._procedures, self._reconciler = procedures, reconciler
        self.under_way: dict[int, Sequence[int]] = {}  # By SEID: the numbers of its requests to the core and the edge.
        self._begun: list[Session] = []

    def begin(self, session: Session, gnb_teid: int, gnb: bytes) -> bool:
        """Returns False, with nothing done, if it must take the long way. Else the caller has its rules moved."""
        seid, under_way = session.seid, self.under_way
        if len(under_way) >= self._most or seid in under_way or not self._reconciler.is_at_rest(session):
            return False
        try:
            if not self._goals.stays(session):
                return False
            self._send(session, self._procedures.move_far_end(session, gnb_teid, gnb))
            self._begun.append(session)
        except Exception as error:
            self._reconciler.set_aside(session, error)
        return True

    def resume(self, session: Session, sequences: Sequence[int]) -> None:
        """Repeat its requests after a restart."""
        self._send(session, templates.pack_tunnel(session.summary.gnb_teid, session.summary.gnb), sequences)

    def _send(self, session: Session, tunnel: bytes, sequences: Sequence[int] = ()) -> None:
        bodies = templates.handover_for_copies(tunnel)
        self.under_way[session.seid] = self._copies.modify_both(session, bodies, sequences)

    def confirm(self, site: int, request: Request) -> bool:
        """A UPF has accepted a request. Returns whether that was one of these, and has been dealt with."""
        session = self._by_seid[request.owner] if request.sequence in self.under_way.get(request.owner, ()) else None
        if session is None or not self._reconciler.is_at_rest(session):
            return False
        core, serving = session.copies.get(CORE), session.copies.get(session.steered_to)
        if not (core and serving):
            return False
        copy, other = (core, serving) if site == CORE else (serving, core)
        self._copies.take_request(copy)
        if not other.requests:
            del self.under_way[request.owner]
        return True

    def take_begun(self, changed: Collection[int]) -> list[Session]:
        """Those that have done nothing else since the last commit. Sessions that have `changed` go on the long way."""
        for seid in self.under_way.keys() & changed:
            del self.under_way[seid]
            if (session := self._by_seid.get(seid)) and any(copy.requests for copy in session.copies.values()):
                self._reconciler.expect_work((seid,))
        begun, self._begun = self._begun, []
        return [session for session in begun if session.seid not in changed]
