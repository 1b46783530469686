"""The objective: latency (the paper's f1), deployment overhead (f2) and relocation overhead (f3)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import CORE, Assignment, Decision, Rule, Slot

if TYPE_CHECKING:
    from anchor_core.topology import Topology


def rank(ues: int, percent: int = 90) -> int:
    """How many of `ues` lie at or below the nearest-rank percentile."""
    return -(-ues * percent // 100)


def percentile(values: np.ndarray, count: np.ndarray | None = None, percent: int = 90) -> float:
    """The nearest-rank percentile of `values`, each taken `count` times; 0 if there are none."""
    needed = rank(len(values) if count is None else int(count.sum()), percent)
    if not needed:
        return 0.0
    if count is None:
        return float(np.partition(values, needed - 1)[needed - 1])
    order = values.argsort()
    return float(values[order[count[order].cumsum().searchsorted(needed)]])


def keeps_to(latency: float, target: float) -> bool:
    """Whether `latency` is at most `target`, but for the rounding of a path's sum."""
    return latency <= target * (1 + 1e-9)


def stations(topology: Topology, site: np.ndarray) -> np.ndarray:
    """Where each anchor stands: `site`, with the core's station in place of -1."""
    return np.where(site == CORE, topology.core_index, site)


def deployment_overhead(settings: PlanSettings, deployed: Sequence[int], sites: Sequence[int]) -> float:
    before, after = set(deployed), set(sites)
    return settings.start_cost * len(after - before) + settings.stop_cost * len(before - after)


def unit_costs(topology: Topology, settings: PlanSettings, ues: int) -> tuple[float, float, float]:
    """What one unit of each undivided term adds to the objective, with `ues` planned."""
    stations, diameter, _ = topology.extent
    starting_all = stations * max(settings.start_cost, settings.stop_cost)
    w1, w2, w3 = settings.weights
    return w1 / diameter, w2 / (starting_all or 1), w3 / ((ues or 1) * diameter)


def objective(topology: Topology, settings: PlanSettings, f1: float, f2: float, f3: float, ues: int) -> float:
    u1, u2, u3 = unit_costs(topology, settings, ues)
    return float(u1 * f1 + u2 * f2 + u3 * f3)


def score(
    topology: Topology,
    slot: Slot,
    settings: PlanSettings,
    sites: np.ndarray,
    assignment: Assignment,
    overflow: int = 0,
    bound: float | None = None,
    rule: Rule | None = None,
) -> Decision:
    group, count, site = assignment
    old, new, ues = slot.anchor[group], stations(topology, site), int(count.sum())
    latency = topology.latency[slot.cell[group], new]
    moved = count * ((old != CORE) & (old != site))
    chosen = sites.tolist()
    f1 = percentile(latency, count)
    f2 = deployment_overhead(settings, slot.deployed, chosen)
    f3 = float(moved @ topology.latency[old, new])
    total = objective(topology, settings, f1, f2, f3, ues)
    return Decision(
        sites=[topology.ids[index] for index in chosen],
        site_indices=sites,
        assignment=assignment,
        f1=f1,
        f2=f2,
        f3=f3,
        objective=total,
        mean_latency=float(latency @ count / (ues or 1)),
        relocations=int(moved @ (site != CORE)),
        overflow=overflow,
        bound=None if bound is None else min(bound, total),
        rule=rule,
    )
