"""How long a UE may not go back to the anchor that it has left. Vehicles go to and fro at the borders of cells.

Cells that adjoin may be far apart in the network, and then a UE that waits has a high latency. So the long waits are
only for a UE that has gone back twice in a row. By then one that drives across a border is on the far side.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import CORE, Rule
from anchor_core.topology import Topology

_WAIT_SLOTS = np.array([1, 1, 4, 8])  # By how many times in a row the UE has gone back.
_SOON_SLOTS = 2  # Going back counts if it comes this soon after it became allowed.


def after_moves(
    settings: PlanSettings, now: float, slot_length: float, go_back: np.ndarray, until: np.ndarray, returns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For UEs that move now, the new `until`, when they may go back, and `returns`, how often in a row they have.

    A latency target goes before fewer moves, so with one a UE on a border waits no longer than any other.
    """
    counts = go_back & (now <= until + _SOON_SLOTS * slot_length) & (settings.target_latency is None)
    returns = np.where(counts, np.minimum(returns + 1, len(_WAIT_SLOTS) - 1), 0)
    return now + slot_length * _WAIT_SLOTS[returns], returns


def waits_long(returns: np.ndarray) -> np.ndarray:
    return _WAIT_SLOTS[returns] > _WAIT_SLOTS[0]


def may_wait_at(topology: Topology, settings: PlanSettings, running: Iterable[int], rule: Rule | None) -> list[int]:
    """The anchors on which a UE may be kept waiting."""
    return [*set(running).difference(rule.draining if rule else ()), *[CORE] * settings.may_use_core(topology)]
