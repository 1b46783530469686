"""What sites and links can carry, and how much of that an assignment uses."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

import numpy as np

from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import Slot

if TYPE_CHECKING:
    from anchor_core.topology import Topology

SLACK = 1e-9
"""Mbit/s by which a sum may pass its limit, so that ten loads of 0.1 fit into 1."""


def loads(slot: Slot, settings: PlanSettings) -> np.ndarray:
    """(groups,) Mbit/s of each UE."""
    if slot.load is None:
        return np.full(len(slot.count), settings.ue_load)
    return np.where(np.isnan(slot.load), settings.ue_load, slot.load)


def limits_throughput(topology: Topology, settings: PlanSettings) -> bool:
    return bool(
        settings.site_throughput is not None
        or settings.link_bandwidth is not None
        or topology.bandwidth
        or np.isfinite(topology.site_throughput).any()
    )


def limits_anything(topology: Topology, settings: PlanSettings) -> bool:
    return bool(
        settings.max_relocations is not None
        or settings.site_capacity is not None
        or limits_throughput(topology, settings)
        or np.isfinite(topology.site_capacity).any()
    )


class Resources:
    """Every limit in one vector, `room`: the UEs of each station, then its Mbit/s, then each link's Mbit/s.

    A UE's traffic crosses the links of the shortest path from its cell to its site. The core is the last resort, so
    nothing limits it or the way to it.
    """

    def __init__(self, topology: Topology, settings: PlanSettings) -> None:
        self._topology = topology
        self._stations = len(topology.ids)
        if topology not in _LINKS:
            ends = np.array([sorted(link[:2]) for link in topology.links], dtype=np.int64).reshape(-1, 2)
            _LINKS[topology] = ends, np.array([topology.bandwidth.get((i, j), np.inf) for i, j in ends.tolist()])
        self.ends, own = _LINKS[topology]
        self.ues = np.floor(_or_else(topology.site_capacity, settings.site_capacity))
        self.throughput = _or_else(topology.site_throughput, settings.site_throughput)
        self.bandwidth = _or_else(own, settings.link_bandwidth)
        self.room = np.concatenate([self.ues, self.throughput + SLACK, self.bandwidth + SLACK])
        self._links_limited = bool(np.isfinite(self.bandwidth).any())

    def uses(self, cell: np.ndarray, site: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows of (entry, resource, amount per UE) for UEs of `load` in `cell` on `site`; limited resources only."""
        entry = (site >= 0).nonzero()[0]
        loaded = entry[load[entry] > 0]
        found = [(entry, site[entry], np.ones(len(entry))), (loaded, self._stations + site[loaded], load[loaded])]
        if self._links_limited and len(loaded):
            sites, column = np.unique(site[loaded], return_inverse=True)
            onward, link = self._trees(sites)
            at = cell[loaded]
            while len(loaded):
                walking = at != sites[column]
                loaded, at, column = loaded[walking], at[walking], column[walking]
                found.append((loaded, 2 * self._stations + link[at, column], load[loaded]))
                at = onward[at, column]
        entry, resource, amount = map(np.concatenate, zip(*found))
        limited = np.isfinite(self.room[resource])
        return entry[limited], resource[limited], amount[limited]

    def used(self, cell: np.ndarray, site: np.ndarray, load: np.ndarray, count: np.ndarray) -> np.ndarray:
        entry, resource, amount = self.uses(cell, site, load)
        return np.bincount(resource, amount * count[entry], len(self.room))

    def used_by_ues(self, cell: np.ndarray, site: np.ndarray, load: np.ndarray) -> np.ndarray:
        """As `used`, for (m,) single UEs. Their traffic is summed first, so that each path is walked once."""
        on_edge, stations = site >= 0, self._stations
        used = np.zeros(len(self.room))
        if load.any() and np.isfinite(self.room[stations:]).any():
            sites = np.flatnonzero(np.bincount(site + 1)[1:])
            column = np.zeros(stations, dtype=np.int64)
            column[sites] = np.arange(len(sites))
            traffic = np.bincount((column[site] * stations + cell)[on_edge], load[on_edge])
            pairs = np.flatnonzero(traffic)
            used += self.used(pairs % stations, sites[pairs // stations], traffic[pairs], np.ones(len(pairs)))
        used[:stations] = np.bincount(site + 1, minlength=stations + 1)[1:]
        return used

    def admit(
        self,
        cell: np.ndarray,
        site: np.ndarray,
        load: np.ndarray,
        count: np.ndarray,
        worth: np.ndarray,
        room: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """How many of each entry fit, and the room that is left. The most worth per share of the limits goes first."""
        entry, resource, amount = self.uses(cell, site, load)
        asked = np.bincount(resource, amount * count[entry], len(room))
        over = asked > np.maximum(room, 0)
        admitted = count.copy()
        if over.any():
            contested = over[resource].nonzero()[0]
            who, what, much = entry[contested], resource[contested], amount[contested]
            # One order for all resources, so the first entry is refused by none and every round makes progress.
            share = np.bincount(who, much / np.maximum(self.room[what], 1e-9), len(count))
            order = np.lexsort((who, -worth[who] / share[who], what))
            starts = np.flatnonzero(np.diff(what[order], prepend=-1))
            queues = np.split(order, starts[1:])
            # The tightest resource first: whoever it refuses no longer needs the others.
            for queue in sorted(queues, key=lambda queue: room[what[queue[0]]] / asked[what[queue[0]]]):
                wants = much[queue] * admitted[who[queue]]
                before = np.concatenate([[0], wants.cumsum()[:-1]])
                fitting = np.floor((room[what[queue[0]]] - before) / much[queue])
                admitted[who[queue]] = np.clip(fitting, 0, admitted[who[queue]])
        return admitted, room - np.bincount(resource, amount * admitted[entry], len(room))

    def headroom(self, room: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """(stations, sites) the most Mbit/s that one more UE of a cell may bring to a site; -1 if the site is full."""
        most = np.tile(room[self._stations + sites], (self._stations, 1))
        if self._links_limited and len(sites):
            onward, link = self._trees(sites)
            narrowest = np.append(room[2 * self._stations :], np.inf)[link]
            column = np.arange(len(sites))
            for _ in range(int(self._topology.max_hops).bit_length()):  # Each pass doubles the stretch covered.
                narrowest = np.minimum(narrowest, narrowest[onward, column])
                onward = onward[onward, column]
            most = np.minimum(most, narrowest)
        return np.where(room[sites] >= 1, np.maximum(most, 0), -1)

    def _trees(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(stations, sites) the next station towards each site, and the link to it (-1 at the site itself)."""
        known = _TREES.setdefault(self._topology, {})
        for site in sites.tolist():
            if site not in known:
                known[site] = self._tree(site)
        onward, link = np.stack([known[site] for site in sites.tolist()], axis=2).astype(np.int64)
        return onward, link

    def _tree(self, site: int) -> np.ndarray:
        latency, hops = self._topology.latency[site], self._topology.hops[site]
        here, there = np.concatenate([self.ends, self.ends[:, ::-1]]).T
        length = np.tile([link[2] for link in self._topology.links], 2)
        shortest = np.isclose(latency[there] + length, latency[here], rtol=1e-9, atol=0)
        steps = (shortest & (hops[there] + 1 == hops[here])).nonzero()[0]
        steps = steps[np.lexsort((there[steps], here[steps]))]
        steps = steps[np.unique(here[steps], return_index=True)[1]]  # Among equal paths, the earliest neighbour.
        tree = np.array([[site], [-1]], dtype=np.int32).repeat(self._stations, axis=1)
        tree[:, here[steps]] = there[steps], steps % len(self.ends)
        return tree


_LINKS: weakref.WeakKeyDictionary[Topology, tuple[np.ndarray, np.ndarray]] = weakref.WeakKeyDictionary()
_TREES: weakref.WeakKeyDictionary[Topology, dict[int, np.ndarray]] = weakref.WeakKeyDictionary()


def _or_else(own: np.ndarray, default: float | None) -> np.ndarray:
    return np.where(np.isfinite(own), own, np.inf if default is None else default)
