"""Why a UE has its target, as a sentence for an operator."""

from __future__ import annotations

from anchor_core.control.owner import Context
from anchor_core.control.planning.plan import Plan
from anchor_core.control.planning.slots import Slots
from anchor_core.control.ues import LEFT_OUT, NO_CELL, UNPINNED, Why
from anchor_core.network.wiring import CORE
from anchor_core.placement.resources import limits_anything

_WEIGHING_MOVES = ("steady", "overhead-aware", "swap", "tail-aware", "optimal")  # Baselines take the nearest anchor.


class Reasons:
    def __init__(self, context: Context, plan: Plan, slots: Slots) -> None:
        self._ues, self._anchors, self._name = context.ues, context.anchors, context.wiring.anchor_name
        self._plan, self._slots, self._wiring, self._switches = plan, slots, context.wiring, context.switches

    def of(self, row: int) -> str:
        return self._not_by_a_plan(row) or self._by_the_plan(row)

    def _not_by_a_plan(self, row: int) -> str | None:
        plan, anchor = self._plan, self._ues.anchor.item(row)
        pin, chosen = self._ues.pin.item(row), self._ues.chosen.item(row)
        if pin == anchor:
            return "An operator has pinned it here."
        if pin != UNPINNED:
            return f"An operator has pinned it to {self._name(pin)}, which could not take it. Each slot tries again."
        if self._ues.idle[row]:
            return "It is idle, and idle UEs are not planned."
        if plan.paused:
            return f"{'Its site is drained, but relocations' if anchor in plan.drained else 'Relocations'} are paused."
        if anchor == CORE and self._slots.planner.settings.strategy == "centralized":
            return "The strategy is centralized, which keeps every UE on the core."
        if "planner" in self._slots.last_errors:
            return "The planner is failing, so UEs stay where they are."
        if self._ues.cell[row] == NO_CELL:
            return "Its gNB is not in the inventory, so it has no cell and is not planned."
        if anchor in plan.drained:
            return "Its site is drained, and it waits for a plan to move it."
        if self._ues.why[row] == Why.PIN:
            return "It has been unpinned, and stays here until the next plan."
        if self._ues.why[row] == Why.DAMPED:
            return f"It left {self._name(self._ues.left.item(row))} only just now, so a move back there waits."
        if self._ues.why[row] != Why.PLAN and self._ues.refused[row] >= 0:
            return f"It was to move to {self._given_up(self._ues.refused.item(row))}."
        if self._ues.why[row] in (Why.REACTION, Why.RETURN):
            return self._by_a_reaction(row)
        if self._ues.predicted[row] == NO_CELL and anchor == CORE:
            return "No plan has placed it yet, and the core serves it until one does."
        if not self._slots.has_applied_settings:
            return "It is where it was before the last restart or change of settings, until the next plan."
        if chosen == LEFT_OUT:
            return self._left_out(row)
        if chosen != anchor:
            return f"The last plan put it at {self._given_up(chosen)}."
        return None

    def _given_up(self, site: int) -> str:
        why = "that anchor has failed" if site in self._anchors.avoided() else "the move was given up"
        return f"{self._name(site)}, but {why}"

    def _left_out(self, row: int) -> str:
        wiring, parts = self._wiring, self._switches.steady_parts
        planned = {parts[wiring.sites[site].n3.switch] for site in self._plan.deployed}
        switch = wiring.cell_switch.get(self._ues.cell.item(row))
        if planned and switch is not None and parts[switch] not in planned:
            return "Failed links have cut its cell off from the plan's anchors."
        return "It was not free to move when the last plan was made, and stays here until the next."

    def _by_a_reaction(self, row: int) -> str:
        cell = self._name(self._ues.cell.item(row))
        if self._ues.anchor[row] == CORE and not self._slots.planner.settings.may_use_core(self._slots.topology):
            return f"When it came to {cell}, no open anchor could take it. The core serves it until the next plan."
        limited = limits_anything(self._slots.topology, self._slots.planner.settings)
        return f"When it came to {cell}, this was the cheapest open anchor{' within the limits' * limited}."

    def _by_the_plan(self, row: int) -> str:
        plan, topology, anchor = self._plan, self._slots.topology, self._ues.anchor.item(row)
        predicted = self._ues.predicted.item(row)
        latency, where = topology.latency[predicted], f"its predicted cell, {topology.ids[predicted]}"
        own = latency[topology.core_index if anchor == CORE else anchor]
        if anchor == CORE and not plan.deployed:
            return "The plan has no edge anchor open, so the core serves it."
        if anchor == CORE and not self._slots.planner.settings.may_use_core(self._slots.topology):
            return f"The plan left it on the core, because {self._why_not_nearer()}."
        nearer = [site for site in {*plan.deployed, *self._anchors.ready} - {CORE} if latency[site] < own]
        if not nearer:
            return f"No open anchor is nearer to {where}."
        site = min(nearer, key=lambda site: (latency[site], site))
        if site in plan.deployed:
            why = self._why_not_nearer()
        elif site in self._anchors.wanted and site in plan.pinned_sites():
            why = "it runs only for the UEs that are pinned to it: the plan has not opened that site"
        elif site in plan.claimed:
            why = "it runs only for the sessions that a policy keeps there: the plan has not opened that site"
        else:
            why = "the plan has closed that site"
        return f"The anchor at {topology.ids[site]} is nearer to {where}, by {own - latency[site]:g}, but {why}."

    def _why_not_nearer(self) -> str:
        """A plan does not say why it passed an anchor over, so this names each cause that its settings allow."""
        settings = self._slots.planner.settings
        latency_weight, _, move_weight = settings.weights
        causes = []
        if settings.strategy in _WEIGHING_MOVES and (move_weight or not latency_weight):
            causes.append("by the weights the move gains no more than it costs")
        if limits_anything(self._slots.topology, settings):
            causes.append("a limit on load or on relocations rules the move out")
        return ", or ".join(causes) or f"the strategy, {settings.strategy}, chose otherwise"
