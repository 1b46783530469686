"""What a strategy is given, and what it may answer."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from anchor_core.placement.settings import PlanSettings, Weights
from anchor_core.placement.slot import Assignment, Slot

if TYPE_CHECKING:
    from anchor_core.topology import Topology


class Deadline:
    def __init__(self, seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.seconds, self.clock = seconds, clock
        self._end = clock() + seconds

    def left(self) -> float:
        return self._end - self.clock()

    def share(self, fraction: float) -> Deadline:
        """An earlier deadline, after `fraction` of the time that is left. Its `seconds` do not depend on the clock."""
        earlier = Deadline(self.left() * fraction, self.clock)
        earlier.seconds = self.seconds * fraction
        return earlier


class Outcome(NamedTuple):
    """How the last plan's forecast turned out, per UE."""

    expected: np.ndarray  # the cell that it was planned at, or -1 for a UE that has arrived since
    cell: np.ndarray  # the cell that it is in
    anchor: np.ndarray  # the site that serves it, or -1


@dataclass(eq=False)
class Problem:
    topology: Topology
    slot: Slot
    anchors: int  # how many sites to choose: at least 1, and at most `len(candidates)`
    candidates: np.ndarray  # the sites that may be used, ascending
    settings: PlanSettings
    deadline: Deadline
    memory: dict[str, Any] = field(default_factory=dict)  # the strategy's own, kept from slot to slot
    number: int = 0  # of plans made before this one
    outcome: Outcome | None = None

    def rng(self) -> np.random.Generator:
        """A generator that depends only on the seed and the slot's number."""
        return np.random.default_rng([self.settings.seed, self.number])


class Choice(NamedTuple):
    sites: np.ndarray
    assignment: Assignment
    bound: float | None = None  # a proven lower bound on the objective
    overflow: int = 0  # UEs on the core for want of room
    # (cell, anchor, stations) -> (groups, stations): how to rank anchors for a UE that reacts or is displaced
    costs: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None
    weights: Weights | None = None  # without `costs`, those by which it ranks them; by default the objective's
    draining: Sequence[int] = ()  # sites that stay open only until the cap on relocations has let their UEs go
    # How to choose among the plans that keep to the limits, if not by one slot's objective.
    prefers: Callable[[Problem, list[Choice]], Choice] | None = None
