"""A sweep's runs, averaged over their seeds."""

from __future__ import annotations

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from anchor_core.simulation.run import BY_VEHICLE, student_half_width

AXES = ("strategy", "predictor", "react", "anchors", "alpha")


def over_seeds(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A row for each setting: each measure's mean over its `seeds`, and the 95 % half-width, which needs two."""
    groups: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[axis] for axis in AXES), []).append(row)
    means = []
    for setting, runs in groups.items():
        mean: dict[str, Any] = {**dict(zip(AXES, setting)), "seeds": len(runs)}
        for name in (name for name in runs[0] if f"{name}_ci95" in runs[0] or name in BY_VEHICLE):
            values = [run[name] for run in runs if run[name] is not None]
            mean[name] = statistics.fmean(values) if values else None
            mean[f"{name}_ci95"] = student_half_width(np.array(values))
        means.append(mean)
    return means
