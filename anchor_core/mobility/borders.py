"""Predicted cells from the LSTM, which is asked only about the UEs that are heading for a cell's border."""

from __future__ import annotations

import numpy as np

from anchor_core.mobility import motion
from anchor_core.mobility.attachment import Attachment
from anchor_core.mobility.lstm import Model, reach
from anchor_core.mobility.tracks import History

_SAMPLE = 100  # UEs
_USUAL_PERCENTILE = 90
_ROUND = np.column_stack([f(np.arange(6) * np.pi / 3) for f in (np.cos, np.sin)])


def exact_cells(model: Model, attachment: Attachment, history: History, horizon: float, now: np.ndarray) -> np.ndarray:
    """(m,) for UEs in the cells `now`. Those that are left out are too deep in theirs for any answer to matter."""
    asked = history.known & ~attachment.keeps(*reach(history, horizon), now)
    cells = now.copy()
    cells[asked] = attachment.attach(model(history[asked], horizon), now[asked])
    return cells


class LikelyCells:
    """Nearly the same, for a fraction of the work. One of these serves all the pieces of a fleet, for one slot.

    A sample of the first shows how far the model usually departs from constant velocity. A UE that would be in one
    cell anywhere within that distance is given that cell, and the model is not asked.
    """

    def __init__(self) -> None:
        self._usual: np.ndarray | None = None  # Metres.

    def __call__(
        self, model: Model, attachment: Attachment, history: History, horizon: float, now: np.ndarray
    ) -> np.ndarray:
        centre = history.last_xy + horizon * history.velocity
        moving = motion.predictable(history)
        if self._usual is None:
            if len(moving) < 2 * _SAMPLE:
                return exact_cells(model, attachment, history, horizon, now)
            sample = moving[:: len(moving) // _SAMPLE]
            departures = np.hypot(*(model(history[sample], horizon) - centre[sample]).T)
            self._usual = np.percentile(departures, _USUAL_PERCENTILE)
        xy = history.last_xy.copy()
        xy[moving] = centre[moving]
        near = np.flatnonzero(history.known & ~attachment.keeps(xy, self._usual, now))
        around = attachment.attach(xy[near] + self._usual * _ROUND[:, None], np.tile(now[near], len(_ROUND)))
        around = around.reshape(len(_ROUND), len(near))
        cells, asked = now.copy(), near[(around != around[0]).any(axis=0)]
        cells[near] = around[0]
        cells[asked] = attachment.attach(model(history[asked], horizon), now[asked])
        return cells
