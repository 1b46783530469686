"""Python's cycle collector, in steps so short that no packet's rule waits for it.

Left alone it looks only when objects outnumber those freed. Sessions replace their parts all the time, so it would look
seldom, and then at hundreds of thousands of objects at once.
"""

from __future__ import annotations

import gc
import itertools

import eventlet

_STEP_SECONDS = 0.1
_STEPS_BETWEEN_FULL = 36_000  # An hour. Sessions hold no cycles, and only the rare closed connection grows old in one.


def collect_in_steps() -> None:
    gc.set_threshold(20_000, 5, 2**30)
    for step in itertools.count(1):
        eventlet.sleep(_STEP_SECONDS)
        gc.collect(1 if step % _STEPS_BETWEEN_FULL else 2)
