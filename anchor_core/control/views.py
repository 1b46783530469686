"""The state as the REST API shows it. Nothing here changes anything."""

from __future__ import annotations

import bisect
import heapq
from itertools import islice
from typing import Any

import numpy as np

from anchor_core.control.anchors import READY, Anchor
from anchor_core.control.controller import Controller
from anchor_core.control.n4 import address_text
from anchor_core.control.session import Session
from anchor_core.control.state import State
from anchor_core.control.ues import NOWHERE, UNPINNED
from anchor_core.network.wiring import CORE
from anchor_core.placement.objective import rank
from anchor_core.topology import Topology

Json = dict[str, Any]
_SORTABLE = 10_000  # With more matches than this, walking the sorted names finds a page sooner than sorting them.


def assignments(controller: Controller, anchor: int | None, cell: int | None, after: str | None, limit: int) -> Json:
    ues = controller.state.ues
    chosen = ues.serial > 0
    if anchor is not None:
        chosen &= ues.anchor == anchor
    if cell is not None:
        chosen &= ues.cell == cell
    total = int(chosen.sum())
    if total > _SORTABLE or total == len(ues):
        start = 0 if after is None else bisect.bisect_right(ues.in_order, after)
        wanted = chosen.tobytes()
        names = list(islice((name for name in islice(ues.in_order, start, None) if wanted[ues.row[name]]), limit + 1))
    else:
        matching = (ues.sessions[row][0].ue for row in np.flatnonzero(chosen).tolist())
        names = heapq.nsmallest(limit + 1, (name for name in matching if after is None or name > after))
    return {
        "slot": controller.state.slot,
        "total": total,
        "assignments": [_assignment(controller, name) for name in names[:limit]],
        "next": names[limit - 1] if len(names) > limit else None,
    }


def assignment(controller: Controller, name: str) -> Json:
    state, ues = controller.state, controller.state.ues
    row = ues.row[name]
    history = ues.tracks.take(np.array([row]))
    x, y = history.last_xy[0].tolist()
    moves = [{"slot": slot, "from": state.anchor_name(a), "to": state.anchor_name(b)} for slot, a, b in ues.moves[row]]
    return {
        **_assignment(controller, name),
        "target": state.anchor_name(ues.target.item(row)),
        "pinned": ues.pin.item(row) != UNPINNED,
        "reason": _reason(controller, row),
        "path": _path(state, row),
        "position": {"x": x, "y": y} if history.known[0] else None,
        "load_mbps": _load(ues.load[[row]]),
        "moves": moves,
        "sessions": [_session(state, session) for session in ues.sessions[row]],
    }


def anchors(controller: Controller) -> Json:
    state = controller.state
    shown = [*state.anchors.running, *state.anchors.avoided()]
    edges = [_anchor(state, state.anchors.at[site]) for site in sorted(set(shown) - {CORE})]
    drained = [state.anchor_name(site) for site in sorted(state.drained)]
    return {"anchors": edges, "core": _anchor(state, state.anchors.core), "drained": drained}


def cells(controller: Controller) -> Json:
    state, ues = controller.state, controller.state.ues
    rows = ues.rows(ues.cell != NOWHERE)
    width = len(state.topology.ids) + 1
    pairs, counts = np.unique(ues.cell[rows] * width + ues.anchor[rows] + 1, return_counts=True)
    found: dict[int, Json] = {}
    for count, pair in sorted(zip(counts.tolist(), pairs.tolist()), reverse=True):
        cell, anchor = divmod(pair, width)
        entry = {"cell": state.topology.ids[cell], "ues": 0, "anchor": state.anchor_name(anchor - 1)}
        found.setdefault(cell, entry)["ues"] += count
    return {"slot": state.slot, "cells": [found[cell] for cell in sorted(found)]}


def latency(controller: Controller) -> dict[str, float]:
    """What the connected UEs have now, as opposed to what was planned for them. Empty if there are none."""
    ues, topology = controller.state.ues, controller.slots.topology
    rows = ues.rows((ues.cell != NOWHERE) & ~ues.idle)
    if not len(rows):
        return {}
    values = np.sort(_latencies(topology, ues.cell[rows], ues.anchor[rows]))
    ranks = {f"p{percent}": values.item(rank(len(values), percent) - 1) for percent in (50, 90, 99)}
    return {"mean": float(values.mean()), **ranks, "max": values.item(-1)}


