"""For `size`: fixed sites that keep 90 % of the UEs within a latency bound, in as many slots as can be."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

import numpy as np

from anchor_core.placement.costs import options
from anchor_core.placement.exchange import Effort, Exchange
from anchor_core.placement.problem import Deadline
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.rounds import Round
from anchor_core.topology import Topology

_MOST_SLOTS = 1024  # Of a longer trace, evenly spaced slots stand for all.
_NEIGHBOURS = 200
_ROUNDS, _PATIENCE = 6, 8  # of weighing the missed slots more, and of restarts that fail within each


class Cover:
    """It takes every UE to be on its nearest anchor, so it proposes sites, and a simulation must confirm them."""

    def __init__(self, topology: Topology, settings: PlanSettings, scored: Iterable[Round]) -> None:
        self._topology, self._settings = topology, settings
        self._table = functools.lru_cache(maxsize=1)(self._costs)
        sample, stride = [], 1
        for number, each in enumerate(each for each in scored if len(each.cells)):
            if number % stride == 0:
                sample.append(np.bincount(each.cells, minlength=len(topology.ids)))
            if len(sample) > _MOST_SLOTS:
                sample, stride = sample[::2], stride * 2
        ues = np.array(sample).reshape(-1, len(topology.ids))
        self.demand = ues.sum(axis=0) / max(len(ues), 1)  # (stations,) mean UEs in each cell
        self._cells = self.demand.nonzero()[0]
        self._shares = ues[:, self._cells] / ues.sum(axis=1, keepdims=True)  # (slots, cells)

    def guess(self, bound: float) -> int:
        """How many sites a greedy cover needs for 90 % of all UEs, or for all that can be covered."""
        within = self._within(self._topology.is_site.nonzero()[0], bound).astype(np.float32)
        left, sites = self._shares.mean(axis=0).astype(np.float32), 0
        while left.sum() > 0.1 and (gain := within @ left).max() > 0:
            left, sites = left * (1 - within[gain.argmax()]), sites + 1
        return max(sites, 1)

    def met(self, sites: np.ndarray, bound: float) -> np.ndarray:
        """(slots,) whether `sites` have 90 % of the UEs within `bound`."""
        return self.covered(sites, bound) >= 0.9 - 1e-9

    def covered(self, sites: np.ndarray, bound: float) -> np.ndarray:
        """(slots,) the share of the UEs that `sites` have within `bound`."""
        return self._shares @ self._within(options(self._topology, self._settings, sites)[1], bound).any(axis=0)

    def rough(self, count: int, bound: float) -> np.ndarray:
        """That many sites, from the busiest, by one descent. It takes a small part of the time of `improved`."""
        allowed = self._topology.is_site.nonzero()[0]
        sites = np.sort(allowed[np.argsort(-self.demand[allowed], kind="stable")[:count]])
        search = self._search(sites, bound, np.ones(len(self._shares)))
        return [sites, *search.improvements(np.random.default_rng(self._settings.seed), 0)][-1]

    def improved(self, sites: np.ndarray, bound: float) -> np.ndarray:
        """As many sites, found by exchanges. After each search, the slots that are still missed count double."""
        rng, weight, found = np.random.default_rng(self._settings.seed), np.ones(len(self._shares)), []
        for _ in range(_ROUNDS):
            for better in self._search(sites, bound, weight).improvements(rng, _PATIENCE):
                sites = better
            found.append(sites)
            # No weighing helps sites that leave the average slot short.
            if (met := self.met(sites, bound)).all() or self.covered(sites, bound).mean() < 0.9:
                break
            weight = weight * (2 - met)
        return max(found, key=lambda each: self.met(each, bound).sum())

    def neighbours(self, sites: np.ndarray, bound: float) -> list[np.ndarray]:
        """Good sets that are one exchange away. First come those on which the fewest UEs can linger beyond `bound`."""
        near = self._search(sites, bound, np.ones(len(self._shares))).neighbours(_NEIGHBOURS)
        return sorted(near, key=lambda each: self._lingering(each, bound))

    def _lingering(self, sites: np.ndarray, bound: float) -> float:
        """The share of UEs in cells where some anchor beyond `bound` is not worth leaving for the nearest."""
        topology, (w1, _, w3) = self._topology, self._settings.weights
        stations = options(topology, self._settings, sites)[1]
        latency = topology.latency[np.ix_(self._cells, stations)]
        gain = w1 * (latency - latency.min(axis=1, keepdims=True))
        stays = gain <= w3 * topology.latency[np.ix_(stations[latency.argmin(axis=1)], stations)] * (1 + 1e-9)
        stays[:, len(sites) :] &= gain[:, len(sites) :] == 0  # Leaving the core is free.
        return float(self._shares.mean(axis=0) @ (stays & (latency > bound * (1 + 1e-9))).any(axis=1))

    def _search(self, sites: np.ndarray, bound: float, weight: np.ndarray) -> Exchange:
        """`weight` is (slots,)."""
        topology, table = self._topology, self._table(bound)
        on_core = table[:, topology.core_index] if self._settings.may_use_core(topology) else np.full(len(table), 2.0)
        unlimited = Effort(math.inf, Deadline(math.inf), len(topology.ids))
        return Exchange(table, weight @ self._shares, np.where(topology.is_site, 0, np.inf), on_core, sites, unlimited)

    def _costs(self, bound: float) -> np.ndarray:
        """(cells, stations): 1 beyond `bound`. A slope leads the search across the plateaus that this would leave."""
        latency = self._topology.latency[self._cells]
        table = np.multiply(latency, 0.01 / (bound or self._topology.extent.spacing), dtype=np.float32).clip(max=0.1)
        return table + (latency > bound * (1 + 1e-9))

    def _within(self, stations: np.ndarray, bound: float) -> np.ndarray:
        return self._topology.latency[np.ix_(stations, self._cells)] <= bound * (1 + 1e-9)
