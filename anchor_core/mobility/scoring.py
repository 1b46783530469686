"""How good predictors are: in metres, and in handovers. All are asked about the same samples."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from anchor_core.mobility.attachment import Attachment
from anchor_core.mobility.predictors import Predictor
from anchor_core.mobility.tracks import Tracks
from anchor_core.mobility.trips import Trips
from anchor_core.mobility.visits import Visits

if TYPE_CHECKING:
    from anchor_core.simulation.replay import ReplayedSlot
    from anchor_core.topology import Topology

_BLOCK = 16_384


def position_errors(
    trips: Trips, samples: np.ndarray, horizon: float, predictors: Mapping[str, Predictor]
) -> dict[str, float]:
    """The root mean square of the distance, in metres, between each forecast and where the vehicle then was."""
    squares = dict.fromkeys(predictors, 0.0)
    for start in range(0, len(samples), _BLOCK):
        at = samples[start : start + _BLOCK]
        history, truth = trips.history(at), trips.later(at, horizon)
        for name, predict in predictors.items():
            squares[name] += float(((predict(history, horizon) - truth) ** 2).sum())
    return {name: (total / len(samples)) ** 0.5 for name, total in squares.items()}


def handover_scores(
    topology: Topology, slots: Iterable[ReplayedSlot], horizon: float, predictors: Mapping[str, Predictor]
) -> dict[str, Any]:
    """Over the UEs present in two slots running: how many changed cell, and for each predictor two shares.

    `foreseen` is the share of handovers whose new cell was predicted. `false_alarms` is the share of predicted
    handovers that did not happen as predicted. A share of nothing is None.
    """
    attachment, tracks = Attachment(topology), Tracks()
    handovers, hits, alarms = 0, dict.fromkeys(predictors, 0), dict.fromkeys(predictors, 0)
    previous, visits = None, Visits.none()
    for slot in slots:
        if previous is not None:
            stayed = slot.before >= 0
            serving, truth = previous.cells[slot.before[stayed]], slot.cells[stayed]
            history = tracks.take(slot.ues[stayed]).with_cells(*visits.of(slot.before[stayed]))
            handovers += int((truth != serving).sum())
            for name, predict in predictors.items():
                answer = predict(history, horizon)
                cells = answer if answer.ndim == 1 else attachment.attach(answer, serving)
                alarms[name] += int((cells != serving).sum())
                hits[name] += int(((cells != serving) & (cells == truth)).sum())
        tracks.forget(slot.left)
        tracks.add(slot.rows.ue, slot.rows.time, slot.rows.xy)
        previous, visits = slot, visits.after(slot.before, slot.cells, horizon)
    return {
        "handovers": handovers,
        "foreseen": {name: hits[name] / handovers if handovers else None for name in predictors},
        "false_alarms": {name: 1 - hits[name] / alarms[name] if alarms[name] else None for name in predictors},
    }
