"""The commonest change of all, with no procedure and no turn: a session at rest, given over REST, hands over.

No SMF waits for a verdict, and only the serving copy sends packets, so both copies change at once. Any other case takes
the long way, through `procedures.py`. If anything else happens to the session meanwhile, it gets its turns as usual.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from anchor_core.control.options import ControlOptions
from anchor_core.control.sessions.goals import Goals
from anchor_core.control.sessions.procedures import Procedures
from anchor_core.control.sessions.quick_requests import QuickRequests
from anchor_core.control.sessions.reconciler import Reconciler
from anchor_core.control.sessions.session import Session
from anchor_core.pfcp import templates

_MOST_UNDER_WAY = 1000  # Each commit lists them all.


class QuickHandovers:
    def __init__(
        self,
        options: ControlOptions,
        *,
        goals: Goals,
        requests: QuickRequests,
        procedures: Procedures,
        reconciler: Reconciler,
    ) -> None:
        self._most = 0 if options.guard_every_handover else _MOST_UNDER_WAY
        self._goals, self._requests = goals, requests
        self._procedures, self._reconciler = procedures, reconciler
        self._begun: list[Session] = []

    def begin(self, session: Session, gnb_teid: int, gnb: bytes) -> bool:
        """Returns False, with nothing done, if it must take the long way. Else the caller has its rules moved."""
        seid, under_way = session.seid, self._requests.under_way
        if len(under_way) >= self._most or seid in under_way or not self._reconciler.is_at_rest(session):
            return False
        try:
            if not self._goals.stays(session):
                return False
            tunnel = self._procedures.move_far_end(session, gnb_teid, gnb)
            self._requests.send(session, templates.handover_for_copies(tunnel))
            self._begun.append(session)
        except Exception as error:
            self._reconciler.set_aside(session, error)
        return True

    def resume(self, session: Session, sequences: Sequence[int]) -> None:
        """Repeat its requests after a restart."""
        tunnel = templates.pack_tunnel(session.summary.gnb_teid, session.summary.gnb)
        self._requests.send(session, templates.handover_for_copies(tunnel), sequences)

    def take_begun(self, changed: Collection[int]) -> list[Session]:
        """Those that have done nothing else since the last commit. Those that have `changed` are stored whole."""
        begun, self._begun = self._begun, []
        return [session for session in begun if session.seid not in changed]
