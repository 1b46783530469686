"""Tells of each UE's moves: as events, as counts, and as the history that the API shows. None of it is stored."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from anchor_core.control.owner import Context, Json
from anchor_core.control.sessions.members import Members
from anchor_core.control.sessions.moving.consent import move_id
from anchor_core.control.sessions.session import (
    ABANDONED,
    ANNOUNCED,
    DRAINING,
    FINISHED,
    Relocation,
    RelocationState,
    Session,
)
from anchor_core.control.ues import Why
from anchor_core.network.wiring import CORE

_MOVES_KEPT = 5
_SERIAL, _ORIGIN, _DESTINATION = range(3)
_STEP = {state: column for column, state in enumerate(RelocationState, 3)}


class MoveHistory:
    """Events and counts are of UEs, so only a UE's lead session makes them."""

    def __init__(self, context: Context, members: Members) -> None:
        self._context, self._ues, self._name, self._members = context, context.ues, context.wiring.anchor_name, members
        self.outcomes: Counter[str] = Counter()
        self._moves: dict[int, tuple[tuple[int, int, int], ...]] = {}  # By row: slots, origins and destinations.
        # Each row's last move: its UE, its ends, and when it entered each state. Objects would take far more memory.
        self._last = np.empty((0, 3 + len(_STEP)))

    def begun(self, session: Session, relocation: Relocation) -> None:
        row, ues = session.row, self._ues
        if self._members.lead(row) is not session:
            return
        if row >= len(self._last):
            self._last = np.pad(self._last, ((0, len(ues.serial) - len(self._last)), (0, 0)))
        if self._last[row, _SERIAL] != ues.serial[row]:
            self._moves.pop(row, None)
        self._last[row] = (ues.serial[row], relocation.origin, relocation.destination, *[math.nan] * len(_STEP))
        self._last[row, _STEP[relocation.state]] = self._context.clock.now
        why = "fallback" if relocation.destination != session.target else "policy"
        if relocation.destination == session.target == ues.target.item(row) and not session.is_fixed:
            why = Why(ues.why.item(row)).name.lower()
        announced = {"id": move_id(session)} if relocation.state is ANNOUNCED else {}
        self._publish(session, relocation, "planned", why=why, **announced)

    def entered(self, session: Session, relocation: Relocation) -> None:
        row, state, origin, destination = session.row, relocation.state, relocation.origin, relocation.destination
        if row >= 0 and self._members.lead(row) is not session:
            return
        if self._is_known(row):
            self._last[row, _STEP[state]] = self._context.clock.now
        if state is DRAINING:
            self._publish(session, relocation, "steered")
            self._moves[row] = (*self._moves.get(row, ()), (self._context.plan.slot, origin, destination))[
                -_MOVES_KEPT:
            ]
            self.outcomes["placed" if origin == CORE else "to_core" if destination == CORE else "moved"] += 1
        elif state is FINISHED or state is ABANDONED:
            self._publish(session, relocation, state.value)
            self.outcomes["abandoned"] += state is ABANDONED

    def describe(self, row: int) -> Json:
        if not self._is_known(row):
            return {"moves": [], "last_move": None}
        last, name = self._last[row].tolist(), self._name
        entered = {state: last[column] for state, column in _STEP.items() if not math.isnan(last[column])}
        ends = [*list(entered.values())[1:], self._context.clock.now]
        return {
            "moves": [{"slot": slot, "from": name(a), "to": name(b)} for slot, a, b in self._moves.get(row, ())],
            "last_move": {
                "from": name(int(last[_ORIGIN])),
                "to": name(int(last[_DESTINATION])),
                "state": list(entered)[-1].value,
                "seconds": {
                    state.value: round(end - began, 4)
                    for (state, began), end in zip(entered.items(), ends)
                    if state not in (FINISHED, ABANDONED)
                },
            },
        }

    def _is_known(self, row: int) -> bool:
        """Whether the row's last move is of the UE that has the row now."""
        return 0 <= row < len(self._last) and self._last.item(row, _SERIAL) == self._ues.serial.item(row)

    def _publish(self, session: Session, relocation: Relocation, stage: str, **more: str) -> None:
        move = {"ue": session.ue, "from": self._name(relocation.origin), "to": self._name(relocation.destination)}
        self._context.outbox.relocation_event(stage, {**move, **more})
