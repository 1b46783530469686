"""One slot's plan: run a strategy, hold it to the limits, and score it."""

from __future__ import annotations

import dataclasses
import operator
import reprlib
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.placement.costs import NEAREST, cheapest, rule_of
from anchor_core.placement.objective import score
from anchor_core.placement.problem import Choice, Deadline, Outcome, Problem
from anchor_core.placement.resources import limits_anything
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import CORE, Assignment, Decision, Slot, grouped
from anchor_core.placement.strategies import STRATEGIES, load_strategy

if TYPE_CHECKING:
    from anchor_core.topology import Topology

_MINIMISING = ("steady", "overhead-aware", "swap", "tail-aware")  # The others' sites are what defines them.
_PROOF_SECONDS = 30  # for `optimal`, where no next slot is waiting


def plan(topology: Topology, slot: Slot, anchors: int | None = None, **settings: Any) -> Decision:
    """Choose `anchors` sites and put every UE of `slot` on one.

    `settings` are `strategy`, `weights` and the others of `docs/strategies.md`. Raises `InputError` for a bad one.
    One slot has no past for `steady` to remember, so the default strategy here is `overhead-aware`.
    """
    chosen = PlanSettings(anchors, "overhead-aware").updated(settings)
    if chosen.strategy == "optimal" and chosen.deadline is None:
        chosen = chosen.updated({"deadline": _PROOF_SECONDS})
    chosen.check(topology)
    slot.check(len(topology.ids))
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
    if settings.target_latency is None or not anchors:
        choice = _solve(problem)
    else:
        from anchor_core.placement.anchor_count import with_fewest_anchors

        choice = with_fewest_anchors(problem, settings.target_latency, _solve)
    if "margin" in problem.memory:
        problem.memory["margin"].promise(problem, choice)
    return score(topology, slot, settings, *choice[:2], choice.overflow, choice.bound, rule_of(problem, choice))


def _solve(problem: Problem) -> Choice:
    topology, settings = problem.topology, problem.settings
    if not limits_anything(topology, settings):
        return _ask(problem)
    from anchor_core.placement.limits import enforce

    recentre = settings.strategy in _MINIMISING
    if problem.slot.load is None or settings.strategy == "optimal":
        return enforce(problem, _ask(problem), recentre)
    # Measured loads make nearly every UE a group of its own, which only the limits need to see.
    slot = problem.slot
    merged, group = grouped(len(topology.ids), slot.cell, slot.anchor, slot.deployed, slot.count)
    choice = _ask(dataclasses.replace(problem, slot=merged))
    return enforce(problem, choice._replace(assignment=choice.assignment.spread(group, slot.count)), recentre)


def _ask(problem: Problem) -> Choice:
    name = problem.settings.strategy
    answer = load_strategy(name)(problem) if problem.anchors else ()
    if isinstance(answer, Choice):
        if name not in STRATEGIES:
            _check_choice(problem, answer)
        return answer
    if isinstance(answer, tuple) and len(answer) == 2 and hasattr(answer[0], "__iter__"):
        return _assigning(problem, *answer)
    sites = _checked_sites(problem, answer)
    return Choice(sites, cheapest(problem, sites, NEAREST), weights=NEAREST)


def _assigning(problem: Problem, chosen: Any, given: Any) -> Choice:
    """From a plug-in's sites, and its site for each group."""
    sites, assigned = _checked_sites(problem, chosen), np.asarray(given)
    if assigned.shape != problem.slot.count.shape or not np.isin(assigned, [*sites, CORE]).all():
        raise InputError(
            f"strategy {problem.settings.strategy} must give each of the slot's {len(problem.slot.count)} groups one "
            f"of its sites, or -1 for the core, not {reprlib.repr(given)}"
        )
    return Choice(sites, Assignment.whole(problem.slot, assigned.astype(np.int64)))


def _checked_sites(problem: Problem, answer: Any) -> np.ndarray:
    try:
        sites = sorted(map(operator.index, answer))
    except TypeError:
        sites = [CORE]
    if len(set(sites) & set(problem.candidates.tolist())) < len(sites) or len(sites) > problem.anchors:
        raise InputError(
            f"strategy {problem.settings.strategy} must return at most {problem.anchors} different indices "
            f"from problem.candidates, not {reprlib.repr(answer)}"
        )
    return np.array(sites, dtype=np.int64)


def _check_choice(problem: Problem, choice: Choice) -> None:
    group, count, site = choice.assignment
    if not (
        np.array_equal(choice.sites, _checked_sites(problem, choice.sites))
        and np.isin(site, [*choice.sites, CORE]).all()
        and (np.diff(group) >= 0).all()
        and np.array_equal(np.bincount(group, count, len(problem.slot.count)), problem.slot.count)
    ):
        raise InputError(
            f"strategy {problem.settings.strategy} must list its sites in ascending order, and put every UE on one "
            "of them or on the core, group by group"
        )
