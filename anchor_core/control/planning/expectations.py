"""What `foresight.py` needs from slot to slot: each UE's last cells, and the habits, which are stored by cell."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from anchor_core.control.owner import Context
from anchor_core.control.planning.job import Outlook
from anchor_core.mobility.habits import Habits, Row
from anchor_core.mobility.visits import Visits

_CELLS_PER_SLOT = 20  # Cells take turns to be stored, so a restart loses what each learned since its turn.
_STORED_AS = "<f2"


class Expectations:
    def __init__(self, context: Context, stored: Mapping[str, Any]) -> None:
        self._ues, self._outbox, self._wiring = context.ues, context.outbox, context.wiring
        self._habits = Habits.of(self._read(stored))
        self._visits, self._rows, self._serials = Visits.none(), np.empty(0, np.intp), np.empty(0, np.int64)
        self._to_store: deque[int] = deque()

    def outlook(self, rows: np.ndarray, slot_seconds: float) -> Outlook:
        """Call it once a slot, with the UEs that are planned."""
        ues = self._ues
        stayed = np.flatnonzero(ues.serial[self._rows] == self._serials)
        place = np.full(len(ues.serial), -1)
        place[self._rows[stayed]] = stayed
        self._visits = self._visits.after(place[rows], ues.cell[rows], slot_seconds)
        self._rows, self._serials = rows, ues.serial[rows]
        return Outlook(self._visits, self._habits, ues.expected[rows])

    def keep(self, habits: Habits) -> None:
        self._habits, name = habits, self._wiring.anchor_name
        if not self._to_store:
            self._to_store.extend(np.intersect1d(habits.cells(), self._visits.cells[:, :2]).tolist())
        for _ in range(min(_CELLS_PER_SLOT, len(self._to_store))):
            cell = self._to_store.popleft()
            rows = [
                ([name(one) if one >= 0 else one for one in cells[1:]], counts.astype(_STORED_AS).tobytes())
                for cells, counts in habits.rows_of(cell)
            ]
            self._outbox.store("habits", name(cell), rows)

    def _read(self, stored: Mapping[str, Any]) -> Iterator[Row]:
        """A station may have left the topology."""
        stations = self._wiring.station
        for name, rows in stored.items():
            for others, counts in rows:
                cells = [stations.get(one) if isinstance(one, str) else one for one in (name, *others)]
                if len(known := [cell for cell in cells if cell is not None]) == len(cells):
                    yield known, np.frombuffer(counts, _STORED_AS)
