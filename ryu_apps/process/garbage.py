"""Python's cycle collector, in short steps, with a rare full collection between plans.

Left alone, it runs only when more objects are made than freed. Sessions replace their parts all the time, so it would
run seldom, and then stall the event loop over hundreds of thousands of objects at once.
"""

from __future__ import annotations

import gc
import time
from collections.abc import Callable

import eventlet

from ryu_apps.process import patches

_STEP_SECONDS = 1.0
_LEAST_SECONDS_BETWEEN_FULL = 5.0
_SHARE_OF_FULL = 0.0005  # The share of the run time for full collections: the longer one takes, the rarer it is.


def collect_in_steps(busy: Callable[[], bool]) -> None:
    """A full collection frees the cycles that have grown old, of which an idle socket leaves one at every timeout.

    While the controller is `busy`, a full collection is put off, to twice its interval at most.
    """
    patches.stop_automatic_full_collections()
    last, pause = time.monotonic(), _LEAST_SECONDS_BETWEEN_FULL
    while True:
        eventlet.sleep(_STEP_SECONDS)
        if time.monotonic() < last + pause * (2 if busy() else 1):
            gc.collect(1)
        else:
            began = time.thread_time()
            gc.collect()
            last = time.monotonic()
            pause = max((time.thread_time() - began) / _SHARE_OF_FULL, _LEAST_SECONDS_BETWEEN_FULL)
