"""Random small networks and slots, and the model worked out one vehicle at a time in exact fractions."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import networkx as nx
import numpy as np

from anchor_core.placement.slot import Slot
from anchor_core.topology import Topology

WEIGHTS = [(0.5, 0.25, 0.25), (1, 0, 0), (0.2, 0.4, 0.4), (0.9, 0.05, 0.05), (0.37, 0.11, 0.52), (0, 0.5, 0.5)]


def exact(number):
    return Fraction(str(number))


@dataclass
class Case:
    topology: Topology
    slot: Slot
    latency: dict  # (i, j) -> Fraction
    paths: dict  # (i, j) -> every shortest path with the fewest links

    @property
    def vehicles(self):
        slot = self.slot
        return [(c, a) for c, a, n in zip(slot.cell.tolist(), slot.anchor.tolist(), slot.count) for _ in range(n)]

    @property
    def sites(self):
        return np.flatnonzero(self.topology.is_site).tolist()

    def station(self, site):
        return self.topology.core_index if site == -1 else site

    def move(self, old, new):
        return 0 if old == -1 else self.latency[old, self.station(new)]

    def deployment(self, sites):
        deployed = set(self.slot.deployed)
        return len(set(sites) - deployed) + Fraction(1, 10) * len(deployed - set(sites))

    def weigh(self, weights, f1, f2, f3):
        w1, w2, w3 = map(exact, weights)
        most = len(self.vehicles) * max(self.latency.values())
        return w1 * f1 / max(self.latency.values()) + w2 * f2 / len(self.topology.ids) + w3 * f3 / (most or 1)

    def terms(self, sites, assigned):
        """f1, f2 and f3, with a site per vehicle."""
        vehicles = self.vehicles
        latencies = sorted(self.latency[c, self.station(e)] for (c, _), e in zip(vehicles, assigned))
        f1 = latencies[math.ceil(Fraction(9, 10) * len(vehicles)) - 1] if vehicles else 0
        return f1, self.deployment(sites), sum(self.move(a, e) for (_, a), e in zip(vehicles, assigned))

    def cost(self, weights, cell, anchor, site):
        latency = self.latency[cell, self.station(site)] / len(self.vehicles)
        return self.weigh(weights, latency, 0, self.move(anchor, site))

    def mean_objective(self, weights, sites, core=()):
        each = Counter(self.vehicles)
        cheapest = sum(n * min(self.cost(weights, c, a, e) for e in [*sites, *core]) for (c, a), n in each.items())
        return cheapest + self.weigh(weights, 0, self.deployment(sites), 0)


def per_vehicle(decision):
    return np.repeat(decision.assignment.site, decision.assignment.count).tolist()


def random_case(seed, stations=(3, 9), groups=(0, 10), most=4, limits=False):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(*stations))
    graph = nx.Graph((i, int(rng.integers(i))) for i in range(1, n))
    graph.add_edges_from((int(i), int(j)) for i, j in rng.integers(n, size=(n // 2, 2)) if i != j)
    # Tenths tie often, and only after rounding: 0.1 + 0.2 against 0.3.
    lengths = [[1], [1, 2, 3], [0.1, 0.2, 0.3], np.round(rng.uniform(0.01, 9, 50), 4).tolist()][rng.integers(4)]
    links = [(min(edge), max(edge), float(rng.choice(lengths))) for edge in graph.edges]
    for i, j, length in links:
        graph[i][j].update(length=exact(length), rank=exact(length) + Fraction(1, 10**9))
    paths = {(i, j): list(nx.all_shortest_paths(graph, i, j, "rank")) for i, j in itertools.product(graph, graph)}
    latency = {pair: Fraction(nx.path_weight(graph, found[0], "length")) for pair, found in paths.items()}
    sites = sorted(rng.choice(n, rng.integers(max(2, n - 3), n + 1), replace=False).tolist())
    extras = {}
    if limits:
        extras = {
            "bandwidth": {(i, j): float(rng.integers(1, 12)) for i, j, _ in links if rng.random() < 0.4},
            "site_capacity": np.where(rng.random(n) < 0.4, rng.integers(1, 3 * most, n), np.inf),
            "site_throughput": np.where(rng.random(n) < 0.4, rng.integers(1, 4 * most, n), np.inf),
        }
    topology = Topology([str(i) for i in range(n)], links, sites=[str(i) for i in sites], **extras)
    deployed = sorted(rng.choice(sites, rng.integers(min(len(sites), 4) + 1), replace=False).tolist())
    size = int(rng.integers(*groups))
    load = rng.choice([0, 0.1, 0.5, 1, 2.5], size) if limits else None
    anchor = rng.choice([-1, *deployed, *deployed], size)
    slot = Slot(rng.integers(n, size=size), anchor, rng.integers(1, most + 1, size), tuple(deployed), load)
    return Case(topology, slot, latency, paths)


def line(stations, **extras):
    """Stations 0, 1, 2, … in a row, a hop apart."""
    xy = np.column_stack([np.arange(stations) * 400.0, np.zeros(stations)])
    links = [(i, i + 1, 1.0) for i in range(stations - 1)]
    return Topology([str(i) for i in range(stations)], links, xy=xy, **extras)


def far_core(stations, away=15.0, sites=None):
    """The same row, with the core `away` from station 0 at a last station that is neither a cell nor a site."""
    row = line(stations)
    links, xy = [*row.links, (0, stations, away)], [*row.xy, (0, 3000)]
    return Topology([*row.ids, "dc"], links, xy=xy, core="dc", cells=row.ids, sites=sites or row.ids)


def slot_of(groups, deployed=(), load=None):
    """From (cell, anchor, count) rows."""
    cell, anchor, count = np.array(groups, dtype=np.int64).reshape(-1, 3).T
    return Slot(cell, anchor, count, tuple(deployed), None if load is None else np.array(load, dtype=float))
