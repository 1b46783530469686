"""The state as the REST API shows it. Nothing here changes anything."""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from anchor_core.control.anchors import READY, Anchor
from anchor_core.control.controller import Controller
from anchor_core.control.copies import awaits_the_core
from anchor_core.control.n4 import address_text
from anchor_core.control.session import Session
from anchor_core.control.state import State
from anchor_core.control.ues import NOWHERE, UNPINNED, Ues
from anchor_core.network.wiring import CORE
from anchor_core.placement.objective import rank
from anchor_core.topology import Topology

Json = dict[str, Any]
_STRIDE = 100
_SORTABLE = 5000  # With more matches than this, walking the sorted names finds a page sooner than sorting them.


def assignments(controller: Controller, anchor: int | None, cell: int | None, after: str | None, limit: int) -> Json:
    ues = controller.state.ues
    chosen = ues.serial > 0
    if anchor is not None:
        chosen &= ues.anchor == anchor
    if cell is not None:
        chosen &= ues.cell == cell
    total = int(chosen.sum())
    start = 0 if after is None else bisect.bisect_right(ues.in_order, after)
    if total == len(ues):
        names = ues.in_order[start : start + limit + 1]
    elif total > _SORTABLE:
        names = _first_chosen(ues, chosen, start, limit + 1)
    else:
        matching = [ues.sessions[row][0].ue for row in np.flatnonzero(chosen).tolist()]
        names = sorted(matching if after is None else [name for name in matching if name > after])
    return {
        "slot": controller.state.slot,
        "total": total,
        "assignments": _assignments(controller, names[:limit]),
        "next": names[limit - 1] if len(names) > limit else None,
    }


def assignment(controller: Controller, name: str) -> Json:
    state, ues = controller.state, controller.state.ues
    row = ues.row[name]
    history = ues.tracks.take(np.array([row]))
    x, y = history.last_xy[0].tolist()
    moves = [{"slot": slot, "from": state.anchor_name(a), "to": state.anchor_name(b)} for slot, a, b in ues.moves[row]]
    return {
        **_assignments(controller, [name])[0],
        "target": state.anchor_name(ues.target.item(row)),
        "pinned": ues.pin.item(row) != UNPINNED,
        "reason": _reason(controller, row),
        "path": _path(state, row),
        "position": {"x": x, "y": y} if history.known[0] else None,
        "load_mbps": None if np.isnan(ues.load[row]) else ues.load.item(row),
        "moves": moves,
        "sessions": [_session(state, session) for session in ues.sessions[row]],
    }


def anchors(controller: Controller) -> Json:
    state = controller.state
    shown = [*state.anchors.running, *state.anchors.avoided()]
    ues, width = state.ues, len(state.topology.ids) + 1
    rows = ues.rows()
    places, measured = ues.anchor[rows] - CORE, np.isfinite(ues.load[rows])
    counts, metered = np.bincount(places, minlength=width), np.bincount(places[measured], minlength=width)
    loads = np.bincount(places[measured], ues.load[rows[measured]], minlength=width)

    def describe(anchor: Anchor) -> Json:
        place = anchor.site - CORE
        return {
            "site": anchor.name,
            "state": state.anchors.shown_state(anchor),
            "ues": counts.item(place),
            "sessions": len(anchor.sessions),
            "load_mbps": loads.item(place) if metered[place] else None,
            "last_refusal": anchor.last_refusal or None,
        }

    return {
        "anchors": [describe(state.anchors.at[site]) for site in sorted(set(shown) - {CORE})],
        "core": describe(state.anchors.core),
        "drained": [state.anchor_name(site) for site in sorted(state.drained)],
    }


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
    return {
        "slot": state.slot,
        "slot_seconds": slots.planner.settings.slot_seconds,
        "next_slot_in": max(slots.next_at - state.now, 0.0),
        "ready": ready,
        "settled": fabric.quiet and not state.unsettled and not state.agenda.busy,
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
    state = controller.state
    sessions = filter(None, map(state.sessions.by_seid.get, seids))
    return [
        session.seid
        for session in sessions
        if session.closing or session.changes or not _is_held(session) or awaits_the_core(state, session)
    ]


def _is_held(session: Session) -> bool:
    copy = session.copies.get(session.anchor)
    return copy is not None and copy.seid is not None


def _first_chosen(ues: Ues, chosen: np.ndarray, start: int, most: int) -> list[str]:
    """At least `most` names of chosen UEs, if there are that many, in order from `start`."""
    names: list[str] = []
    wanted, row = chosen.tobytes(), ues.row
    while len(names) < most and start < len(ues):
        names += [name for name in ues.in_order[start : start + most + _STRIDE] if wanted[row[name]]]
        start += most + _STRIDE
    return names


def _assignments(controller: Controller, names: list[str]) -> list[Json]:
    ues, topology = controller.state.ues, controller.slots.topology
    rows = np.fromiter(map(ues.row.__getitem__, names), np.intp, len(names))
    cells, anchors = ues.cell[rows], ues.anchor[rows]
    columns = rows, cells, anchors, _latencies(topology, cells, anchors), ues.predicted[rows]
    ids = topology.ids
    return [
        {
            "ue": name,
            "cell": None if cell == NOWHERE else ids[cell],
            "anchor": "core" if anchor == CORE else ids[anchor],
            "latency": None if cell == NOWHERE else latency,
            "state": _stage(ues, row),
            "predicted_cell": None if predicted == NOWHERE else ids[predicted],
        }
        for name, row, cell, anchor, latency, predicted in zip(names, *(column.tolist() for column in columns))
    ]


def _stage(ues: Ues, row: int) -> str:
    lead = ues.lead(row)
    return "moving" if lead.move else "pending" if not _is_held(lead) else "active" if lead.facts.gnb else "idle"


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
    gain = f"The anchor at {topology.ids[nearest]} is nearer to {where}, by {latency[anchor] - latency[nearest]:g}"
    return f"{gain}, but the plan found that the move costs more than it gains, or exceeds a limit."
