"""Why a UE is on its anchor, or is cut off, as a sentence for an operator."""

from __future__ import annotations

from anchor_core.control.columns import NO_CELL, UNPINNED
from anchor_core.control.planning.plan import Plan
from anchor_core.control.sessions.cut_off import Lost
from anchor_core.control.sessions.session import Hold
from anchor_core.control.sessions.ues import Ues
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.topology import Topology

HOLDS = {
    Hold.ANCHOR_LOST: "its anchor has failed or is out of reach",
    Hold.IDLE: "it is idle or buffering",
    Hold.TARGET_STARTING: "its target is still starting",
    Hold.TARGET_UNAVAILABLE: "its target is out of service or out of reach",
    Hold.STILL_DRAINING: "its last relocation is still draining",
    Hold.BEING_SET_UP: "its session is still being set up",
    Hold.SWITCH_AWAY: "a switch that it needs is not connected",
}
CUT_OFF = {
    Lost.WAKE: "It woke while the controller was away, and the SMF gave up, so its downlink has no tunnel.",
    Lost.HANDOVER: "It handed over while the controller was away, and the SMF gave up: its downlink goes astray.",
}
CUT_OFF_ADVICE = (
    "Release the UE at its gNB or the AMF, or restart its data connection. It recovers when it next connects."
)


def reason(row: int, ues: Ues, plan: Plan, topology: Topology, wiring: Wiring) -> str:
    lead, anchor, predicted = ues.lead(row), ues.anchor.item(row), plan.predicted.item(row)
    if lead.relocation and lead.relocation.destination != anchor:
        return f"It is moving to {wiring.anchor_name(lead.relocation.destination)}."
    if lead.hold:
        return f"It is not at {wiring.anchor_name(plan.target.item(row))}, its target, because {HOLDS[lead.hold]}."
    if plan.pin[row] != UNPINNED:
        return "An operator has pinned it here."
    if ues.idle[row]:
        return "It is idle, and idle UEs are not planned."
    if plan.paused:
        return "Relocations are paused."
    if predicted == NO_CELL:
        return "It has arrived since the last plan, and the core serves it until the next."
    if anchor == CORE:
        return "No edge anchor has taken it: none has room, is nearer or is in service, or its own has just failed."
    latency = topology.latency[predicted]
    nearest = min(plan.deployed | {anchor}, key=lambda site: (latency[site], site != anchor))
    where = f"its predicted cell, {topology.ids[predicted]}"
    if nearest == anchor:
        return f"No open anchor is nearer to {where}."
    gain = f"The anchor at {topology.ids[nearest]} is nearer to {where}, by {latency[anchor] - latency[nearest]:g}"
    return f"{gain}, but the plan found that the move costs more than it gains, or exceeds a limit."
