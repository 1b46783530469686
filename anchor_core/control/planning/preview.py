"""What a drain or other settings would do: one plan, made on the side and never applied."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from anchor_core.control.planning.job import PlanJob
from anchor_core.control.planning.latency import connected_rows, latencies, statistics
from anchor_core.control.planning.plan import Plan
from anchor_core.control.ues import NO_CELL, Ues
from anchor_core.errors import Conflict
from anchor_core.step import Planner

_LONGEST_SEARCH_SECONDS = 10.0  # Someone is waiting for the answer, however long a slot may be.


class Preview:
    """It copies all that it needs, so that another thread can `run` it while the controller goes on."""

    def __init__(self, job: PlanJob, plan: Plan, ues: Ues, anchor_name: Callable[[int], str]) -> None:
        predicted = ues.predicted[job.rows]
        fleet = dataclasses.replace(job.fleet, predicted=np.where(predicted == NO_CELL, job.fleet.cell, predicted))
        self._job = dataclasses.replace(job, planner=_stand_in(job.planner), fleet=fleet)
        self._name, self._slot, self._paused = anchor_name, plan.slot, plan.paused
        self._pinned_sites = plan.pinned_sites() | plan.claimed
        self._connected, self._cell, self._anchor = connected_rows(ues), ues.cell.copy(), ues.anchor.copy()

    def run(self, clock: Callable[[], float], unchanged: Preview | None = None) -> dict[str, Any]:
        """`unchanged` is of the same moment, without the drains. It shows what would happen anyway."""
        job, rows = self._job, self._connected
        opened, closed, after = self._plan(clock)
        moving, anyway = after != self._anchor, None
        if unchanged:
            opened_too, closed_too, otherwise = unchanged._plan(clock)
            anyway = self._described(opened & opened_too, closed & closed_too, moving & (after == otherwise))
        return {
            "slot": self._slot,
            "paused": self._paused,
            **self._described(opened, closed, moving),
            "anyway": anyway,
            "ues": len(rows),
            "overflow": job.step.overflow if job.step else 0,
            "before": statistics(latencies(job.topology, self._cell[rows], self._anchor[rows])) or None,
            "after": statistics(latencies(job.topology, self._cell[rows], after[rows])) or None,
        }

    def _plan(self, clock: Callable[[], float]) -> tuple[set[int], set[int], np.ndarray]:
        """Returns the sites that open, those that close, and each UE's anchor."""
        job, after = self._job, self._anchor.copy()
        job.plan(clock)
        if job.errors:
            raise Conflict(f"no plan can be made with that: {job.errors['planner']}")
        if job.step:
            after[job.rows] = job.step.assigned
        open_now = {*job.deployed, *self._pinned_sites}
        open_then = {*job.step.sites.tolist(), *self._pinned_sites} if job.step else open_now
        return open_then - open_now, open_now - open_then, after

    def _described(self, opened: set[int], closed: set[int], moving: np.ndarray) -> dict[str, Any]:
        return {
            "opened": [*map(self._name, sorted(opened))],
            "closed": [*map(self._name, sorted(closed))],
            "moved": int(moving.sum()),
        }


def _stand_in(planner: Planner) -> Planner:
    settings = planner.settings
    hurried = settings.updated(
        {"deadline": min(settings.deadline or settings.slot_seconds / 3, _LONGEST_SEARCH_SECONDS)}
    )
    try:
        return planner.twin(hurried)
    except Exception as error:  # A plug-in may remember anything.
        raise Conflict(f"the memory of strategy {settings.strategy} cannot be copied for a preview: {error}") from None
