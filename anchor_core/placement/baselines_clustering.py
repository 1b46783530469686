"""The two ways in which the baselines cluster cells: by distance on the map, and by links."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from anchor_core.graphs.extent import spans

if TYPE_CHECKING:
    from anchor_core.topology import Topology

_STARTS = 4


def k_means(xy: np.ndarray, clusters: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """At most `clusters` centres (k, 2), and the cluster (n,) of each of `xy`: the best of a few k-means++ starts."""
    from scipy.cluster.vq import kmeans, vq

    if not len(xy):
        return np.zeros((0, 2)), np.zeros(0, np.intp)
    origin = xy.mean(axis=0)
    xy = xy - origin
    tries = [kmeans(xy, seeds, check_finite=False)[0] for seeds in _spread_seeds(xy, clusters, rng)]
    centres = min(tries, key=lambda centres: (vq(xy, centres)[1] ** 2).sum())
    return centres + origin, vq(xy, centres)[0]


def _spread_seeds(xy: np.ndarray, clusters: int, rng: np.random.Generator) -> np.ndarray:
    """(starts, k, 2): each next seed is drawn in proportion to its squared distance from the seeds so far."""
    seeds, squared = [rng.integers(len(xy), size=_STARTS)], np.full((_STARTS, len(xy)), np.inf)
    x, y = xy.T
    for _ in range(clusters - 1):
        squared = np.minimum(squared, (x - x[seeds[-1], None]) ** 2 + (y - y[seeds[-1], None]) ** 2)
        if not squared.any():
            break
        running = squared.cumsum(axis=1)
        seeds.append((running > rng.random((_STARTS, 1)) * running[:, -1:]).argmax(axis=1))
    return xy[np.transpose(seeds)]


def communities(topology: Topology, cells: np.ndarray, wanted: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The Louvain communities of the links among `cells`, merged or cut to `wanted`, or to one per cell."""
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(cells.tolist())
    neighbours = spans(topology.links, topology.is_cell | topology.is_site)
    graph.add_edges_from([(i, j) for i, j in neighbours if i in graph and j in graph])
    found = [{cell} for cell in graph]
    if graph.number_of_edges():
        found = nx.community.louvain_communities(graph, seed=int(rng.integers(2**31)))
    groups = [np.array(members) for members in sorted(map(sorted, found))]
    while len(groups) > wanted:
        _merge_smallest(groups, topology.latency)
    while len(groups) < min(wanted, len(cells)):
        _cut_largest(groups, topology.latency)
    return groups


def _merge_smallest(groups: list[np.ndarray], latency: np.ndarray) -> None:
    """Into the group with the least mean latency to it."""
    sizes = np.array([len(group) for group in groups])
    smallest = groups.pop(sizes.argmin())
    sizes = np.delete(sizes, sizes.argmin())
    totals = np.add.reduceat(latency[smallest].sum(axis=0)[np.concatenate(groups)], sizes.cumsum() - sizes)
    closest = (totals / sizes).argmin()
    groups[closest] = np.union1d(groups[closest], smallest)


def _cut_largest(groups: list[np.ndarray], latency: np.ndarray) -> None:
    """In two, around its two most distant members."""
    largest = groups.pop(int(np.argmax([len(group) for group in groups])))
    within = latency[np.ix_(largest, largest)] - np.eye(len(largest))  # Never one member twice, even at latency 0.
    one, other = divmod(int(within.argmax()), len(largest))
    nearer = within[one] <= within[other]
    groups += [largest[nearer], largest[~nearer]]
