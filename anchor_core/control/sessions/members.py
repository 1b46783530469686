"""Which sessions each UE has. A UE gets its row with its first session, and loses it with its last."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import Session


class Members:
    def __init__(self, context: Context) -> None:
        self._ues, self._plan = context.ues, context.plan
        self.of: dict[int, tuple[Session, ...]] = {}  # By row.
        self._kinds: Counter[tuple[str, frozenset[int] | None]] = Counter()  # Sessions, by DNN and permitted anchors.

    def seids(self, rows: np.ndarray) -> list[int]:
        return [session.seid for row in rows.tolist() for session in self.of[row]]

    def attach(self, session: Session) -> None:
        row = self._ues.row.get(session.ue)
        session.row = self._ues.add(session.ue) if row is None else row
        session.permitted = self._plan.permitted(session.ue, session.network)
        self.of[session.row] = (*self.of.get(session.row, ()), session)
        self._count(session, 1)

    def detach(self, session: Session) -> None:
        row, session.row = session.row, -1
        self._count(session, -1)
        self.of[row] = tuple(other for other in self.of[row] if other is not session)
        if self.of[row]:
            self.follow_lead(row)
        else:
            del self.of[row]
            self._ues.remove(row)

    def renew_permits(self) -> list[int]:
        """The policies or the inventory have changed. Returns the sessions that are now permitted other anchors."""
        changed = []
        for row, sessions in self.of.items():
            for session in sessions:
                if (permitted := self._plan.permitted(session.ue, session.network)) != session.permitted:
                    self._count(session, -1)
                    session.permitted = permitted
                    self._count(session, 1)
                    self.follow_lead(row)
                    changed.append(session.seid)
        return changed

    def kinds_that_move(self) -> Iterator[tuple[str, frozenset[int] | None]]:
        return ((dnn, permitted) for dnn, permitted in self._kinds if permitted is None or len(permitted) > 1)

    def lead(self, row: int) -> Session:
        """The session that speaks for a UE with several: the oldest of those that are not idle, and may move."""
        sessions = self.of[row]
        if len(sessions) == 1:
            return sessions[0]
        return min(sessions, key=lambda session: (session.summary.gnb is None, session.is_fixed))

    def follow_lead(self, row: int) -> None:
        """Call it when one of the UE's sessions has changed its anchor, or has gone idle or woken."""
        lead = self.lead(row)
        self._ues.settle(row, lead.anchor, idle=lead.summary.gnb is None, fixed=lead.is_fixed)

    def _count(self, session: Session, more: int) -> None:
        kind = session.network.dnn, session.permitted
        self._kinds[kind] += more
        if not self._kinds[kind]:
            del self._kinds[kind]
