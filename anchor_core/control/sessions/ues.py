"""Where each UE is: its cell, its confirmed anchor and its sessions. What is wanted for it is in `planning/plan.py`."""

from __future__ import annotations

import bisect
import math
from collections import Counter
from typing import ClassVar

import numpy as np

from anchor_core.control.columns import NO_CELL, Columns
from anchor_core.control.ports import PlanPort
from anchor_core.control.sessions.session import RelocationState, Session
from anchor_core.network.wiring import CORE

_MOVES_KEPT = 5
_MOST_INSERTED = 1000
_STEP = {state: column for column, state in enumerate(RelocationState, 2)}


class Ues(Columns):
    BLANK: ClassVar = {
        "serial": 0,
        "cell": NO_CELL,
        "previous": NO_CELL,
        "handed_over_at": 0.0,
        "anchor": CORE,
        "idle": False,
    }
    serial: np.ndarray  # Unlike its row, a UE's serial number is never used again. 0 marks a free row.
    cell: np.ndarray
    previous: np.ndarray  # The cell before the last handover, for as long as that keeps its rule.
    handed_over_at: np.ndarray
    anchor: np.ndarray
    idle: np.ndarray

    def __init__(self, plan: PlanPort) -> None:
        super().__init__()
        self._plan = plan
        self.row: dict[str, int] = {}  # By name.
        self._sorted: list[str] = []
        self._unsorted: list[str] = []
        self.sessions: list[tuple[Session, ...]] = []
        self.moves: list[tuple[tuple[int, int, int], ...]] = []  # The slot, origin and destination of the last few.
        # Each UE's last move: its origin, its destination, and when it entered each state, or NaN. Floats in one
        # array, because objects for each UE would take several times the memory.
        self._last_move = np.empty((0, 2 + len(_STEP)))
        self.on_anchor: Counter[int] = Counter()  # How many each has.
        self.relocated = 0  # Confirmed moves off an edge anchor.
        self.last_serial = 0
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self.row)

    @property
    def in_order(self) -> list[str]:
        """The names. Many new ones, as at a restart, are sorted in together."""
        if len(self._unsorted) > _MOST_INSERTED:
            self._sorted = sorted(self._sorted + self._unsorted)
        else:
            for name in self._unsorted:
                bisect.insort(self._sorted, name)
        self._unsorted.clear()
        return self._sorted

    def rows(self, chosen: np.ndarray | bool = True) -> np.ndarray:
        """The rows that are in use, and for which `chosen` is true."""
        return np.flatnonzero((self.serial > 0) & chosen)

    def seids(self, rows: np.ndarray) -> list[int]:
        return [session.seid for row in rows.tolist() for session in self.sessions[row]]

    def attach(self, session: Session) -> None:
        if session.ue not in self.row:
            if not self._free:
                self._grow()
            row = self.row[session.ue] = self._free.pop()
            self.serial[row] = self.last_serial = self.last_serial + 1
            self._unsorted.append(session.ue)
            self.on_anchor[CORE] += 1
        session.row = self.row[session.ue]
        self.sessions[session.row] += (session,)

    def detach(self, session: Session) -> None:
        row, session.row = session.row, -1
        self.sessions[row] = tuple(other for other in self.sessions[row] if other is not session)
        if self.sessions[row]:
            self.follow_lead(row)
            return
        del self.row[session.ue], self.in_order[bisect.bisect_left(self.in_order, session.ue)]
        self.on_anchor[self.anchor.item(row)] -= 1
        self.clear_row(row)
        self._plan.clear_row(row)
        self.moves[row], self._last_move[row, 0] = (), np.nan
        self._free.append(row)

    def restore_row(self, row: int, cell: int, previous: int, now: float) -> None:
        self.cell[row], self.previous[row], self.handed_over_at[row] = cell, previous, now
        self.follow_lead(row)

    def hand_over(self, row: int, cell: int, now: float) -> None:
        if cell != (before := self.cell.item(row)):
            self.previous[row], self.cell[row], self.handed_over_at[row] = before, cell, now
        if cell != before or self.idle.item(row):
            self._plan.note_new_cell(row)

    def forget_previous_cells(self, handed_over_before: float) -> np.ndarray:
        """Returns what each row has forgotten, or NO_CELL."""
        due = self.handed_over_at < handed_over_before
        forgotten = np.where(due, self.previous, NO_CELL)
        self.previous[due] = NO_CELL
        return forgotten

    def lead(self, row: int) -> Session:
        """The session that speaks for a UE with several: its oldest that is not idle."""
        sessions = self.sessions[row]
        if len(sessions) == 1:
            return sessions[0]
        return next((session for session in sessions if session.summary.gnb), sessions[0])

    def follow_lead(self, row: int) -> None:
        """Call it when one of the UE's sessions has changed its anchor, or has gone idle or woken."""
        lead = self.lead(row)
        self.on_anchor[self.anchor.item(row)] -= 1
        self.on_anchor[lead.anchor] += 1
        self.anchor[row], self.idle[row] = lead.anchor, lead.summary.gnb is None

    def note_move(self, row: int, slot: int, origin: int, destination: int) -> None:
        self.moves[row] = (*self.moves[row], (slot, origin, destination))[-_MOVES_KEPT:]
        self.relocated += origin != CORE

    def begin_timing(self, row: int, origin: int, destination: int) -> None:
        times = self._last_move
        times[row] = np.nan
        times[row, 0], times[row, 1] = origin, destination

    def time_step(self, row: int, state: RelocationState, now: float) -> None:
        self._last_move[row, _STEP[state]] = now

    def last_move(self, row: int) -> tuple[int, int, dict[RelocationState, float]] | None:
        """Its origin, its destination, and when it entered each state. None if none has begun since the start."""
        move = self._last_move[row].tolist()
        if math.isnan(move[0]):
            return None
        return int(move[0]), int(move[1]), {state: move[at] for state, at in _STEP.items() if not math.isnan(move[at])}

    def _grow(self) -> None:
        size = len(self.sessions)
        more = max(256, size // 4)
        self.add_rows(more)
        self._plan.add_rows(more)
        self.sessions += [()] * more
        self.moves += [()] * more
        self._last_move = np.pad(self._last_move, ((0, more), (0, 0)), constant_values=np.nan)
        self._free = list(range(size + more - 1, size - 1, -1))
