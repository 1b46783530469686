"""Drives a trace's vehicles in real time: their sessions come from an SMF, and their positions over REST.

`demo` starts it as a process, on the generated city.
"""

from __future__ import annotations

import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from anchor_core.mobility.city import City
from anchor_core.network.numbering import lab_inventory
from anchor_core.simulation.replay import ReplayedSlot, replay
from anchor_core.topology import Topology
from anchor_core.trace import Trace
from anchor_lab.hosts.fleet_smf import FleetSmf, supi
from anchorctl.client import Client, Refused, Unreachable

_MOST_POSITIONS = 25_000  # In a slot. A larger city reports once a slot, not once a second.
_POSITIONS_PER_REQUEST, _MOST_UNANSWERED = 1000, 100

Task = tuple[float, Callable[[], None]]  # The first item says when, as a share of the slot.


def feed(client: Client, smf: FleetSmf, topology: Topology, trace: Trace, seed: int) -> None:
    status = client.get("/v1/status")
    length = status["slot_seconds"]
    boundary = time.monotonic() + status["next_slot_in"] - length
    cells = np.empty(0, int)
    for slot in replay(topology, trace, slot_seconds=length, shadowing=0, seed=seed, max_gap=1.0):
        changed = np.flatnonzero(np.append(cells, -1)[slot.before] != slot.cells)
        tasks = [*_sessions(smf, topology, slot, changed), *_positions(client, slot)]
        for share, task in sorted(tasks, key=lambda task: task[0]):
            time.sleep(max(boundary + share * length - time.monotonic(), 0))
            smf.wait(_MOST_UNANSWERED)
            task()
        cells, boundary = slot.cells, max(boundary + length, time.monotonic() - length)


def _sessions(smf: FleetSmf, topology: Topology, slot: ReplayedSlot, changed: np.ndarray) -> Iterator[Task]:
    """Arrivals, handovers and departures, spread over the slot."""
    for turn, (ue, cell) in enumerate(zip(slot.ues[changed].tolist(), slot.cells[changed].tolist())):
        yield (turn / len(changed) if slot.index else 0), partial(smf.want, ue, topology.ids[cell])
    for turn, ue in enumerate(slot.left.tolist()):
        yield turn / len(slot.left), partial(smf.want, ue, None)


def _positions(client: Client, slot: ReplayedSlot) -> Iterator[Task]:
    rows = slot.rows
    chosen = np.arange(len(rows.time))
    if len(chosen) > _MOST_POSITIONS:
        chosen = np.flatnonzero(rows.time == rows.time[-1])

    def post(part: np.ndarray) -> None:
        fixes = zip(rows.ue[part].tolist(), rows.xy[part].round(1).tolist(), rows.time[part].tolist())
        positions = [{"ue": supi(ue), "x": x, "y": y, "time": when} for ue, (x, y), when in fixes]
        try:
            client.request("POST", "/v1/positions", {"positions": positions})
        except Refused as refusal:
            print(f"anchorctl demo: {refusal}", file=sys.stderr)

    for start in range(0, len(chosen), _POSITIONS_PER_REQUEST):
        yield 0.95 * start / len(chosen), partial(post, chosen[start : start + _POSITIONS_PER_REQUEST])


def _exit_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


def main() -> None:
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    city = City(order["stations"], order["ues"], order["seed"])
    inventory = lab_inventory(city.topology.ids, city.topology.links, city.topology.core_index)
    smf = FleetSmf(inventory, tuple(order["pfcp"]))
    try:
        feed(Client(order["url"], order["token"]), smf, city.topology, city.trace(None), order["seed"])
    except Unreachable:
        os._exit(0)


if __name__ == "__main__":
    main()
