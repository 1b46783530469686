"""Where each UE will be, a given time after its last fix."""

from __future__ import annotations

import os
from typing import Callable

import numpy as np

from anchor_core.errors import InputError
from anchor_core.mobility.lstm import read_model
from anchor_core.mobility.tracks import History
from anchor_core.plug_ins import PlugIn, load_plug_in

Predictor = Callable[[History, float], np.ndarray]

PREDICTORS = ("lstm", "velocity", "last")


def last(history: History, horizon: float) -> np.ndarray:
    return history.last_xy.copy()


def velocity(history: History, horizon: float) -> np.ndarray:
    return history.last_xy + horizon * history.velocity


def load_predictor(name: str, model: str | os.PathLike[str] | None = None) -> Predictor:
    """The predictor `name`, or a user's own as "package.module:function". Its answer is NaN for a UE with no fix."""
    if name == "lstm":
        return read_model(model)
    if name in PREDICTORS:
        return velocity if name == "velocity" else last
    module, _, attribute = name.partition(":")
    if not isinstance(name, PlugIn) and (not module or not attribute or module.startswith(".")):
        raise InputError(f"unknown predictor {name!r}: use {', '.join(PREDICTORS)}, or package.module:function")
    return _checked(name, load_plug_in("predictor", name))


def _checked(name: str, function: Predictor) -> Predictor:
    """A user's function gets the UEs that have a fix, or all if none has. It may answer with cells, as (m,) indices."""

    def predict(history: History, horizon: float) -> np.ndarray:
        asked = history.known | (history.cells is not None and not history.known.any())
        if not asked.any():
            return history.last_xy.copy()
        given, shape = history[asked], (int(asked.sum()), 2)
        answer = function(given, horizon)
        try:
            values = np.asarray(answer, float)
        except (TypeError, ValueError):
            raise InputError(f"predictor {name!r} returned no array: return {shape} metres") from None
        if history.cells is not None and values.shape == shape[:1] and (values % 1 == 0).all():
            cells = history.cells[:, 0].astype(np.int64)
            cells[asked] = values
            return cells
        if values.shape != shape:
            raise InputError(f"predictor {name!r} returned shape {values.shape}: return {shape}, in metres, or cells")
        if not np.isfinite(values[given.known]).all():
            raise InputError(f"predictor {name!r} returned NaN or infinity: return `last_xy` where it cannot tell")
        result = history.last_xy.copy()
        result[asked] = values
        return result

    return predict
