"""The predict-and-plan step that the simulator and the controller share."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from anchor_core.errors import InputError
from anchor_core.mobility.attachment import Attachment
from anchor_core.mobility.lstm import Model
from anchor_core.mobility.predictors import PREDICTORS, Predictor, load_predictor
from anchor_core.mobility.visits import Visits
from anchor_core.placement.plan import decide
from anchor_core.placement.problem import Outcome
from anchor_core.placement.resources import limits_throughput
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import Decision, Slot, grouped

if TYPE_CHECKING:
    from anchor_core.mobility.tracks import History
    from anchor_core.topology import Topology


@dataclass(frozen=True, eq=False)
class Fleet:
    """The UEs to plan for, as (m,) columns."""

    cell: np.ndarray
    anchor: np.ndarray  # a site, or -1 on the core
    history: History | None = None
    expected: np.ndarray | None = None  # the cell predicted a slot ago, or -1
    load: np.ndarray | None = None  # Mbit/s; NaN where not measured
    predicted: np.ndarray | None = None  # cells to plan at, in place of the predictor's
    visits: Visits | None = None


class Forecast(NamedTuple):
    cells: np.ndarray  # (m,) one slot ahead
    ahead: np.ndarray | None = None  # (m, 3) the nearest cell now, and one and two slots on; -1 without positions


@dataclass(frozen=True, eq=False)
class Step:
    predicted: np.ndarray  # (m,) cells
    assigned: np.ndarray  # (m,) a site, or -1 for the core
    sites: np.ndarray  # ascending
    decision: Decision
    overflow: int


class Planner:
    """Plans slot after slot, and keeps what the strategy remembers between them."""

    def __init__(self, settings: PlanSettings, clock: Callable[[], float] = time.monotonic) -> None:
        self.settings = settings
        self._clock = clock
        self._memory: dict[str, Any] = {}
        self._plans = 0
        self._attachment: tuple[Topology, Attachment] | None = None
        self.predictor: Predictor | None = None
        if settings.predictor != "oracle":
            self.predictor = load_predictor(settings.predictor, settings.model)

    def twin(self, settings: PlanSettings) -> Planner:
        """A planner that remembers what this one does, in a memory of its own. It shares the large, fixed parts."""
        twin = copy.copy(self)
        twin.settings, twin._memory = settings, copy.deepcopy(self._memory)
        return twin

    def afresh(self) -> Planner:
        """A planner with the same settings and predictor, which remembers nothing."""
        other = copy.copy(self)
        other._memory = {}
        return other

    def predict(self, topology: Topology, fleet: Fleet) -> np.ndarray:
        """Each UE's cell one slot ahead. A UE with no position stays in its cell, unless a plug-in says otherwise."""
        if fleet.predicted is not None:
            return np.asarray(fleet.predicted, dtype=np.int64)
        return self.forecast(topology, fleet, with_paths=False).cells

    def forecast(self, topology: Topology, fleet: Fleet, with_paths: bool = True) -> Forecast:
        if self.predictor is None:
            raise InputError("the oracle predictor needs the future, which only the simulator knows; choose another")
        cells, history = np.array(fleet.cell, dtype=np.int64), fleet.history
        if history is not None and self.is_a_plug_in:
            visits = fleet.visits or Visits.none().after(np.full(len(cells), -1), cells, 0.0)
            history = history.with_cells(*visits)
        elif history is None or topology.xy is None or not history.known.any():
            return Forecast(cells)
        path = self._path(self.predictor, history)
        if path.ndim == 1:
            if not np.isin(path, np.flatnonzero(topology.is_cell))[path != cells].all():
                raise InputError(f"predictor {self.settings.predictor!r} returned the index of no cell")
            return Forecast(path)
        placed = history.known & np.isfinite(path).all(axis=(0, 2))
        if topology.xy is None or not placed.any():
            return Forecast(cells)
        attachment, rows = self._attachment_on(topology), slice(None) if placed.all() else placed
        cells[rows] = attachment.attach(path[0, rows], cells[rows])
        if not with_paths or self.settings.predictor == "last":
            return Forecast(cells)
        ahead = np.full((len(cells), 1 + len(path)), -1)
        ahead[rows] = np.column_stack([attachment.nearest(xy[rows]) for xy in (history.last_xy, *path)])
        return Forecast(cells, ahead)

    @property
    def is_a_plug_in(self) -> bool:
        return self.settings.predictor not in (*PREDICTORS, "oracle")

    def _path(self, predictor: Predictor, history: History) -> np.ndarray:
        """(2, m, 2) the positions one slot and two slots ahead, or else a plug-in's (m,) cells."""
        length = self.settings.slot_seconds
        if isinstance(predictor, Model):
            return predictor.path(history, [length, 2 * length])
        answer = predictor(history, length)
        return answer if answer.ndim == 1 else np.stack([answer, 2 * answer - history.last_xy])

    def _attachment_on(self, topology: Topology) -> Attachment:
        if self._attachment is None or self._attachment[0] is not topology:
            self._attachment = topology, Attachment(topology)
        return self._attachment[1]

    def step(self, topology: Topology, fleet: Fleet, deployed: Sequence[int], barred: Sequence[int] = ()) -> Step:
        """Plan the next slot. `barred` sites are not used; if fewer than N are left, all of those are."""
        predicted = self.predict(topology, fleet)
        anchor = np.asarray(fleet.anchor, dtype=np.int64)
        slot, group = grouped(len(topology.ids), predicted, anchor, deployed)
        if fleet.load is not None and limits_throughput(topology, self.settings):
            slot, group = _split_by_load(slot, group, fleet.load)
        decision = decide(
            topology,
            slot,
            self.settings,
            barred=barred,
            memory=self._memory,
            number=self._plans,
            outcome=None if fleet.expected is None else Outcome(fleet.expected, fleet.cell, anchor),
            clock=self._clock,
        )
        self._plans += 1
        entries = decision.assignment
        if len(entries.site) == len(slot.count):
            assigned = entries.site[group]
        else:
            assigned = np.empty(len(group), dtype=np.int64)
            assigned[group.argsort(kind="stable")] = entries.site.repeat(entries.count)
        return Step(predicted, assigned, decision.site_indices, decision, decision.overflow)


def _split_by_load(slot: Slot, group: np.ndarray, load: np.ndarray) -> tuple[Slot, np.ndarray]:
    levels, level = np.unique(np.where(np.isfinite(load) & (load >= 0), load, -1), return_inverse=True)
    _, first, finer, count = np.unique(
        group * len(levels) + level, return_index=True, return_inverse=True, return_counts=True
    )
    each = np.where(levels < 0, np.nan, levels)[level[first]]
    return Slot(slot.cell[group[first]], slot.anchor[group[first]], count, slot.deployed, each), finer
