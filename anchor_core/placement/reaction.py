"""Reacting between slots: a UE that arrives or hands over is at once given its cheapest open anchor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from anchor_core.placement.costs import least, options
from anchor_core.placement.objective import stations
from anchor_core.placement.resources import Resources, limits_anything
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import CORE, Decision, Rule

if TYPE_CHECKING:
    from anchor_core.topology import Topology


class OpenSites(NamedTuple):
    """All that reacting needs of a decision."""

    site_indices: np.ndarray
    rule: Rule | None


class Reaction(NamedTuple):
    assigned: np.ndarray  # (k,) for each UE that reacted: a site, or -1 for the core
    f3: float  # the relocation overhead of these moves; a first placement is free
    relocations: int  # UEs that went from one edge anchor to another
    left: int  # UEs that were taken off an edge anchor, which is what `max_relocations` counts
    refused: np.ndarray  # (k,) whether a limit kept the UE on the core


def react(
    topology: Topology,
    settings: PlanSettings,
    decision: Decision | OpenSites,
    cell: np.ndarray,
    anchor: np.ndarray,
    reacting: np.ndarray,
    *,
    left: int = 0,
    barred: Sequence[int] = (),
    load: np.ndarray | None = None,
) -> Reaction:
    """Place the UEs `reacting`, (k,) indices, by the rule of the strategy that made `decision`.

    `cell`, `anchor` and `load` (Mbit/s, NaN where not measured) are (m,) and describe every UE as it now is, since all
    of them use up capacity. `left` UEs have been taken off their anchors in this slot already. `barred` sites take no
    new UE. A UE that must not move, because of a pin or a pause, is simply not among those reacting.
    """
    rule, current = decision.rule, anchor[reacting]
    if rule is None or not len(reacting) or not len(decision.site_indices):
        return Reaction(current, 0.0, 0, 0, np.zeros(len(current), bool))
    anchors, table = _costs(topology, settings, decision.site_indices, rule, cell[reacting], current, barred)
    assigned = wanted = _cheapest(table, anchors, current, rule)
    if limits_anything(topology, settings):
        loads = np.full(len(cell), settings.ue_load) if load is None else np.nan_to_num(load, nan=settings.ue_load)
        resources = Resources(topology, settings)
        room = resources.room - resources.used_by_ues(cell, anchor, loads)
        budget = len(cell) if settings.max_relocations is None else max(settings.max_relocations - left, 0)
        keen, assigned = np.flatnonzero(wanted != current), current.copy()
        ues = reacting[keen]
        assigned[keen] = _within(
            resources, room, budget, table[keen], anchors, rule, cell[ues], anchor[ues], loads[ues]
        )
    moved = (current != CORE) & (assigned != current)
    f3 = topology.latency[current[moved], stations(topology, assigned[moved])].sum()
    refused = (assigned == CORE) & (wanted != CORE)
    return Reaction(assigned, float(f3), int((assigned[moved] != CORE).sum()), int(moved.sum()), refused)


def cheapest(
    topology: Topology, settings: PlanSettings, sites: np.ndarray, rule: Rule, cell: np.ndarray, current: np.ndarray
) -> np.ndarray:
    """(m,) where UEs on `current` would go if they came to `cell`, were there no limits."""
    anchors, table = _costs(topology, settings, sites, rule, cell, current, ())
    return _cheapest(table, anchors, current, rule)


def _costs(
    topology: Topology,
    settings: PlanSettings,
    sites: np.ndarray,
    rule: Rule,
    cell: np.ndarray,
    current: np.ndarray,
    barred: Sequence[int],
) -> tuple[np.ndarray, np.ndarray]:
    """The anchors to choose from, and (m, anchors) what each costs each UE."""
    anchors, at = options(topology, settings, sites)
    table = rule.costs(cell, current, at)
    if len(closed := [*rule.draining, *barred]):
        table = np.where(np.isin(anchors, closed) & (anchors != current[:, None]), np.inf, table)
    return anchors, table


def _cheapest(table: np.ndarray, anchors: np.ndarray, current: np.ndarray, rule: Rule) -> np.ndarray:
    """A UE for which every anchor is ruled out, at an infinite cost, stays where it is."""
    column = least(table, anchors, current, rule.tie)
    return np.where(np.isfinite(table[np.arange(len(table)), column]), anchors[column], current)


def _within(
    resources: Resources,
    room: np.ndarray,
    budget: int,
    table: np.ndarray,
    anchors: np.ndarray,
    rule: Rule,
    cell: np.ndarray,
    current: np.ndarray,
    load: np.ndarray,
) -> np.ndarray:
    """(k,) anchors that keep to `room`, with at most `budget` UEs taken off an edge anchor.

    In each round every UE asks for its cheapest anchor that has room, and those that gain most are let in first.
    A UE gives up its place only once it has another, so one that is refused can always stay.
    """
    assigned, edge, own = current.copy(), anchors != CORE, anchors == current[:, None]
    asking = np.arange(len(current))
    worst = 2 * float(table.max(initial=0, where=np.isfinite(table))) + 1e-9
    staying = np.where(own, table, worst).min(axis=1)
    while len(asking := asking if budget else asking[current[asking] == CORE]):
        fits = own[asking] | ~edge
        fits[:, edge] |= resources.headroom(room, anchors[edge])[cell[asking]] >= load[asking, None]
        offers = np.where(fits, table[asking], np.inf)
        site, gain = _cheapest(offers, anchors, current[asking], rule), staying[asking] - offers.min(axis=1)
        gain = gain.round(10)  # Rounding errors must not decide who goes first.
        keen = site != current[asking]
        asking, site, gain = asking[keen], site[keen], gain[keen]
        if not len(asking):
            break
        order = (-gain).argsort(kind="stable")
        allowed = order[(current[asking[order]] == CORE) | ((current[asking[order]] != CORE).cumsum() <= budget)]
        ues, site = asking[allowed], site[allowed]
        admitted, room = resources.admit(cell[ues], site, load[ues], np.ones(len(ues), int), gain[allowed], room)
        ues, site = ues[admitted > 0], site[admitted > 0]
        if not len(ues):  # Rounding can make the room look larger than it is.
            break
        assigned[ues], budget = site, budget - int((current[ues] != CORE).sum())
        room = room + resources.used_by_ues(cell[ues], current[ues], load[ues])
        asking = asking[assigned[asking] == current[asking]]
    return assigned
