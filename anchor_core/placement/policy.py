"""A learned policy as a strategy. The environment sees and acts through these functions, so it trains what runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from anchor_core.errors import InputError
from anchor_core.placement.costs import cheapest
from anchor_core.placement.problem import Choice, Problem

OBSERVED = ("predicted", "anchored", "deployed", "candidate")


def policy_strategy(policy: Callable[[np.ndarray], ArrayLike]) -> Callable[[Problem], Choice]:
    """The strategy that asks `policy(observation)` for an action, as `PlacementEnv` defines both."""

    def strategy(problem: Problem) -> Choice:
        slot, stations = problem.slot, len(problem.topology.ids)
        seen = observe(stations, slot.cell, slot.anchor, slot.count, slot.deployed, problem.candidates)
        return act(problem, policy(seen))

    strategy.__module__ = getattr(policy, "__module__", "")
    strategy.__name__ = getattr(policy, "__name__", type(policy).__name__)
    return strategy


def observe(
    stations: int,
    cell: np.ndarray,
    anchor: np.ndarray,
    count: np.ndarray | None,
    deployed: Sequence[int],
    candidates: np.ndarray,
) -> np.ndarray:
    """(4, stations) float32, in the order of `OBSERVED`, for `count` UEs (or one) at each `cell` and `anchor`."""
    seen = np.zeros((len(OBSERVED), stations), np.float32)
    predicted = np.bincount(cell, count, stations)
    seen[0] = predicted / (predicted.sum() or 1)
    seen[1] = np.bincount(anchor + 1, count, stations + 1)[1:] / (predicted.sum() or 1)
    seen[2, list(deployed)] = seen[3, candidates] = 1
    return seen


def act(problem: Problem, action: Any) -> Choice:
    """Open the candidates of highest score, and put each UE where it costs least by the objective's weights.

    Among equal scores a running anchor comes first, so an action of all zeros changes nothing.
    """
    scores, stations = np.asarray(action, dtype=float), len(problem.topology.ids)
    if scores.shape != (stations,) or not np.isfinite(scores).all():
        raise InputError(
            f"an action is a finite score for each of the {stations} stations, and this has shape {scores.shape}"
        )
    running = np.zeros(stations, bool)
    running[list(problem.slot.deployed)] = True
    order = np.lexsort((~running[problem.candidates], -scores[problem.candidates]))
    sites = np.sort(problem.candidates[order[: problem.anchors]])
    return Choice(sites, cheapest(problem, sites, problem.settings.weights))
