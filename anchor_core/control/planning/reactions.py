"""Between plans: a UE that attaches, wakes or hands over is at once given its cheapest open anchor.

One move is damped, whether a reaction or a plan asks for it: that back to the anchor which a UE has just left, for as
long as `placement/damping.py` says. The UE stays, and is looked at again, from its true cell, when that time is over.
"""

from __future__ import annotations

import heapq
import math

import numpy as np

from anchor_core.control.owner import Context
from anchor_core.control.planning.plan import Plan
from anchor_core.control.ues import Why
from anchor_core.foresight import within_capacities
from anchor_core.network.wiring import CORE
from anchor_core.placement.costs import costs_for
from anchor_core.placement.damping import after_moves, may_wait_at
from anchor_core.placement.reaction import OpenSites, react
from anchor_core.placement.resources import Resources, limits_anything
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import Decision, Rule
from anchor_core.topology import Topology


class Reactions:
    def __init__(self, context: Context, plan: Plan) -> None:
        self._clock, self._topology, self._wiring, self._plan = context.clock, context.topology, context.wiring, plan
        self._ues, self._anchors, self._switches = context.ues, context.anchors, context.switches
        self._rule: Rule | None = None  # The last plan's. After a start there is none yet.
        self._taken_off = 0  # UEs taken off an edge anchor in this slot, which `max_relocations` limits.
        self._damped: list[tuple[float, int]] = []  # A heap of rows, by when each may go back.

    def rewire(self, topology: Topology) -> None:
        self._topology, self._rule = topology, None

    def next_due(self) -> float:
        return -math.inf if self._ues.in_new_cells else self._damped[0][0] if self._damped else math.inf

    def apply_plan(
        self,
        topology: Topology,
        settings: PlanSettings,
        decision: Decision,
        rows: np.ndarray,
        chosen: np.ndarray,
        slot_ends_at: float,
    ) -> None:
        """Give the UEs in `rows` the anchors that a plan has `chosen`, but for the moves that are damped."""
        plan, ues = self._plan, self._ues
        self._topology, self._rule, self._damped = topology, decision.rule, []
        current = ues.target[rows]
        plan.set_targets(rows, chosen, decision.site_indices.tolist())
        self._taken_off = int(np.count_nonzero((current != CORE) & (current != chosen)))
        if not settings.react:
            return
        damped = self._is_damped(settings, rows, current, chosen)
        if damped.any() and self._has_room(settings, rows[damped], current[damped]):
            self._hold_back(rows[damped], current[damped])
        else:
            damped[:] = False
        leaving = ~damped & (current != chosen) & (current == self._ues.anchor[rows])
        self._note_leaving(settings, rows[leaving], current[leaving], slot_ends_at - settings.slot_seconds)

    def run(self, settings: PlanSettings) -> np.ndarray:
        """Returns the rows whose target has changed."""
        plan, ues, now = self._plan, self._ues, self._clock.now
        fresh, overdue = ues.take_new_cells(), set()
        while self._damped and self._damped[0][0] <= now:
            overdue.add(heapq.heappop(self._damped)[1])
        if not settings.react or plan.paused or not plan.deployed:
            return np.empty(0, np.intp)
        rows = np.array(sorted(fresh | overdue), np.intp)
        rows = rows[ues.are_planned(rows)]
        before, why = ues.target[rows], np.array([Why.REACTION if row in fresh else Why.RETURN for row in rows])
        current = self._intended_anchors(rows)
        assigned = self._cheapest(settings, rows, current)
        if (assigned != current).any():  # Most handovers are within an anchor's region.
            self._settle_moves(settings, rows, current, assigned, why)
        else:
            plan.retarget(rows, assigned, why)
        return np.append(rows[assigned != before], self.keep_prepared_within_capacities(settings))

    def _settle_moves(
        self, settings: PlanSettings, rows: np.ndarray, current: np.ndarray, assigned: np.ndarray, why: np.ndarray
    ) -> None:
        """Take the moves that may not be made out of `assigned`, and make the others."""
        moving, damped = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        while True:
            damped |= self._is_damped(settings, rows, current, assigned)
            stays = moving & (assigned != current) & (damped | self._is_ruled_out(rows, assigned))
            assigned[stays], moving = current[stays], moving & ~stays
            if not stays.any() or not limits_anything(self._topology, settings):
                break
            # A UE that turns out to stay frees no room, so under limits the others are placed again.
            assigned[moving] = self._cheapest(settings, rows[moving], current[moving])
        self._plan.retarget(rows, assigned, why)
        self._hold_back(rows[damped], current[damped])
        moved = assigned != current
        self._taken_off += int(np.count_nonzero(moved & (current != CORE)))
        leaving = moved & (current == self._ues.anchor[rows])
        self._note_leaving(settings, rows[leaving], current[leaving], self._clock.now)

    def keep_prepared_within_capacities(self, settings: PlanSettings) -> np.ndarray:
        """Returns the rows of the UEs whose prepared place is now another's."""
        if not limits_anything(self._topology, settings):
            return np.empty(0, np.intp)
        rows = self._planned_rows()
        expected = self._ues.expected[rows]
        kept = within_capacities(self._topology, settings, self._intended_anchors(rows), expected)
        self._plan.set_expected(rows, kept)
        return rows[kept != expected]

    def _note_leaving(self, settings: PlanSettings, rows: np.ndarray, anchors: np.ndarray, now: float) -> None:
        ues = self._ues
        past = ues.target[rows] == ues.left[rows], ues.left_until[rows], ues.returns[rows]
        ues.left_until[rows], ues.returns[rows] = after_moves(settings, now, settings.slot_seconds, *past)
        ues.left[rows] = anchors

    def _intended_anchors(self, rows: np.ndarray) -> np.ndarray:
        """A UE on its way to an open site counts as there."""
        target = self._ues.target[rows]
        is_open = np.zeros(len(self._topology.ids) + 1, bool)  # CORE indexes the last.
        is_open[[CORE, *self._plan.deployed]] = True
        return np.where(is_open[target], target, self._ues.anchor[rows])

    def _cheapest(self, settings: PlanSettings, rows: np.ndarray, current: np.ndarray) -> np.ndarray:
        plan, topology, rule = self._plan, self._topology, self._rule
        if rule is None:
            costs = costs_for(topology, settings.weights)
            rule = Rule(costs.table, costs.tie)
        sites, barred = OpenSites(np.array(sorted(plan.deployed)), rule), list(plan.deployed - self._usable())
        cell, reacting, load = self._ues.cell[rows], np.arange(len(rows)), None
        if limits_anything(topology, settings):  # Then everyone else matters too.
            everyone = self._planned_rows()
            cell, current, load = self._ues.cell[everyone], self._intended_anchors(everyone), self._ues.load[everyone]
            reacting = everyone.searchsorted(rows)
        left = self._taken_off
        return react(topology, settings, sites, cell, current, reacting, left=left, barred=barred, load=load).assigned

    def _is_damped(self, settings: PlanSettings, rows: np.ndarray, here: np.ndarray, to: np.ndarray) -> np.ndarray:
        """Which moves go back too soon. A move is not damped if the UE has yet to leave, or may not stay."""
        ues = self._ues
        back = (to == ues.left[rows]) & (self._clock.now < ues.left_until[rows]) & (to != self._ues.anchor[rows])
        if back.any():
            back &= (to != here) & np.isin(here, may_wait_at(self._topology, settings, self._usable(), self._rule))
        return back

    def _is_ruled_out(self, rows: np.ndarray, to: np.ndarray) -> np.ndarray:
        """A move that has been refused in this slot, or one to a site that failed links have put out of reach."""
        out, wiring, parts = to == self._ues.refused[rows], self._wiring, self._switches.routes.parts
        if self._switches.down:
            for i, (cell, site) in enumerate(zip(self._ues.cell[rows].tolist(), to.tolist())):
                out[i] |= parts[wiring.cell_switch[cell]] != parts[wiring.sites[site].n3.switch]
        return out

    def _has_room(self, settings: PlanSettings, rows: np.ndarray, staying_at: np.ndarray) -> bool:
        """A plan may have given these UEs' places away."""
        if not limits_anything(self._topology, settings):
            return True
        resources, everyone = Resources(self._topology, settings), self._planned_rows()
        cell, planned = self._ues.cell[everyone], self._intended_anchors(everyone)
        load, instead = np.nan_to_num(self._ues.load[everyone], nan=settings.ue_load), self._ues.target.copy()
        instead[everyone], instead[rows] = planned, staying_at
        allowed = np.maximum(resources.room, resources.used_by_ues(cell, planned, load))
        return bool((resources.used_by_ues(cell, instead[everyone], load) <= allowed).all())

    def _hold_back(self, rows: np.ndarray, staying_at: np.ndarray) -> None:
        self._plan.retarget(rows, staying_at, Why.DAMPED)
        for row in rows.tolist():
            heapq.heappush(self._damped, (self._ues.left_until.item(row), row))

    def _planned_rows(self) -> np.ndarray:
        """The rows of the UEs that count against a limit, as in a plan."""
        return self._ues.rows(self._ues.are_planned())

    def _usable(self) -> frozenset[int]:
        return self._plan.deployed.intersection(self._anchors.serving) - self._plan.drained
