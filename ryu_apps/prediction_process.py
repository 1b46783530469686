"""A planner's prediction in a process of its own, which ends when its parent does."""

from __future__ import annotations

import contextlib
import logging
import os
import pickle
import subprocess
import sys
from dataclasses import dataclass
from typing import IO

import numpy as np

from anchor_core.step import Fleet, Planner
from anchor_core.topology import Topology

LOG = logging.getLogger(__name__)


@dataclass
class _Line:
    ask: IO[bytes]
    hear: IO[bytes]
    told: tuple[Planner, Topology] | None = None


class PredictionProcess:
    """It only saves time: while it is absent or busy, the caller predicts by itself."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self._idle: list[_Line] = []  # Taking the line out is the lock.

    def keep_running(self) -> None:
        if self.process and self.process.poll() is None:
            return
        if self.process:
            LOG.warning("the predictor's process has ended with status %d, and starts again", self.process.returncode)
        environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        try:
            # Plain pipes: they are used from the planner's thread, where green ones would not work.
            with contextlib.ExitStack() as its, contextlib.ExitStack() as ours:
                its_input, ask = _pipe(its, ours)
                hear, its_output = _pipe(ours, its)
                command = [sys.executable, "-m", __name__]
                self.process = subprocess.Popen(
                    command, stdin=its_input, stdout=its_output, env=environment, start_new_session=True
                )
                self._idle = [_Line(ask, hear)]
                ours.pop_all()
        except OSError as error:
            LOG.warning("the predictor's process did not start, so the controller predicts by itself: %s", error)

    def predict(self, planner: Planner, topology: Topology, fleet: Fleet) -> np.ndarray:
        """It blocks, so call it from a thread."""
        idle = self._idle
        try:
            line = idle.pop()
        except IndexError:
            return planner.predict(topology, fleet)
        try:
            news = None if line.told == (planner, topology) else (planner, topology)
            pickle.dump((news, fleet), line.ask, protocol=5)
            line.ask.flush()
            cells, line.told = pickle.load(line.hear), (planner, topology)
        except (OSError, EOFError, pickle.PickleError):
            for pipe in (line.ask, line.hear):
                with contextlib.suppress(OSError):
                    pipe.close()
            return planner.predict(topology, fleet)
        idle.append(line)
        return cells


def _pipe(readers: contextlib.ExitStack, writers: contextlib.ExitStack) -> tuple[IO[bytes], IO[bytes]]:
    read, write = os.pipe()
    return readers.enter_context(open(read, "rb")), writers.enter_context(open(write, "wb"))


def _serve() -> None:
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            news, fleet = pickle.load(sys.stdin.buffer)
            if news:
                planner, topology = news
            pickle.dump(planner.predict(topology, fleet), sys.stdout.buffer, protocol=5)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
