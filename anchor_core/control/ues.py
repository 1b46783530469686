"""Per-UE state as columns. A UE's row is reused after it leaves; its serial number is not."""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from anchor_core.control.session import Session
from anchor_core.mobility.tracks import Tracks
from anchor_core.network.wiring import CORE

NOWHERE = -1
UNPINNED = -2
_MOVES_KEPT = 5
_BLANK: dict[str, Any] = {
    "serial": 0,  # 0 marks a free row.
    "cell": NOWHERE,
    "predicted": NOWHERE,
    "previous": NOWHERE,  # The cell before the last handover, while it keeps its rule.
    "handed_over_at": 0.0,
    "anchor": CORE,
    "target": CORE,
    "pin": UNPINNED,
    "idle": False,
    "heard_at": np.nan,  # When its position last came, if ever.
    "octets": 0.0,
    "load": np.nan,  # Mbit/s
}


class Ues:
    serial: np.ndarray
    cell: np.ndarray
    predicted: np.ndarray
    previous: np.ndarray
    handed_over_at: np.ndarray
    anchor: np.ndarray
    target: np.ndarray
    pin: np.ndarray
    idle: np.ndarray
    heard_at: np.ndarray
    octets: np.ndarray
    load: np.ndarray

    def __init__(self) -> None:
        self.row: dict[str, int] = {}
        self.in_order: list[str] = []
        self.sessions: list[tuple[Session, ...]] = []
        self.moves: list[tuple[tuple[int, int, int], ...]] = []  # Slot, from and to.
        self.tracks = Tracks()
        self.last_serial = 0
        self._free: list[int] = []
        for column, blank in _BLANK.items():
            setattr(self, column, np.full(0, blank))

    def __len__(self) -> int:
        return len(self.row)

    def rows(self, chosen: np.ndarray | bool = True) -> np.ndarray:
        return np.flatnonzero((self.serial > 0) & chosen)

    def seids(self, rows: np.ndarray) -> list[int]:
        return [session.seid for row in rows.tolist() for session in self.sessions[row]]

    def attach(self, session: Session) -> None:
        if session.ue not in self.row:
            if not self._free:
                self._grow()
            row = self.row[session.ue] = self._free.pop()
            self.serial[row] = self.last_serial = self.last_serial + 1
            bisect.insort(self.in_order, session.ue)
        session.row = self.row[session.ue]
        self.sessions[session.row] += (session,)

    def detach(self, session: Session) -> None:
        row, session.row = session.row, -1
        self.sessions[row] = tuple(other for other in self.sessions[row] if other is not session)
        if self.sessions[row]:
            self.summarise(row)
            return
        del self.row[session.ue], self.in_order[bisect.bisect_left(self.in_order, session.ue)]
        for column, blank in _BLANK.items():
            getattr(self, column)[row] = blank
        self.moves[row] = ()
        self.tracks.forget(np.array([row]))
        self._free.append(row)

    def hand_over(self, row: int, cell: int, now: float) -> None:
        if cell != (before := self.cell.item(row)):
            self.previous[row], self.cell[row], self.handed_over_at[row] = before, cell, now

    def lead(self, row: int) -> Session:
        """The session that speaks for a UE with several: its oldest that is not idle."""
        sessions = self.sessions[row]
        if len(sessions) == 1:
            return sessions[0]
        return next((session for session in sessions if session.facts.gnb), sessions[0])

    def summarise(self, row: int) -> None:
        lead = self.lead(row)
        self.anchor[row], self.idle[row] = lead.anchor, lead.facts.gnb is None

    def note_move(self, row: int, slot: int, origin: int, destination: int) -> None:
        self.moves[row] = (*self.moves[row], (slot, origin, destination))[-_MOVES_KEPT:]

    def _grow(self) -> None:
        size = len(self.sessions)
        more = max(256, size // 4)
        for column, blank in _BLANK.items():
            setattr(self, column, np.append(getattr(self, column), np.full(more, blank)))
        self.sessions += [()] * more
        self.moves += [()] * more
        self._free = list(range(size + more - 1, size - 1, -1))
