"""The entrance to planning: the slots, the reactions between them, and the operator's pins, drains and pause."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from collections.abc import Set as AbstractSet
from itertools import repeat

import numpy as np

from anchor_core.control import messages
from anchor_core.control.owner import Context, Json, Owner, Stored
from anchor_core.control.planning.job import PlanJob
from anchor_core.control.planning.plan import Plan
from anchor_core.control.planning.preview import Preview
from anchor_core.control.planning.slots import Slots
from anchor_core.control.planning.view import PlanView
from anchor_core.control.ports import RulePace
from anchor_core.network.wiring import CORE
from anchor_core.step import Planner

__all__ = ["PlanJob", "Planning", "Preview"]


class Planning(Owner):
    def __init__(self, context: Context, stored: Stored, planner: Planner) -> None:
        self._context, self._ues = context, context.ues
        self._plan = Plan(context, stored.get("meta", {}))
        self._slots = Slots(context, self._plan, planner)
        self.view = PlanView(context, self._plan, self._slots)
        context.plan = self
        self.handlers = {
            messages.AnchorChanged: self._anchor_changed,
            messages.OutageEnded: lambda _: self._watch_traffic(),
            messages.RulesCounted: lambda message: self._slots.counted(message.octets),
        }

    def resume(self) -> None:
        self._slots.want_anchors()

    def decide(self) -> None:
        self._slots.react()

    def send(self) -> None:
        self._slots.tick()

    def next_due(self) -> float:
        return self._slots.next_due()

    def status(self) -> Json:
        return self.view.status()

    # Slots.

    def begin_slot(self) -> PlanJob | None:
        return self._slots.begin()

    def finish_slot(self, job: PlanJob) -> None:
        self._slots.finish(job)
        if not self._plan.paused:
            self._context.post(messages.PlanApplied())

    def preview(self, planner: Planner | None, drain: Collection[int], free: Collection[int]) -> Preview | None:
        return self._slots.preview(planner, drain, free)

    # The operator, and the position feed.

    def use(self, planner: Planner) -> None:
        self._slots.use(planner)

    def pin(self, ue: str, site: int | None) -> None:
        row = self._ues.row[ue]
        self._plan.set_pin(row, site)
        self._slots.want_anchors()
        self._context.sessions.wake_ue(row)

    def drain(self, site: int, drained: bool) -> None:
        self._plan.set_drained(site, drained)

    def pause(self, paused: bool) -> None:
        self._plan.set_paused(paused)

    def add_positions(self, names: Sequence[str], times: np.ndarray, xy: np.ndarray) -> int:
        rows = np.fromiter(map(self._ues.row.get, names, repeat(-1)), np.intp, len(names))
        known = rows >= 0
        self._ues.add_positions(rows[known], times[known], xy[known], self._context.clock.now)
        return int(known.sum())

    # Messages.

    def _anchor_changed(self, message: messages.AnchorChanged) -> None:
        """The UEs that were bound for a lost anchor stay where they are, or fall back to the core."""
        site, ues = message.site, self._ues
        if not (message.lost_copies or message.lost_path):
            if site in self._context.anchors.ready:
                self._slots.anchor_ready()
                if site == CORE and self._context.anchors.seids_at(CORE):  # Its reports of downlink data may be lost.
                    self._watch_traffic()
        elif site != CORE:
            rows = ues.rows(ues.target == site)
            self._plan.give_up_target(rows, np.where(ues.anchor[rows] == site, CORE, ues.anchor[rows]))
            self._context.sessions.review(rows)

    def _watch_traffic(self) -> None:
        if self._context.smfs.names():
            self._slots.watch_traffic()

    # Its port.

    @property
    def slot(self) -> int:
        return self._plan.slot

    @property
    def metering(self) -> bool:
        return self._plan.metering

    @property
    def drained(self) -> AbstractSet[int]:
        return self._plan.drained

    def is_watching(self) -> bool:
        return self._slots.is_watching

    def rule_pace(self) -> RulePace:
        return self._slots.rule_pace()

    def give_up_target(self, row: int, anchor: int) -> None:
        self._plan.give_up_target(row, anchor)

    def restore_row(self, row: int, predicted: int, target: int, pin: int) -> None:
        self._plan.restore_row(row, predicted, target, pin)
