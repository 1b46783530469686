"""Which sessions each UE has. A UE gets its row with its first session, and loses it with its last."""

from __future__ import annotations

import numpy as np

from anchor_core.control.sessions.session import Session
from anchor_core.control.ues import Ues


class Members:
    def __init__(self, ues: Ues) -> None:
        self._ues = ues
        self.of: dict[int, tuple[Session, ...]] = {}  # By row.

    def seids(self, rows: np.ndarray) -> list[int]:
        return [session.seid for row in rows.tolist() for session in self.of[row]]

    def attach(self, session: Session) -> None:
        row = self._ues.row.get(session.ue)
        session.row = self._ues.add(session.ue) if row is None else row
        self.of[session.row] = (*self.of.get(session.row, ()), session)

    def detach(self, session: Session) -> None:
        row, session.row = session.row, -1
        self.of[row] = tuple(other for other in self.of[row] if other is not session)
        if self.of[row]:
            self.follow_lead(row)
        else:
            del self.of[row]
            self._ues.remove(row)

    def lead(self, row: int) -> Session:
        """The session that speaks for a UE with several: its oldest that is not idle."""
        sessions = self.of[row]
        if len(sessions) == 1:
            return sessions[0]
        return next((session for session in sessions if session.summary.gnb), sessions[0])

    def follow_lead(self, row: int) -> None:
        """Call it when one of the UE's sessions has changed its anchor, or has gone idle or woken."""
        lead = self.lead(row)
        self._ues.settle(row, lead.anchor, idle=lead.summary.gnb is None)
