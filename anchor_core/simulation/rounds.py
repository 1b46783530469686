"""What the planner knows before each slot, and what then happens. No strategy can change either."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anchor_core.mobility.attachment import Attachment
from anchor_core.mobility.tracks import History, Tracks
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.replay import ReplayedSlot, Replayer, slot_rows
from anchor_core.step import Fleet, Planner
from anchor_core.topology import Topology
from anchor_core.trace import Rows


class Round(NamedTuple):
    slot: int
    start: float
    predicted: np.ndarray  # (p,) cells of the previous slot's UEs, for which the plan is made
    cells: np.ndarray  # (m,) true cells of this slot's UEs, on which it is scored
    before: np.ndarray  # (m,) each one's place among the p, or -1 for a newcomer


def rounds(
    topology: Topology,
    trace: Iterable[Rows],
    settings: PlanSettings,
    seeds: Sequence[int],
    shadowing: float,
    max_gap: float,
) -> Iterator[list[Round]]:
    """Each slot's round under each seed's shadowing. Slots with nobody planned or present are left out."""
    attachment = functools.cache(lambda: _SearchingOnce(topology))
    planner = _PredictingOnce(settings, attachment)
    replayers = [Replayer(attachment, shadowing, seed, max_gap) for seed in seeds]
    tracker = None if settings.predictor == "oracle" else _Samples() if settings.predictor == "last" else _Tracker()
    previous: list[ReplayedSlot] = []
    for index, start, rows in slot_rows(trace, settings.slot_seconds, max_gap):
        slots = [replayer.advance(index, start, rows) for replayer in replayers]
        if not len(slots[0].ues) and not len(slots[0].left):
            continue
        history = tracker.history() if tracker and previous else None
        result = []
        for i, slot in enumerate(slots):
            predicted = previous[i].cells.copy() if previous else np.empty(0, dtype=np.int64)
            if history is None:
                stayed = slot.before >= 0
                predicted[slot.before[stayed]] = slot.cells[stayed]
            elif len(predicted) and topology.xy is not None and np.isfinite(previous[i].xy[0, 0]):
                predicted = planner.predict(topology, Fleet(predicted, np.full(len(predicted), -1), history))
                if previous[i].stated:
                    # A real cell is not always the nearest, so only a change of the nearest foretells a handover.
                    unmoved = predicted == attachment().attach(previous[i].xy, previous[i].cells)
                    predicted[unmoved] = previous[i].cells[unmoved]
            result.append(Round(index, start, predicted, slot.cells, slot.before))
        yield result
        if tracker:
            tracker.add(slots[0])
        previous = slots


class _SearchingOnce(Attachment):
    """Every seed asks for the stations nearest to the same positions, and `last` asks again a slot later."""

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        self._answers: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=2)

    def nearest(self, xy: np.ndarray) -> np.ndarray:
        for asked, cells in self._answers:
            if np.array_equal(asked, xy):
                return cells.copy()
        self._answers.append((xy.copy(), super().nearest(xy)))
        return self._answers[-1][1].copy()


class _PredictingOnce(Planner):
    """Seeds differ in cells but not in positions, so the predictor's answer for a history is kept."""

    def __init__(self, settings: PlanSettings, attachment: Callable[[], Attachment]) -> None:
        super().__init__(settings)
        self._shared = attachment
        predictor = self.predictor
        latest: list = [None, None]

        def remembering(history: History, horizon: float) -> np.ndarray:
            if predictor and history is not latest[0]:
                latest[:] = history, predictor(history, horizon)
            return latest[1]

        self.predictor = remembering

    def _attachment_on(self, topology: Topology) -> Attachment:
        return self._shared()


class _Samples:
    """A history of one fix each, which is all that `last` looks at."""

    def add(self, slot: ReplayedSlot) -> None:
        self._slot = slot

    def history(self) -> History:
        fixes = np.column_stack([self._slot.time, self._slot.xy])
        return History(fixes[:, None], np.ones(len(fixes), dtype=np.int64))


class _Tracker:
    """Tracks of the UEs present. A row is used again once its UE has left, so memory follows the busiest slot."""

    def __init__(self) -> None:
        self._tracks = Tracks()
        self._rows = np.empty(0, dtype=np.int64)

    def add(self, slot: ReplayedSlot) -> None:
        rows = np.append(self._rows, -1)[slot.before]
        new = rows < 0
        taken = np.bincount(rows[~new], minlength=len(rows)) > 0
        rows[new] = np.flatnonzero(~taken)[: new.sum()]
        self._tracks.forget(rows[new])
        self._tracks.add(rows[np.searchsorted(slot.ues, slot.rows.ue)], slot.rows.time, slot.rows.xy)
        self._rows = rows

    def history(self) -> History:
        return self._tracks.take(self._rows)
