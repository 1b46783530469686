"""Anchor placement for moving vehicles. The names in `__all__` are the public API; the modules are internal."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from anchor_core.errors import InputError

if TYPE_CHECKING:
    from anchor_core.files.slots import read_slot
    from anchor_core.files.topologies import read_topology
    from anchor_core.placement.plan import plan
    from anchor_core.placement.slot import Decision, Slot
    from anchor_core.topology import Topology

__all__ = ["Decision", "InputError", "Slot", "Topology", "plan", "read_slot", "read_topology"]

# Loaded on first use: the lab's UPF and `mn --custom` import this package and must start without NumPy.
_HOMES = {
    "Decision": "placement.slot",
    "Slot": "placement.slot",
    "Topology": "topology",
    "plan": "placement.plan",
    "read_slot": "files.slots",
    "read_topology": "files.topologies",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'anchor_core' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"anchor_core.{_HOMES[name]}"), name)
    return value
