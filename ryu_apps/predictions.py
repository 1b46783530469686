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

from anchor_core.control.controller import PlanJob
from anchor_core.mobility.lstm import Model
from anchor_core.step import Fleet, Forecast

_PIECE = 2048  # UEs. Each piece takes the loop about 15 ms.


def predict(job: PlanJob) -> None:
    def on_loop(fleet: Fleet) -> Forecast:
        forecast = job.planner.forecast(job.topology, fleet)
        eventlet.sleep()
        return forecast

    if isinstance(job.planner.predictor, Model):
        if "scipy.spatial" not in sys.modules:  # It would keep the loop for half a second.
            eventlet.tpool.execute(importlib.import_module, "scipy.spatial")
        job.predict(time.monotonic, on_loop, _PIECE)
    else:
        job.predict(time.monotonic, partial(eventlet.tpool.execute, job.planner.forecast, job.topology))
