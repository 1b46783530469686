"""Why a UE is on its anchor, or is cut off, as a sentence for an operator."""

from __future__ import annotations

from anchor_core.control.columns import NO_CELL, UNPINNED, Why
from anchor_core.control.planning.plan import LEFT_OUT, Plan
from anchor_core.control.planning.slots import Slots
from anchor_core.control.ports import AnchorsPort
from anchor_core.control.sessions.cut_off import Lost
from anchor_core.control.sessions.session import Hold
from anchor_core.control.sessions.ues import Ues
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.placement.resources import limits_anything

HOLDS = {  # Each completes "It is not at its target, because".
    Hold.ANCHOR_LOST: "its anchor has failed or is out of reach",
    Hold.IDLE: "it is idle or buffering",
    Hold.TARGET_STARTING: "its target is still starting",
    Hold.TARGET_UNAVAILABLE: "its target is out of service or out of reach",
    Hold.STILL_DRAINING: "its last relocation is still draining",
    Hold.SWITCH_AWAY: "a switch that it needs is not connected, or refuses a route",
    Hold.DOUBTED: "the state has gone back, and with it the UE's tunnel; its next handover or wake settles that",
    Hold.AWAITS_APPLICATION: "an edge application has yet to acknowledge the move",
    Hold.REFUSED: "an edge application has refused the move; the next plan may ask again",
    Hold.TARGET_REFUSES: "the UPF there has refused this session, or several of its DNN, and is not asked again yet",
    Hold.LINK_FLAPS: "the only way there is over a link that flaps",
}
CUT_OFF = {
    Lost.WAKE: "It woke while the controller was away, and the SMF gave up, so its downlink has no tunnel.",
    Lost.HANDOVER: "It handed over while the controller was away, and the SMF gave up: its downlink goes astray.",
    Lost.GNB: "Its downlink goes to a gNB address that is no longer in the inventory.",
}
CUT_OFF_ADVICE = (
    "Release the UE at its gNB or the AMF, or restart its data connection. It recovers when it next connects."
)
_WEIGHING_MOVES = ("steady", "overhead-aware", "swap", "tail-aware", "optimal")  # Baselines take the nearest anchor.


class Reasons:
    def __init__(self, ues: Ues, plan: Plan, slots: Slots, anchors: AnchorsPort, wiring: Wiring) -> None:
        self._ues, self._plan, self._slots, self._anchors, self._name = ues, plan, slots, anchors, wiring.anchor_name

    def of(self, row: int) -> str:
        return self._on_its_way(row) or self._not_by_a_plan(row) or self._by_the_plan(row)

    def _on_its_way(self, row: int) -> str | None:
        lead, anchor, target = self._ues.lead(row), self._ues.anchor.item(row), self._plan.target.item(row)
        if lead.relocation and lead.relocation.destination != anchor and lead.hold is not Hold.AWAITS_APPLICATION:
            return f"It is moving to {self._name(lead.relocation.destination)}."
        if lead.hold:
            return f"It is not at {self._name(target)}, its target, because {HOLDS[lead.hold]}."
        if target != anchor and not self._ues.idle[row]:
            return f"Its move to {self._name(target)} is about to begin."
        return None

    def _not_by_a_plan(self, row: int) -> str | None:
        plan, anchor = self._plan, self._ues.anchor.item(row)
        pin, chosen = plan.pin.item(row), plan.chosen.item(row)
        if pin == anchor:
            return "An operator has pinned it here."
        if pin != UNPINNED:
            return f"An operator has pinned it to {self._name(pin)}, which could not take it. Each slot tries again."
        if self._ues.idle[row]:
            return "It is idle, and idle UEs are not planned."
        if plan.paused:
            return "Relocations are paused."
        if anchor == CORE and self._slots.planner.settings.strategy == "centralized":
            return "The strategy is centralized, which keeps every UE on the core."
        if "planner" in self._slots.last_errors:
            return "The planner is failing, so UEs stay where they are."
        if self._ues.cell[row] == NO_CELL:
            return "Its gNB is not in the inventory, so it has no cell and is not planned."
        if anchor in plan.drained:
            return "Its site is drained, and it waits for a plan to move it."
        if plan.why[row] == Why.DAMPED:
            return f"It left {self._name(plan.left.item(row))} less than a slot ago, so a move back there waits."
        if plan.why[row] != Why.PLAN and plan.refused[row] >= 0:
            return f"It was to move to {self._name(plan.refused.item(row))}, but that anchor failed, or was refused."
        if plan.why[row] in (Why.REACTION, Why.RETURN):
            return self._by_a_reaction(row)
        if plan.predicted[row] == NO_CELL and anchor == CORE:
            return "No plan has placed it yet, and the core serves it until one does."
        if not self._slots.has_applied_settings:
            return "It is where it was before the last restart or change of settings, until the next plan."
        if chosen == LEFT_OUT:
            return "The last plan left it out: it was pinned or idle then, or failed links had cut its cell off."
        if chosen != anchor:
            return f"The last plan put it at {self._name(chosen)}, but that anchor failed, or the move was refused."
        return None

    def _by_a_reaction(self, row: int) -> str:
        cell = self._name(self._ues.cell.item(row))
        if self._ues.anchor[row] == CORE and not self._slots.planner.settings.may_use_core(self._slots.topology):
            return f"When it came to {cell}, no open anchor could take it. The core serves it until the next plan."
        limited = limits_anything(self._slots.topology, self._slots.planner.settings)
        return f"When it came to {cell}, this was the cheapest open anchor{' within the limits' * limited}."

    def _by_the_plan(self, row: int) -> str:
        plan, topology, anchor = self._plan, self._slots.topology, self._ues.anchor.item(row)
        predicted = plan.predicted.item(row)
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
