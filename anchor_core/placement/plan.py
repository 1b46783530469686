"""One slot's plan: run a strategy, hold it to the limits, and score it."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.placement.costs import NEAREST, cheapest
from anchor_core.placement.objective import score
from anchor_core.placement.problem import Choice, Deadline, Outcome, Problem
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import Decision, Slot
from anchor_core.placement.strategies import load_strategy

if TYPE_CHECKING:
    from anchor_core.topology import Topology


def plan(topology: Topology, slot: Slot, anchors: int | None = None, **settings: Any) -> Decision:
    """Choose `anchors` sites and put every UE of `slot` on one."""
    chosen = PlanSettings(anchors=anchors, **settings)
    chosen.check(topology)
    return decide(topology, slot, chosen)


def decide(
    topology: Topology,
    slot: Slot,
    settings: PlanSettings,
    *,
    barred: Sequence[int] = (),
    memory: dict[str, Any] | None = None,
    number: int = 0,
    outcome: Outcome | None = None,
    clock: Callable[[], float] = time.monotonic,
) -> Decision:
    usable = topology.is_site.copy()
    usable[list(barred)] = False
    candidates = usable.nonzero()[0]
    anchors = min(settings.anchors or len(candidates), len(candidates))
    deadline = Deadline(settings.deadline or settings.slot_seconds / 3, clock)
    problem = Problem(
        topology, slot, anchors, candidates, settings, deadline, {} if memory is None else memory, number, outcome
    )
    answer = load_strategy(settings.strategy)(problem) if anchors else ()
    if not isinstance(answer, Choice):
        sites = np.unique(np.asarray(answer, dtype=np.int64))
        if not np.isin(sites, candidates).all():
            raise InputError(f"strategy {settings.strategy} must choose from problem.candidates")
        answer = Choice(sites, cheapest(problem, sites, NEAREST))
    return score(topology, slot, settings, answer.sites, answer.assignment, bound=answer.bound)
