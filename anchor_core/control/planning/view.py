"""What the API shows of the slots and the plan."""

from __future__ import annotations

from itertools import islice

import numpy as np

from anchor_core.control.owner import MOST_LISTED, Context, Json
from anchor_core.control.planning.latency import connected_rows, latencies, statistics
from anchor_core.control.planning.permits import Permits
from anchor_core.control.planning.plan import Plan
from anchor_core.control.planning.reasons import Reasons
from anchor_core.control.planning.slots import Slots
from anchor_core.control.policies import Policy
from anchor_core.control.ues import NO_CELL, UNPINNED
from anchor_core.foresight import NOWHERE
from anchor_core.placement.settings import PlanSettings


class PlanView:
    def __init__(self, context: Context, plan: Plan, permits: Permits, slots: Slots) -> None:
        self._clock, self._ues, self._name = context.clock, context.ues, context.wiring.anchor_name
        self._plan, self._slots, self._reasons = plan, slots, Reasons(context, plan, slots)
        self._permits = permits

    def status(self) -> Json:
        slots = self._slots
        return {
            "slot": self._plan.slot,
            "slot_seconds": slots.planner.settings.slot_seconds,
            "next_slot_in": max(slots.next_at - self._clock.now, 0.0),
            "paused": self._plan.paused,
            "slot_failures": {key: slots.troubles[key] for key in ("overrun", "predictor", "planner")},
            "ues_prepared": int(np.count_nonzero(self._ues.expected != NOWHERE)),
            "ues_expired": slots.troubles["expired"],
            "errors": slots.last_errors,
            "latency_target": slots.on_target.shown(),
            "last_slot": slots.history[-1] if slots.history else None,
        }

    def settings(self) -> PlanSettings:
        return self._slots.planner.settings

    def policies(self) -> list[Policy]:
        return self._permits.policies

    def slots(self) -> list[Json]:
        return list(self._slots.history)

    def is_working(self) -> bool:
        return self._slots.is_working

    def is_behind(self) -> bool:
        return self._slots.is_behind

    def orders(self) -> Json:
        """The operator's drains and pins."""
        ues, name = self._ues, self._name
        listed = {ue: ues.cell.item(ues.row[ue]) if ue in ues.row else NO_CELL for ue in islice(ues.pins, MOST_LISTED)}
        return {
            "drained": [name(site) for site in sorted(self._plan.drained)],
            "ues_pinned": len(ues.pins),
            "pins": [
                {
                    "ue": ue,
                    "site": name(ues.pins[ue]),
                    "cell": None if cell == NO_CELL else name(cell),
                    "attached": ue in ues.row,
                }
                for ue, cell in listed.items()
            ],
        }

    def latencies(self, rows: np.ndarray) -> np.ndarray:
        """From each UE's cell to its anchor, over the links that work. It means nothing for a UE with no cell."""
        return latencies(self._slots.topology, np.maximum(self._ues.cell[rows], 0), self._ues.anchor[rows])

    def latency(self) -> dict[str, float]:
        return statistics(self.latencies(connected_rows(self._ues)))

    def describe(self, row: int) -> Json:
        ues, history = self._ues, self._ues.tracks.take(np.array([row]))
        x, y = history.last_xy[0].tolist()
        return {
            "target": self._name(ues.bound_for().item(row)),
            "pinned": ues.pin.item(row) != UNPINNED,
            "reason": self._reasons.of(row),
            "position": {"x": x, "y": y} if history.known[0] else None,
            "load_mbps": None if np.isnan(ues.load[row]) else ues.load.item(row),
            "latencies": [{"slot": slot, "latency": value} for slot, value in self._slots.latency_history.of(row)],
        }
