"""The latency that UEs really have, from their serving cells to their confirmed anchors, and its recent history."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from anchor_core.control.ues import NO_CELL, Ues
from anchor_core.network.wiring import CORE
from anchor_core.placement.objective import keeps_to, rank
from anchor_core.topology import Topology

_SLOTS_KEPT = 30  # At four octets for each UE and slot.
_SLOTS_JUDGED = 60


def connected_rows(ues: Ues) -> np.ndarray:
    return ues.rows((ues.cell != NO_CELL) & ~ues.idle)


def latencies(topology: Topology, cells: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """All three arrays are (m,). An anchor is a site or CORE."""
    return topology.latency[cells, np.where(anchors == CORE, topology.core_index, anchors)]


def statistics(values: np.ndarray) -> dict[str, float]:
    """Summarises (m,) latencies. The result is empty if there are none."""
    if not len(values):
        return {}
    values = np.sort(values)
    ranks = {f"p{percent}": values.item(rank(len(values), percent) - 1) for percent in (50, 90, 99)}
    return {"mean": float(values.mean()), **ranks, "max": values.item(-1)}


class OnTarget:
    """Whether the 90th percentile kept to the latency target, in each of the last slots that had UEs."""

    def __init__(self) -> None:
        self._target: float | None = None
        self._met: deque[bool] = deque(maxlen=_SLOTS_JUDGED)

    def aim_at(self, target: float | None) -> None:
        if target != self._target:
            self._target = target
            self._met.clear()

    def note(self, p90: float | None) -> None:
        if self._target is not None and p90 is not None:
            self._met.append(keeps_to(p90, self._target))

    def shown(self) -> dict[str, Any] | None:
        if self._target is None:
            return None
        share, met = (sum(self._met) / len(self._met), self._met[-1]) if self._met else (None, None)
        return {"target": self._target, "slots": len(self._met), "on_target": share, "met": met}


class LatencyHistory:
    """One sample of every UE in each slot. It is kept in memory only."""

    def __init__(self, ues: Ues) -> None:
        self._ues = ues
        self._samples: deque[tuple[int, int, np.ndarray]] = deque(maxlen=_SLOTS_KEPT)  # Slot, newest UE, by row.

    def sample(self, slot: int, topology: Topology) -> dict[str, float]:
        """Returns the statistics of this sample."""
        ues, rows = self._ues, connected_rows(self._ues)
        values, by_row = latencies(topology, ues.cell[rows], ues.anchor[rows]), np.full(len(ues.serial), np.nan, "f4")
        by_row[rows] = values
        self._samples.append((slot, ues.last_serial, by_row))
        return statistics(values)

    def of(self, row: int) -> list[tuple[int, float | None]]:
        """Each slot, with None where the UE was idle. Samples from before it came are of the row's earlier UE."""
        serial = self._ues.serial.item(row)
        found = [(slot, by_row[row]) for slot, newest, by_row in self._samples if serial <= newest]
        return [(slot, None if np.isnan(value) else float(f"{value:.6g}")) for slot, value in found]
