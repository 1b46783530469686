"""How long a UE may not go back to the anchor that it has left. Vehicles go to and fro at the borders of cells."""

from __future__ import annotations

import numpy as np

_BACK_AND_FORTH_SLOTS = 4
_SOON_SLOTS = 2  # A move back that comes this soon after it became allowed shows that the UE is on a border.


def no_return_until(
    now: float, slot_seconds: float, to: np.ndarray, left: np.ndarray, left_until: np.ndarray
) -> np.ndarray:
    """When UEs that move `to` an anchor now may go back. They last left `left`, with the answer `left_until`."""
    is_on_a_border = (to == left) & (now <= left_until + _SOON_SLOTS * slot_seconds)
    return now + slot_seconds * np.where(is_on_a_border, _BACK_AND_FORTH_SLOTS, 1)
