"""The cells that UEs are predicted to enter, as one record a plan. Most of a slot's changes to sessions are only that.

The store must know every switch that may hold a rule of a session's. This record speaks for the switch at the predicted
cell until the session's own does: when the UE has come there, or when the prediction is dropped.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from anchor_core.control.columns import NO_CELL
from anchor_core.control.commit import Outbox
from anchor_core.control.ports import PlanPort, UesPort
from anchor_core.network.wiring import Wiring


def predicted_cells(meta: Mapping[str, Any]) -> dict[int, str]:
    """By SEID."""
    return {seid: cell for cell, seids in meta.get("predicted", {}).items() for seid in seids}


class PredictionRecord:
    def __init__(self, outbox: Outbox, wiring: Wiring, ues: UesPort, plan: PlanPort) -> None:
        self._outbox, self._name, self._ues, self._plan = outbox, wiring.anchor_name, ues, plan
        self._rows = self._cells = np.empty(0, np.intp)

    def store(self) -> list[int]:
        """Returns the sessions that it no longer speaks for, which must be stored in the same commit."""
        ues, predicted = self._ues, self._plan.predicted
        dropped = self._rows[(predicted[self._rows] != self._cells) & (ues.cell[self._rows] != self._cells)]
        self._rows = ues.rows((predicted != ues.cell) & (predicted != NO_CELL))
        self._cells = predicted[self._rows]
        record = {self._name(cell): ues.seids(self._rows[self._cells == cell]) for cell in set(self._cells.tolist())}
        self._outbox.store("meta", "predicted", record)
        return ues.seids(dropped)
