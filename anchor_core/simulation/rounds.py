"""What the planner knows before each slot, and what then happens. No strategy can change either."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anchor_core.mobility.attachment import Attachment
from anchor_core.mobility.predictors import Predictor
from anchor_core.mobility.tracks import History, Tracks
from anchor_core.mobility.visits import Visits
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
    # These two are there only if they were asked for.
    ues: np.ndarray | None = None  # (m,) codes, which index the trace's names
    ahead: np.ndarray | None = None  # (m, 3) as `Forecast` has it, from what is known as this slot ends


def rounds(
    topology: Topology,
    trace: Iterable[Rows],
    settings: PlanSettings,
    seeds: Sequence[int],
    shadowing: float,
    max_gap: float,
    in_detail: bool = False,
) -> Iterator[list[Round]]:
    """Each slot's round under each seed's shadowing. Slots with nobody planned or present are left out."""
    attachment = functools.cache(lambda: _SearchingOnce(topology))
    planner = _PredictingOnce(settings, attachment)
    replayers = [Replayer(attachment, shadowing, seed, max_gap) for seed in seeds]
    tracker = None if settings.predictor == "oracle" else _Samples() if settings.predictor == "last" else _Tracker()
    visits, predicted = [Visits.none() for _ in seeds], [np.empty(0, dtype=np.int64) for _ in seeds]
    for index, start, rows in slot_rows(trace, settings.slot_seconds, max_gap):
        slots = [replayer.advance(index, start, rows) for replayer in replayers]
        if not len(slots[0].ues) and not len(slots[0].left):
            continue
        history, result = tracker.add(slots[0]) if tracker else None, []
        for i, slot in enumerate(slots):
            if history is None:
                stayed = slot.before >= 0
                predicted[i][slot.before[stayed]] = slot.cells[stayed]
            if planner.is_a_plug_in:
                visits[i] = visits[i].after(slot.before, slot.cells, settings.slot_seconds)
            cells, ahead = slot.cells.copy(), None
            if history is not None and len(cells):
                fleet = Fleet(cells, np.full(len(cells), -1), history, visits=visits[i])
                cells, ahead = planner.forecast(topology, fleet, with_paths=in_detail)
                if slot.stated and topology.xy is not None and history.known.any():
                    # A real cell is not always the nearest, so only a change of the nearest foretells a handover.
                    unmoved = cells == attachment().attach(slot.xy, slot.cells)
                    cells[unmoved] = slot.cells[unmoved]
            detail = (slot.ues, ahead) if in_detail else ()
            result.append(Round(index, start, predicted[i], slot.cells, slot.before, *detail))
            predicted[i] = cells
        yield result


def without_positions(played: Iterable[Round]) -> Iterator[Round]:
    """The same cells, with every UE predicted to stay where it is."""
    cells = np.empty(0, dtype=np.int64)
    for each in played:
        yield each._replace(predicted=cells, ahead=None)
        cells = each.cells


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
        self._latest: tuple[History, np.ndarray] | None = None

    def _path(self, predictor: Predictor, history: History) -> np.ndarray:
        if self._latest is None or self._latest[0] is not history:
            self._latest = history, super()._path(predictor, history)
        return self._latest[1]

    def _attachment_on(self, topology: Topology) -> Attachment:
        return self._shared()


class _Samples:
    """A history of one fix each, which is all that `last` looks at."""

    def add(self, slot: ReplayedSlot) -> History:
        return History(np.column_stack([slot.time, slot.xy])[:, None], np.isfinite(slot.xy[:, 0]).astype(np.int64))


class _Tracker:
    """Tracks of the UEs present. A row is used again once its UE has left, so memory follows the busiest slot."""

    def __init__(self) -> None:
        self._tracks = Tracks()
        self._rows = np.empty(0, dtype=np.int64)

    def add(self, slot: ReplayedSlot) -> History:
        rows = np.append(self._rows, -1)[slot.before]
        new = rows < 0
        taken = np.bincount(rows[~new], minlength=len(rows)) > 0
        rows[new] = np.flatnonzero(~taken)[: new.sum()]
        self._tracks.forget(rows[new])
        self._tracks.add(rows[np.searchsorted(slot.ues, slot.rows.ue)], slot.rows.time, slot.rows.xy)
        self._rows = rows
        return self._tracks.take(rows)
