"""How long a UE may not go back to the anchor that it has left. Vehicles go to and fro at the borders of cells."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from anchor_core.placement.objective import stations
from anchor_core.placement.settings import PlanSettings
from anchor_core.topology import Topology

_BACK_AND_FORTH_SLOTS = 4
_MOST_TIMES_THE_NEAREST = 3 + 1e-12  # A plan leaves no UE further, on the default weights. Rounding decides no tie.
_SOON_SLOTS = 2  # A move back that comes this soon after it became allowed shows that the UE is on a border.


def no_return_until(
    settings: PlanSettings, now: float, slot_length: float, to: np.ndarray, left: np.ndarray, left_until: np.ndarray
) -> np.ndarray:
    """When UEs that move `to` an anchor now may go back. They last left `left`, with the answer `left_until`.

    A latency target goes before fewer moves, so with one a UE on a border waits no longer than any other.
    """
    is_on_a_border = (to == left) & (now <= left_until + _SOON_SLOTS * slot_length) & (settings.target_latency is None)
    return now + slot_length * np.where(is_on_a_border, _BACK_AND_FORTH_SLOTS, 1)


def is_near_enough(topology: Topology, open_anchors: Collection[int], cell: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Whether UEs may be kept `at` their anchors for longer than a slot."""
    running = stations(topology, np.array(list(open_anchors), np.intp))
    nearest = topology.latency[np.ix_(running, cell)].min(axis=0, initial=np.inf)
    return topology.latency[stations(topology, at), cell] <= _MOST_TIMES_THE_NEAREST * nearest
