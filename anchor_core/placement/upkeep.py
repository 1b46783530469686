"""The relocation overhead that a deployment will cause slot after slot, estimated before any UE has used it.

Deployments that cover the same UEs differ here by a fifth: it matters whether traffic crosses between anchors that
are far apart. UEs are taken to wander between neighbouring cells, more often between close and busy ones.
"""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix

from anchor_core.graphs.extent import spans
from anchor_core.placement.costs import TIE

if TYPE_CHECKING:
    from anchor_core.topology import Topology

_HANDOVERS = 1 / 60  # per UE and second: a vehicle in a city changes cell about once a minute
_STEPS = 5  # handovers after which a UE has forgotten that it began on its best anchor

_NEIGHBOURS: weakref.WeakKeyDictionary[Topology, tuple[np.ndarray, ...]] = weakref.WeakKeyDictionary()


class Upkeep:
    def __init__(self, topology: Topology, demand: np.ndarray, slot_seconds: float) -> None:
        """`demand` (stations,) is the number of UEs in each cell."""
        if topology not in _NEIGHBOURS:
            _NEIGHBOURS[topology] = _neighbours(topology)
        here, there, closeness = _NEIGHBOURS[topology]
        flow = closeness * np.sqrt(demand[here] * demand[there])
        flow *= demand.sum() * _HANDOVERS * slot_seconds / (flow.sum() or 1)
        self._latency = topology.latency
        self._leaving = np.bincount(here, flow, len(demand))
        self._onward = csr_matrix((flow / np.maximum(self._leaving[here], 1e-300), (there, here)), self._latency.shape)

    def overhead_per_slot(self, stations: np.ndarray, serving: np.ndarray, per_move: float) -> float:
        """A UE moves to its cell's best anchor if that gains more in `serving` (cells, anchors) than the move costs."""
        cells, anchors = serving.shape
        each, best = np.arange(cells), serving.argmin(axis=1)
        distance = self._latency[np.ix_(stations, stations)][best]
        moves = serving - serving[each, best, None] > per_move * distance + TIE
        ues = np.zeros((cells, anchors))
        ues[each, best] = self._leaving
        for _ in range(_STEPS):
            ues = self._onward @ ues
            moving = ues * moves
            ues -= moving
            ues[each, best] += moving.sum(axis=1)
        return float((moving * distance).sum())


def _neighbours(topology: Topology) -> tuple[np.ndarray, ...]:
    """Pairs of cells that share a border, both ways round, and how close each pair is. Without a map, the links."""
    cells = topology.is_cell.nonzero()[0]
    if topology.xy is None or len(cells) < 4:
        pairs = spans(topology.links, topology.is_cell | topology.is_site)
        here, there = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return np.append(here, there), np.append(there, here), np.ones(2 * len(here))
    from scipy.spatial import Delaunay

    xy = topology.xy[cells] - topology.xy[cells].mean(axis=0)
    # The jitter parts stations that share a mast or stand in a line.
    starts, others = Delaunay(xy + np.random.default_rng(0).normal(0, 0.1, xy.shape)).vertex_neighbor_vertices
    here, there = cells.repeat(np.diff(starts)), cells[others]
    return here, there, 1 / (np.linalg.norm(topology.xy[here] - topology.xy[there], axis=1) + 100)
