"""Drives the generated city's vehicles against a controller, over REST and in real time. `demo` starts it."""

from __future__ import annotations

import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from http import HTTPStatus
from ipaddress import ip_network
from typing import Any

import numpy as np

from anchor_core.mobility.city import City
from anchor_core.network.numbering import UE_POOLS
from anchor_core.simulation.replay import ReplayedSlot, replay
from anchor_core.topology import Topology
from anchor_core.trace import Trace
from anchorctl.client import Client, Refused, Unreachable

_POOL = ip_network(UE_POOLS[0])
_MOST_POSITIONS = 25_000  # In a slot. A larger city reports once a slot, not once a second.
_POSITIONS_PER_REQUEST, _SESSIONS_PER_REQUEST = 1000, 100

Request = tuple[float, str, dict[str, Any]]  # When, as a share of the slot; the path; the body.


def feed(client: Client, topology: Topology, trace: Trace, seed: int) -> None:
    status = client.get("/v1/status")
    length = status["slot_seconds"]
    boundary = time.monotonic() + status["next_slot_in"] - length
    cells = np.empty(0, int)
    for slot in replay(topology, trace, slot_seconds=length, shadowing=0, seed=seed, max_gap=1.0):
        changed = np.flatnonzero(np.append(cells, -1)[slot.before] != slot.cells)
        requests = [*_sessions(topology, trace.names, slot, changed), *_positions(trace.names, slot, length)]
        for share, path, body in sorted(requests, key=lambda request: request[0]):
            time.sleep(max(boundary + share * length - time.monotonic(), 0))
            _post(client, path, body)
        cells, boundary = slot.cells, max(boundary + length, time.monotonic() - length)


def _post(client: Client, path: str, body: dict[str, Any]) -> None:
    """The city is not alone on the controller: an SMF or a user may hold a vehicle's name, address or TEID.

    A request is all or nothing, so a refused one is halved until only such vehicles are left out.
    """
    try:
        client.request("POST", path, body)
    except Refused as refusal:
        ((key, items),) = body.items()
        if refusal.status != HTTPStatus.CONFLICT:
            print(f"anchorctl demo: {refusal}", file=sys.stderr)
        elif len(items) > 1:
            _post(client, path, {key: items[: len(items) // 2]})
            _post(client, path, {key: items[len(items) // 2 :]})


def _sessions(topology: Topology, names: Any, slot: ReplayedSlot, changed: np.ndarray) -> Iterator[Request]:
    """Arrivals, handovers and departures, spread over the slot."""
    for start in range(0, len(changed), _SESSIONS_PER_REQUEST):
        part = changed[start : start + _SESSIONS_PER_REQUEST]
        ues = [
            {
                "ue": names[ue],
                "ip": str(_POOL[ue + 1]),
                "teid": ue + 1,
                "gnb_teid": ue + 1,
                "cell": topology.ids[cell],
            }
            for ue, cell in zip(slot.ues[part].tolist(), slot.cells[part].tolist())
        ]
        yield (start / len(changed) if slot.index else 0), "/v1/ues", {"ues": ues}
    for start in range(0, len(slot.left), _SESSIONS_PER_REQUEST):
        leaving = [names[ue] for ue in slot.left[start : start + _SESSIONS_PER_REQUEST].tolist()]
        yield start / len(slot.left), "/v1/ues", {"delete": leaving}


def _positions(names: Any, slot: ReplayedSlot, length: float) -> Iterator[Request]:
    rows = slot.rows
    chosen = np.arange(len(rows.time))
    if len(chosen) > _MOST_POSITIONS:
        chosen = np.flatnonzero(rows.time == rows.time[-1])
    for start in range(0, len(chosen), _POSITIONS_PER_REQUEST):
        part = chosen[start : start + _POSITIONS_PER_REQUEST]
        fixes = zip(rows.ue[part].tolist(), rows.xy[part].round(1).tolist(), rows.time[part].tolist())
        positions = [{"ue": names[ue], "x": x, "y": y, "time": when} for ue, (x, y), when in fixes]
        yield 0.95 * start / len(chosen), "/v1/positions", {"positions": positions}


def _exit_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


def main() -> None:
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        city = City(order["stations"], order["ues"], order["seed"])
        feed(Client(order["url"], order["token"]), city.topology, city.trace(None), order["seed"])
    except Unreachable:
        os._exit(0)


if __name__ == "__main__":
    main()
