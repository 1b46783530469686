"""How many anchors a latency target needs over a trace, found by simulating with different numbers of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from anchor_core.errors import InputError
from anchor_core.placement.anchor_count import least_passing
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.rounds import Round
from anchor_core.simulation.run import play
from anchor_core.topology import Topology

_FEW_NEWCOMERS, _MANY_NEWCOMERS = 0.02, 0.1  # Above a tenth, they are the 90th percentile.
_SETTLED_SLOTS = 3


class Trial(NamedTuple):
    """A run with a fixed number of anchors. The arrays have an entry for each scored slot that has UEs."""

    anchors: int
    start: np.ndarray  # seconds
    f1: np.ndarray
    met: float  # the share of these slots in which f1 keeps to the target
    open_share: dict[str, float]  # of the slots in which each site ran an anchor, most first
    sites: list[str]  # the deployment that met the target in the most slots


class Sizing(NamedTuple):
    answer: Trial | None  # None if no number of anchors meets the target
    trials: list[Trial]  # by number of anchors
    demand: np.ndarray  # (stations,) mean UEs in each cell


def size(
    topology: Topology,
    rounds: Callable[[], Iterable[Round]],
    settings: PlanSettings,
    target: float,
    share: float,
    react: bool = False,
) -> Sizing:
    """The fewest anchors, up to `settings.anchors`, that keep the 90th percentile to `target` in `share` of the slots.

    `rounds` plays the trace from its start. The answer meets the target, and one anchor fewer was seen to miss it.
    """
    most = settings.anchors or int(topology.is_site.sum())
    trials: dict[int, Trial] = {}

    def passes(anchors: int) -> bool:
        if anchors not in trials:
            fixed = settings.updated({"anchors": anchors, "target_latency": None})
            trials[anchors] = _trial(anchors, play(topology, rounds(), fixed, react=react), target)
        return trials[anchors].met >= share - 1e-12

    demand, slots = np.zeros(len(topology.ids)), 0
    for each in rounds():
        demand, slots = demand + np.bincount(each.cells, minlength=len(demand)), slots + 1
    guess = min(_greedy_cover(topology, demand, target), most)
    # Asking the most at once spares the climb to it when the target is out of reach.
    fewest = (
        least_passing(passes, guess, most) if passes(guess) or passes(min(2 * guess, most)) or passes(most) else None
    )
    for part in (0.25, 0.5, 0.75, 1.5):  # The neighbourhood shows what more or fewer anchors would buy.
        passes(min(max(round((fewest or guess) * part), 1), most))
    while fewest and (fewer := [anchors for anchors in trials if anchors < fewest and passes(anchors)]):
        fewest = least_passing(passes, min(fewer), most)  # A heuristic may do better with fewer.
    return Sizing(trials[fewest] if fewest else None, [trials[anchors] for anchors in sorted(trials)], demand / slots)


def warm_up(newcomers: np.ndarray) -> int:
    """How many of a trace's first slots to pass over, from each slot's share of newcomers, (slots,).

    A simulation that starts empty fills for a while, and so does a sparse trace. No number of anchors helps those
    slots, whose newcomers are on the core, and sites that were chosen for their few UEs would be kept.
    """
    if len(newcomers) < 2:
        return 0
    settled = newcomers[1:] <= np.clip(2 * np.median(newcomers[len(newcomers) // 2 :]), _FEW_NEWCOMERS, _MANY_NEWCOMERS)
    # The slot before the first settled ones is played but not scored, like any trace's first.
    return next((slot for slot in range(len(settled) * 3 // 4) if settled[slot : slot + _SETTLED_SLOTS].all()), 0)


def _trial(anchors: int, records: Iterable[dict], target: float) -> Trial:
    start, f1 = [], []
    sites: Counter[str] = Counter()
    deployments: Counter[tuple[str, ...]] = Counter()
    for record in records:
        if record["f1"] is not None:
            start.append(record["start"])
            f1.append(record["f1"])
            sites.update(record["sites"])
            deployments[tuple(record["sites"])] += int(record["f1"] <= target * (1 + 1e-9))
    if not f1:
        raise InputError("no UE is present after the trace's first slot; give a longer trace")
    met = sum(deployments.values()) / len(f1)
    open_share = {site: count / len(f1) for site, count in sites.most_common()}
    return Trial(anchors, np.array(start), np.array(f1), met, open_share, list(deployments.most_common(1)[0][0]))


def _greedy_cover(topology: Topology, demand: np.ndarray, target: float) -> int:
    """A first guess: the sites that a greedy cover needs for 90 % of all UEs, or for all that can be covered."""
    within = (topology.latency[topology.is_site] <= target * (1 + 1e-9)).astype(np.float32)
    left, sites = demand.astype(np.float32), 0
    while left.sum() > 0.1 * demand.sum() and (gain := within @ left).max() > 0:
        left, sites = left * (1 - within[gain.argmax()]), sites + 1
    return max(sites, 1)


def held(trial: Trial, share: float) -> float:
    """The least target that the run keeps to in `share` of its slots."""
    return float(np.sort(trial.f1)[max(int(np.ceil(share * len(trial.f1) - 1e-9)), 1) - 1])
