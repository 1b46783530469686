"""Turns the probes of a run into its figures."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from anchor_core.network.inventory import CORE_NAME
from anchor_lab.emulation.incident import Incident
from anchor_lab.emulation.ledger import Ledger
from anchor_lab.emulation.prober import EDGE, Probe
from anchor_lab.emulation.witness import Relocation
from anchor_lab.hosts.ues import Ue

RIGHT, LOST, MISROUTED, VIA_CORE = "right", "lost", "misrouted", "via_core"
FAIL_ANCHORS = ("upf-death", "upf-restart", "partition", "switch-empty")  # Or cut UEs off from theirs.
_RULE_SECONDS = 1.0  # After a handover's end marker, for the UE's rule to reach its new cell.
_IN_FLIGHT_SECONDS = 0.5  # A fault also hits probes that left just before it.


def judge(probe: Probe, ledger: Ledger, faulty_from: float = math.inf) -> str:
    """Falling back on the core is excused from `faulty_from`, when an anchor failed. Nothing else is."""
    if probe.carrier is None:
        return LOST
    if ledger.allows(probe.ue.name, probe.carrier, probe.sent, probe.received):
        return RIGHT
    # The sender's anchor turns a packet round if it has a copy of the receiver's session, as the core always does.
    sender = probe.sender
    if sender and ledger.allows(sender.name, probe.carrier, probe.sent, probe.received):
        return RIGHT
    return VIA_CORE if probe.carrier == CORE_NAME and probe.received >= faulty_from else MISROUTED


def probe_figures(probes: Sequence[Probe], fates: Sequence[str]) -> dict[str, Any]:
    counts = Counter(fates)
    bad = [(probe, fate) for probe, fate in zip(probes, fates) if fate in (LOST, MISROUTED)]
    round_trips = [(p.received - p.sent) * 1000 for p in probes if p.kind == EDGE and p.carrier and p.sampled]
    return {
        "probes_sent": len(probes),
        **{f"probes_{fate}": counts[fate] for fate in (LOST, MISROUTED, VIA_CORE)},
        "probes_forwarded_late": sum(probe.carrier is None and probe.forwarded_for > 0 for probe in probes),
        "longest_forwarding": round(max((probe.forwarded_for for probe in probes), default=0), 3),
        "probes_by_kind": dict(Counter(probe.kind for probe in probes)),
        "probes_ipv6": sum(probe.ue.address.version == 6 for probe in probes),
        "probes_4g": sum(not probe.ue.qfi for probe in probes),
        "round_trip_ms": spread(round_trips),
        "first_bad_probes": [
            {"fate": fate, "kind": p.kind, "ue": p.ue.name, "time": p.sent, "carrier": p.carrier, "handover": _moves(p)}
            for p, fate in bad[:20]
        ],
    }


def relocation_figures(relocations: Sequence[Relocation], probes: Sequence[Probe], notice: float) -> dict[str, Any]:
    """A relocation is covered if its UE was probed before the copy began, and again after the old one was gone."""
    times: dict[Ue, list[float]] = defaultdict(list)
    for probe in probes:
        times[probe.ue].append(probe.sent)
    probed = covered = 0
    for move in relocations:
        marks = (move.planned, move.planned + notice, move.finished, move.finished + 1)
        planned, copied, finished, later = (bisect_left(times[move.ue], mark) for mark in marks)
        probed += finished > planned
        covered += planned < copied < finished < later
    return {"relocations": probed, "relocations_covered": covered, "relocations_total": len(relocations)}


def reaction_figures(seconds: Mapping[str, Sequence[float]]) -> dict[str, Any]:
    return {kind: {"moves": len(each), **(spread([1000 * s for s in each]) or {})} for kind, each in seconds.items()}


def fault_figures(incidents: Sequence[Incident], probes: Sequence[Probe], fates: Sequence[str]) -> list[dict[str, Any]]:
    """Each fault answers for the probes from its start to the next one's. Recovery is when the last lost one left."""
    sent = [probe.sent for probe in probes]
    cuts = [*(bisect_left(sent, incident.start - _IN_FLIGHT_SECONDS) for incident in incidents), len(probes)]
    rows = []
    for incident, first, last in zip(incidents, cuts, cuts[1:]):
        counts = Counter(fates[first:last])
        lost = [probe for probe, fate in zip(probes[first:last], fates[first:last]) if fate == LOST]
        rows.append(
            {
                "fault": incident.fault,
                "probes_sent": last - first,
                **{f"probes_{fate}": counts[fate] for fate in (LOST, MISROUTED, VIA_CORE)},
                "lost_in_handover": sum(map(_moves, lost)),
                "forwarded_late": sum(probe.forwarded_for > 0 for probe in lost),
                "longest_forwarding": round(max((probe.forwarded_for for probe in probes[first:last]), default=0), 3),
                "recovered_after": round(max(0.0, lost[-1].sent - incident.start), 3) if lost else 0.0,
                "probes_since_recovery": last - (bisect_right(sent, lost[-1].sent) if lost else first),
                **incident.facts,
            }
        )
        if incident.repaired:
            rows[-1]["repaired_after"] = round(incident.repaired - incident.start, 3)
    return rows


def spread(numbers: Sequence[float]) -> dict[str, float] | None:
    """Percentiles are by nearest rank."""
    ordered = sorted(numbers)
    ranks = {"median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
    return {
        name: round(ordered[math.ceil(len(ordered) * rank) - 1], 3) for name, rank in ranks.items() if ordered
    } or None


def _moves(probe: Probe) -> bool:
    ues = (ue for ue in (probe.ue, probe.sender) if ue)
    return any(ue.is_handing_over(probe.sent, probe.sent + _IN_FLIGHT_SECONDS, _RULE_SECONDS) for ue in ues)
