"""Where a slot's prediction runs, so that it keeps the event loop from little else.

In a thread, the LSTM would wait for a busy event loop after each of thousands of NumPy calls. So it runs on the loop
in short pieces, or for a large fleet in a process of its own. Other predictors may take long, and run in a thread.
"""

from __future__ import annotations

import importlib
import sys
import time
from functools import partial

import eventlet
import eventlet.tpool
import numpy as np

from anchor_core.control.planning.job import PlanJob
from anchor_core.mobility.lstm import Model
from anchor_core.step import Fleet
from ryu_apps.prediction_process import PredictionProcess

LARGE_FLEET = 30_000
_PIECE_ON_LOOP, _PIECE_ELSEWHERE = 4096, 16_384  # UEs. Each takes the loop about 10 ms.


class Predictions:
    def __init__(self) -> None:
        self._process = PredictionProcess()

    def make(self, job: PlanJob) -> None:
        def on_loop(fleet: Fleet) -> np.ndarray:
            cells = job.planner.predict(job.topology, fleet)
            eventlet.sleep()
            return cells

        def in_thread(predict: object, *arguments: object) -> partial[np.ndarray]:
            return partial(eventlet.tpool.execute, predict, *arguments)

        if not isinstance(job.planner.predictor, Model):
            job.predict(time.monotonic, in_thread(job.planner.predict, job.topology))
        elif len(job.rows) >= LARGE_FLEET:
            self._process.keep_running()
            job.predict(time.monotonic, in_thread(self._process.predict, job.planner, job.topology), _PIECE_ELSEWHERE)
        else:
            if "scipy.spatial" not in sys.modules:  # It would keep the loop for half a second.
                eventlet.tpool.execute(importlib.import_module, "scipy.spatial")
            job.predict(time.monotonic, on_loop, _PIECE_ON_LOOP)
