"""A latency target in place of N: the fewest anchors with which the strategy meets it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from anchor_core.placement.margin import Margin
from anchor_core.placement.objective import keeps_to, percentile, stations
from anchor_core.placement.problem import Choice, Problem

_PATIENCE = 3  # slots in a row in which one anchor fewer would have done, before any is stopped
_AS_GOOD = 0.005  # If the target is out of reach, anchors that bring a smaller share of UEs within it are not started.


class _Trial(NamedTuple):
    choice: Choice
    share: float  # of the UEs expected within the target
    memory: dict[str, Any]


def least_passing(passes: Callable[[int], bool], start: int, most: int) -> int | None:
    """The least number from 1 to `most` that passes, if those above it pass too. Looks near `start` first."""
    low, high, step = start, start, 1
    if passes(start):
        while (low := max(high - step, 0)) and passes(low):
            high, step = low, step * 2
    else:
        while not passes(high := min(low + step, most)):
            if high == most:
                return None
            low, step = high, step * 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def with_fewest_anchors(problem: Problem, target: float, solve: Callable[[Problem], Choice]) -> Choice:
    """`problem.anchors` is the most. The count rises at once, and falls once fewer have been enough for a while.

    It never falls while the target is missed, or is expected to be.
    """
    margin, memory, most = Margin.of(problem), problem.memory, problem.anchors
    deadline = problem.deadline.share(0.8)
    trials: dict[int, _Trial] = {}

    def share(anchors: int) -> float:
        if anchors not in trials:
            # Only the trial that is adopted may leave its mark on the strategy's memory.
            trial = dataclasses.replace(problem, anchors=anchors, memory=dict(memory), deadline=deadline.share(0.3))
            choice = solve(trial)
            within = margin.on_target(problem, choice, target) if problem.slot.count.any() else 1.0
            trials[anchors] = _Trial(choice, within + 1e-12, trial.memory)
        return trials[anchors].share

    last, spare = memory.get("anchor count", (len(problem.slot.deployed), _PATIENCE))
    last, goal = min(max(last, 1), most), margin.safe
    # Staying takes a little less margin than changing, or the count would follow every ripple.
    if share(last) < goal - margin.spread / 2:
        if share(most) < goal:
            goal = share(most) - _AS_GOOD
        if share(last) < goal:
            spare = -1
    if spare >= 0:
        goal = max(goal, margin.needed)
        spare = spare + 1 if last > 1 and share(last - 1) >= goal else 0
    anchors = last
    if spare < 0 or (spare >= _PATIENCE and not _is_missed(problem, target)):
        anchors, spare = least_passing(lambda anchors: share(anchors) >= goal, last, most) or most, 0
    memory.update(trials[anchors].memory)
    memory["anchor count"] = anchors, spare
    return trials[anchors].choice


def _is_missed(problem: Problem, target: float) -> bool:
    """Whether the UEs, as they now are, have a 90th percentile above `target`."""
    topology, now = problem.topology, problem.outcome
    return now is not None and not keeps_to(
        percentile(topology.latency[now.cell, stations(topology, now.anchor)]), target
    )
