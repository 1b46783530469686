"""A radio in which a UE takes the best cell under correlated fading, and so goes to and fro at borders.

Each pair of a UE and a cell has a normal fade that changes as the UE drives. It is made from a hash of the distance
driven, so only that distance is kept.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from anchor_core.errors import InputError
from anchor_core.mobility.attachment import LOSS_PER_DECADE_DB
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace

HYSTERESIS_DB = 3.0
_KNOT_METRES = 75.0  # Between independent fades. Their correlation is then 1/e after about 50 m, as in 3GPP TR 38.901.
_CANDIDATES = 6
T = TypeVar("T")


class Faded(Trace):
    """The same vehicles, with the serving cell stated in each row. `sigma` is in dB."""

    def __init__(self, trace: Trace, topology: Topology, sigma: float) -> None:
        super().__init__(lambda: self._with_cells(trace), trace.names)
        if topology.xy is None or not getattr(trace, "has_positions", True):
            raise InputError("fading needs the positions of both the stations and the vehicles")
        self._trace, self._xy, self._sigma = trace, topology.xy, sigma
        self._cells = np.flatnonzero(topology.is_cell)

    def stream(self, consume: Callable[[Iterable[Rows]], T]) -> T:
        return self._trace.stream(lambda chunks: consume(self._with_cells(chunks)))

    def digest(self) -> str | None:
        return self._trace.digest()

    def progress(self) -> float | None:
        return self._trace.progress()

    def _with_cells(self, chunks: Iterable[Rows]) -> Iterator[Rows]:
        from scipy.spatial import cKDTree

        tree, ranks = cKDTree(self._xy[self._cells]), range(1, min(_CANDIDATES, len(self._cells)) + 1)
        last = np.empty((0, 4))  # By UE: x, y, the metres driven, and the cell.
        for rows in chunks:
            last = np.pad(last, ((0, max(rows.ue.max(initial=-1) + 1 - len(last), 0)), (0, 0)), constant_values=np.nan)
            cells, near = np.empty(len(rows.ue)), self._cells[tree.query(rows.xy, k=list(ranks))[1]]
            for at in _turns(rows.ue):
                ue, xy = rows.ue[at], rows.xy[at]
                driven = np.nan_to_num(last[ue, 2] + np.hypot(*(xy - last[ue, :2]).T))
                serving = np.where(np.isnan(last[ue, 3]), near[at, 0], last[ue, 3]).astype(np.int64)
                choices = np.column_stack([serving, near[at]])
                metres = np.linalg.norm(self._xy[choices] - xy[:, None], axis=2)
                loss = LOSS_PER_DECADE_DB * np.log10(np.maximum(metres, 1.0)) + self._fades(ue, choices, driven)
                loss[:, 0] -= HYSTERESIS_DB
                cells[at] = choices[np.arange(len(at)), loss.argmin(axis=1)]
                last[ue] = np.column_stack([xy, driven, cells[at]])
            yield Rows(rows.time, rows.ue, np.column_stack([rows.xy, cells]))

    def _fades(self, ue: np.ndarray, cells: np.ndarray, driven: np.ndarray) -> np.ndarray:
        knot, share = np.divmod(driven[:, None] / _KNOT_METRES, 1)
        pair = _mixed(_mixed(ue[:, None]) + cells.astype(np.uint64))
        behind, ahead = (_normal(_mixed(pair + (knot + step).astype(np.uint64))) for step in (0, 1))
        return self._sigma * (behind * (1 - share) + ahead * share) / np.hypot(1 - share, share)


def _turns(ues: np.ndarray) -> list[np.ndarray]:
    """Indices of every UE's first row, then of every UE's second, and so on."""
    order = ues.argsort(kind="stable")
    turn = np.arange(len(ues)) - ues[order].searchsorted(ues[order])
    return np.split(order[turn.argsort(kind="stable")], np.bincount(turn).cumsum()[:-1])


def _mixed(values: np.ndarray) -> np.ndarray:
    """SplitMix64."""
    bits = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits ^ bits >> np.uint64(31)


def _normal(bits: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
