"""The site that each UE is likely to need within the next seconds. The simulator and the controller share this."""

from __future__ import annotations

import numpy as np

from anchor_core.mobility.habits import Chances, Habits
from anchor_core.mobility.visits import Visits
from anchor_core.placement.reaction import OpenSites, cheapest
from anchor_core.placement.resources import Resources
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import CORE
from anchor_core.topology import Topology

NOWHERE = CORE  # The core holds every session, and so needs no preparing.
_LIKELY = 0.1
_STILL_LIKELY = 0.055  # An expectation is kept down to this chance, since dropping it wastes the work done for it.
_ON_THE_WAY = np.array([1.0, 0.45, 0.2])  # For the cells of a predicted path. The earliest other site wins.
_WEIGHT_OF_STRAYS = 3.0


def cell_chances(habits: Habits, visits: Visits, ahead: np.ndarray | None) -> Chances:
    """`ahead` (m, 3) has the cells on each UE's predicted path, or -1 for a UE that has no positions.

    A path gives the nearest cells. So beside it, habits count in proportion to the share of UEs that the radio has put
    in another cell, which is several times larger under fading.
    """
    learned = habits.chances(visits)
    if ahead is None:
        return learned
    on_a_path = ahead[:, 0] >= 0
    strays = np.count_nonzero(on_a_path & (ahead[:, 0] != visits.cells[:, 0])) / max(on_a_path.sum(), 1)
    learned.chance[on_a_path[learned.ue]] *= min(_WEIGHT_OF_STRAYS * strays, 1.0)
    ue, step = np.nonzero(on_a_path[:, None] & (ahead != visits.cells[:, :1]))
    return Chances(*map(np.concatenate, zip(learned, (ue, ahead[ue, step], _ON_THE_WAY[step]))))


def expected_sites(
    topology: Topology, settings: PlanSettings, sites: OpenSites, chances: Chances, anchor: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """(m,) where reacting would move each UE from its `anchor` (m,), or NOWHERE. `held` (m,) is the last answer."""
    expected, width = np.full(len(anchor), NOWHERE), len(topology.ids) + 1
    if not len(chances.ue) or not len(sites.site_indices) or sites.rule is None:
        return expected
    pairs, pair = np.unique(chances.cell * width + anchor[chances.ue] - CORE, return_inverse=True)
    site = cheapest(topology, settings, sites.site_indices, sites.rule, pairs // width, pairs % width + CORE)[pair]
    moves = (site != anchor[chances.ue]) & (site != CORE)
    options, option = np.unique(chances.ue[moves] * width + site[moves], return_inverse=True)
    (ue, site), chance = np.divmod(options, width), np.bincount(option, chances.chance[moves], len(options))
    chance = chance + (_LIKELY - _STILL_LIKELY) * (site == held[ue])
    rising = chance.argsort(kind="stable")
    rising = rising[chance[rising] >= _LIKELY]
    expected[ue[rising]] = site[rising]  # If a UE has several, the last and likeliest is kept.
    return expected


def within_capacities(
    topology: Topology, settings: PlanSettings, anchor: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """A prepared copy takes a place at its site, but only one that no UE on that site needs."""
    if settings.site_capacity is None and not np.isfinite(topology.site_capacity).any():
        return expected
    room = Resources(topology, settings).ues - np.bincount(anchor - CORE, minlength=len(topology.ids) + 1)[1:]
    waiting = np.flatnonzero(expected != NOWHERE)
    waiting = waiting[expected[waiting].argsort(kind="stable")]
    site = expected[waiting]
    kept = expected.copy()
    kept[waiting[np.arange(len(site)) - site.searchsorted(site) >= room[site]]] = NOWHERE
    return kept
