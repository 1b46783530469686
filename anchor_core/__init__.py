"""Anchor placement for moving vehicles. The names in `__all__` and the module `gym` are the public API."""
# ruff: noqa: F401 - The imports tell type checkers what `__getattr__` gives.

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from anchor_core.errors import InputError

if TYPE_CHECKING:
    from anchor_core.files.slots import read_slot
    from anchor_core.files.topologies import read_topology
    from anchor_core.files.traces import read_trace
    from anchor_core.placement.plan import plan
    from anchor_core.placement.policy import policy_strategy
    from anchor_core.placement.slot import Decision, Slot
    from anchor_core.study.forecasting import forecast
    from anchor_core.study.simulating import Run, simulate
    from anchor_core.study.sizing import size
    from anchor_core.study.sweeping import Runs, sweep
    from anchor_core.study.training import train
    from anchor_core.topology import Topology

# Loaded on first use: the lab's UPF and `mn --custom` import this package and must start without NumPy.
_HOMES = {
    "Decision": "placement.slot",
    "Run": "study.simulating",
    "Runs": "study.sweeping",
    "Slot": "placement.slot",
    "Topology": "topology",
    "forecast": "study.forecasting",
    "plan": "placement.plan",
    "policy_strategy": "placement.policy",
    "read_slot": "files.slots",
    "read_topology": "files.topologies",
    "read_trace": "files.traces",
    "simulate": "study.simulating",
    "size": "study.sizing",
    "sweep": "study.sweeping",
    "train": "study.training",
}
__all__ = ["InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'anchor_core' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"anchor_core.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})  # For a notebook's completion.