def status(controller: Controller, store_error: Exception | None = None) -> Json:
    state, slots, fabric = controller.state, controller.slots, controller.state.fabric
    ready = not fabric.unsynced and state.anchors.core.state == READY and not store_error
    quiet = not any(table.busy for table in fabric.tables) and not fabric.routes.changing
    return {
        "slot": state.slot,
        "slot_seconds": slots.planner.settings.slot_seconds,
        "next_slot_in": max(slots.next_at - state.now, 0.0),
        "ready": ready,
        "settled": quiet and not state.unsettled and not state.sessions.busy,
        "paused": state.paused,
        "ues": len(state.ues),
        "sessions": len(state.sessions.by_seid),
        "moving": len(state.moving),
        "core": state.anchors.shown_state(state.anchors.core),
        "smfs": sorted(state.smfs),
        "switches": {
            "total": len(fabric.tables),
            "connected": sum(table.connected for table in fabric.tables),
            "synced": len(fabric.tables) - len(fabric.unsynced),
        },
        "switches_down": [name for name, table in zip(state.wiring.names, fabric.tables) if not table.connected],
        "links_down": [[link.a, link.b] for link in fabric.links_down()],
        "rules": sum(len(table.wanted) for table in fabric.tables),
        "rules_refused": fabric.refusals,
        "rules_repaired": fabric.repairs,
        "anchors_started": state.anchors.started,
        "anchors_stopped": state.anchors.stopped,
        "anchor_failures": state.anchors.failures,
        "relocations": {key: state.relocations[key] for key in ("placed", "moved", "to_core", "abandoned")},
        "slot_failures": {key: slots.troubles[key] for key in ("overrun", "predictor", "planner")},
        "ues_expired": slots.troubles["expired"],
        "errors": {**slots.last_errors, **({"store": str(store_error)} if store_error else {})},
        "last_slot": slots.history[-1] if slots.history else None,
    }


def unconfirmed(controller: Controller, seids: list[int]) -> list[int]:
    """Those of the sessions whose last change their anchor has yet to confirm."""
    sessions = filter(None, map(controller.state.sessions.by_seid.get, seids))
    return [session.seid for session in sessions if session.closing or session.changes or not _is_held(session)]


def _is_held(session: Session) -> bool:
    copy = session.copies.get(session.anchor)
    return copy is not None and copy.seid is not None


def _assignment(controller: Controller, name: str) -> Json:
    state, ues, topology = controller.state, controller.state.ues, controller.slots.topology
    row = ues.row[name]
    cell, predicted, anchor = ues.cell.item(row), ues.predicted.item(row), ues.anchor.item(row)
    lead = ues.lead(row)
    site = topology.core_index if anchor == CORE else anchor
    return {
        "ue": name,
        "cell": None if cell == NOWHERE else topology.ids[cell],
        "anchor": state.anchor_name(anchor),
        "latency": None if cell == NOWHERE else topology.latency.item(cell, site),
        "state": "moving" if lead.move else "pending" if not _is_held(lead) else "active" if lead.facts.gnb else "idle",
        "predicted_cell": None if predicted == NOWHERE else topology.ids[predicted],
    }


def _latencies(topology: Topology, cells: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    return topology.latency[cells, np.where(anchors == CORE, topology.core_index, anchors)]


def _session(state: State, session: Session) -> Json:
    return {
        "teids": list(session.facts.teids),
        "addresses": [address_text(address) for address in session.facts.addresses],
        "gnb": session.facts.gnb and address_text(session.facts.gnb),
        "anchor": state.anchor_name(session.anchor),
        "copies": [state.anchor_name(site) for site in session.copies],
    }


def _anchor(state: State, anchor: Anchor) -> Json:
    rows = state.ues.rows(state.ues.anchor == anchor.site)
    return {
        "site": anchor.name,
        "state": state.anchors.shown_state(anchor),
        "ues": len(rows),
        "sessions": len(anchor.sessions),
        "load_mbps": _load(state.ues.load[rows]),
        "last_refusal": anchor.last_refusal or None,
    }


def _load(loads: np.ndarray) -> float | None:
    return float(np.nansum(loads)) if np.isfinite(loads).any() else None


def _path(state: State, row: int) -> list[str]:
    """The switches that its uplink crosses."""
    start = state.wiring.cell_switch.get(state.ues.cell.item(row))
    end = state.wiring.sites[state.ues.anchor.item(row)].n3.switch
    return [] if start is None else [state.wiring.names[switch] for switch in state.fabric.routes.path(start, end)]


def _reason(controller: Controller, row: int) -> str:
    state, ues, topology = controller.state, controller.state.ues, controller.slots.topology
    lead, anchor, predicted = ues.lead(row), ues.anchor.item(row), ues.predicted.item(row)
    if lead.move and lead.move.destination != anchor:
        return f"It is moving to {state.anchor_name(lead.move.destination)}."
    if lead.hold:
        return f"It is not at {state.anchor_name(ues.target.item(row))}, its target, because {lead.hold}."
    if ues.pin[row] != UNPINNED:
        return "An operator has pinned it here."
    if ues.idle[row]:
        return "It is idle, and idle UEs are not planned."
    if state.paused:
        return "Relocations are paused."
    if predicted == NOWHERE:
        return "It has arrived since the last plan, and the core serves it until the next."
    if anchor == CORE:
        return "No edge anchor has taken it: none has room, is nearer or is in service, or its own has just failed."
    latency = topology.latency[predicted]
    nearest = min(state.deployed | {anchor}, key=lambda site: (latency[site], site != anchor))
    where = f"its predicted cell, {topology.ids[predicted]}"
    if nearest == anchor:
        return f"No open anchor is nearer to {where}."
    gain = f"{topology.ids[nearest]} is {latency[anchor] - latency[nearest]:g} nearer to {where}"
    return f"{gain}, but the plan found that the move costs more than it gains, or exceeds a limit."
