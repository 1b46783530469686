"""Faults inside the controller's process. It loads this as its predictor plug-in, in runs that ask for such a fault.

A fault lasts while a file of its name exists in the folder that the environment names.
"""

from __future__ import annotations

import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from anchor_core.mobility.predictors import load_predictor
from anchor_core.mobility.tracks import History
from anchor_core.step import Planner, Step
from anchor_lab.emulation.experiment import CLOCK_JUMP_SECONDS, SABOTAGE_VARIABLE

_FOLDER = Path(os.environ[SABOTAGE_VARIABLE])
_predict = load_predictor(*json.loads((_FOLDER / "predictor.json").read_text()))
_step, _time = Planner.step, time.time


def predict(history: History, horizon: float) -> np.ndarray:
    if _is_on("predictor-failure"):
        raise RuntimeError("the lab has broken the predictor")
    return _predict(history, horizon)


def _failing_step(*arguments: Any) -> Step:
    if _is_on("planner-failure"):
        raise RuntimeError("the lab has broken the planner")
    while _is_on("slot-overrun"):
        time.sleep(0.05)
    return _step(*arguments)


def _jumping_time() -> float:
    """The machine's own clock is not the lab's to set."""
    return _time() + CLOCK_JUMP_SECONDS * _is_on("clock-jump")


def _is_on(fault: str) -> bool:
    return os.path.exists(f"{_FOLDER}/{fault}")


Planner.step, time.time = _failing_step, _jumping_time  # type: ignore[method-assign,assignment]
