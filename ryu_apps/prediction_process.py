"""The LSTM in a process of its own.

In a thread, it and a busy event loop hand the interpreter back and forth after each of thousands of NumPy calls, and
both run at half speed.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from typing import IO

import numpy as np

from anchor_core.mobility.lstm import Model
from anchor_core.mobility.tracks import History

WORTHWHILE_UES = 4000
_PER_MESSAGE = 6144


class PredictionProcess:
    """It only saves time: while it is absent or busy, the caller predicts by itself. It ends when its parent does."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self._idle: list[tuple[IO[bytes], IO[bytes]]] = []  # Taking its pipes out is the lock.

    def keep_running(self) -> None:
        if self.process and self.process.poll() is None:
            return
        # Plain pipes: they are used from the planner's thread, where green ones would not work.
        (its_input, ask), (hear, its_output) = os.pipe(), os.pipe()
        pipes = open(ask, "wb"), open(hear, "rb")  # noqa: SIM115
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        environment = {**os.environ, **threads, "PYTHONPATH": os.pathsep.join(sys.path)}
        with contextlib.suppress(OSError):
            self.process = subprocess.Popen(
                [sys.executable, "-m", __name__],
                stdin=its_input,
                stdout=its_output,
                env=environment,
                start_new_session=True,
            )
            self._idle = [pipes]
        os.close(its_input)
        os.close(its_output)

    def predict(self, model: Model, history: History, horizon: float) -> np.ndarray:
        idle = self._idle
        try:
            ask, hear = pipes = idle.pop()
        except IndexError:
            return model(history, horizon)
        try:
            parts = []
            for start in range(0, len(history), _PER_MESSAGE):
                pickle.dump((None if start else model, history[start : start + _PER_MESSAGE], horizon), ask, protocol=5)
                ask.flush()
                parts.append(pickle.load(hear))
        except (OSError, EOFError, pickle.UnpicklingError):
            for pipe in pipes:
                with contextlib.suppress(OSError):
                    pipe.close()
            return model(history, horizon)
        idle.append(pipes)
        return np.concatenate(parts)


def _serve() -> None:
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            sent, history, horizon = pickle.load(sys.stdin.buffer)
            if sent is not None:
                model = sent
            pickle.dump(model(history, horizon), sys.stdout.buffer, protocol=5)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
