"""Turns replayed slots into what the radio network would see."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from anchor_core.network.inventory import Inventory
from anchor_lab.emulation.experiment import Traffic

if TYPE_CHECKING:
    from anchor_core.simulation.replay import ReplayedSlot
    from anchor_core.topology import Topology
    from anchor_core.trace import Trace


def traffic(topology: Topology, inventory: Inventory, trace: Trace, slots: Iterable[ReplayedSlot]) -> Iterator[Traffic]:
    gnbs = {topology.index[gnb.name]: number for number, gnb in enumerate(inventory.gnbs)}
    serving: dict[int, int] = {}
    for slot in slots:
        cells = dict(zip(slot.ues.tolist(), slot.cells.tolist()))
        rows, names = slot.rows, trace.names
        yield Traffic(
            left=[names[ue] for ue in slot.left.tolist()],
            arrived=[(names[ue], gnbs[cells[ue]]) for ue in slot.arrived.tolist()],
            handed_over=[(names[ue], gnbs[cell]) for ue, cell in cells.items() if serving.get(ue, cell) != cell],
            positions=list(zip((names[ue] for ue in rows.ue.tolist()), *rows.xy.T.tolist(), rows.time.tolist())),
        )
        serving = cells
