"""Where a slot's prediction runs, so that it keeps the event loop from little else.

In a thread, the LSTM would wait for a busy event loop after each of thousands of NumPy calls. So it runs on the loop
in short pieces. Other predictors may take long, and run in a thread.
"""

from __future__ import annotations

import importlib
import sys
import time
from functools import partial

import eventlet
import eventlet.tpool
import numpy as np

from anchor_core.control.controller import PlanJob
from anchor_core.mobility.borders import LikelyCells
from anchor_core.mobility.lstm import Model
from anchor_core.step import Fleet

LARGE_FLEET = 30_000  # From this size on, the LSTM is used sparingly.
_PIECE, _SPARING_PIECE = 4096, 12_288  # UEs. Each takes the loop about 15 ms.


def predict(job: PlanJob) -> None:
    sparing = LikelyCells() if len(job.rows) >= LARGE_FLEET else None

    def on_loop(fleet: Fleet) -> np.ndarray:
        cells = job.planner.predict(job.topology, fleet, sparing)
        eventlet.sleep()
        return cells

    if isinstance(job.planner.predictor, Model):
        if "scipy.spatial" not in sys.modules:  # It would keep the loop for half a second.
            eventlet.tpool.execute(importlib.import_module, "scipy.spatial")
        job.predict(time.monotonic, on_loop, _SPARING_PIECE if sparing else _PIECE)
    else:
        job.predict(time.monotonic, partial(eventlet.tpool.execute, job.planner.predict, job.topology))
