"""How long a UE may not go back to the anchor that it has left. Vehicles go to and fro at the borders of cells."""

from __future__ import annotations

import numpy as np

from anchor_core.placement.settings import PlanSettings

_BACK_AND_FORTH_SLOTS = 4
_SOON_SLOTS = 2  # A move back that comes this soon after it became allowed shows that the UE is on a border.


def no_return_until(
    settings: PlanSettings, now: float, slot_length: float, to: np.ndarray, left: np.ndarray, left_until: np.ndarray
) -> np.ndarray:
    """When UEs that move `to` an anchor now may go back. They last left `left`, with the answer `left_until`.

    A latency target goes before fewer moves, so with one a UE on a border waits no longer than any other.
    """
    is_on_a_border = (to == left) & (now <= left_until + _SOON_SLOTS * slot_length) & (settings.target_latency is None)
    return now + slot_length * np.where(is_on_a_border, _BACK_AND_FORTH_SLOTS, 1)
