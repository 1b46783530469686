"""The network: stations, links, and the latency and hop count between every pair."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from anchor_core.errors import InputError
from anchor_core.geometry.distances import distances, parts
from anchor_core.geometry.projection import Projection
from anchor_core.geometry.sizes import check_size
from anchor_core.graphs.assembly import assemble
from anchor_core.graphs.extent import Extent, centre, measure
from anchor_core.graphs.graph import FORMAT_VERSION, GraphOptions, from_networkx
from anchor_core.text.fields import respelling


class Topology:
    """An undirected, connected graph. A station is its index in `ids`; the arrays are read-only.

    `links` are (index, index, latency), of which parallel ones keep the fastest. `xy` is (n, 2) metres.
    `latency[i, j]` is the least total latency, one way. Without a `core`, the most central station is taken for it.
    `reading` says how the file or graph that it came from was understood.
    """

    def __init__(
        self,
        ids: Sequence[str],
        links: Iterable[tuple[int, int, float]],
        *,
        xy: ArrayLike | None = None,
        projection: Projection | None = None,
        core: str | None = None,
        sites: Iterable[str] | None = None,
        cells: Iterable[str] | None = None,
        bandwidth: Mapping[tuple[int, int], float] | None = None,
        site_capacity: ArrayLike | None = None,
        site_throughput: ArrayLike | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        self.reading = dict(reading or {})
        self.ids = tuple(map(str, ids))
        check_size(len(self.ids))
        self.index = {name: i for i, name in enumerate(self.ids)}
        if len(self.index) < len(self.ids):
            repeated = Counter(self.ids).most_common(1)[0][0]
            raise InputError(f"duplicate station id {repeated!r}; give each station its own id")
        self.links = self._distinct(links)
        self.xy = None if xy is None else np.array(xy, dtype=float).reshape(len(self.ids), 2)
        if self.xy is not None and not np.isfinite(self.xy).all():
            station = self.ids[int(np.isfinite(self.xy).all(axis=1).argmin())]
            raise InputError(f"station {station!r} has a NaN or infinite coordinate; correct it or remove the station")
        self.projection = projection
        self.is_site = self._mask(sites, "site")
        self.is_cell = self._mask(cells, "cell")
        self.bandwidth = {(min(pair), max(pair)): float(rate) for pair, rate in (bandwidth or {}).items()}
        self.site_capacity = self._limit(site_capacity, "capacity")
        self.site_throughput = self._limit(site_throughput, "throughput")
        chosen = None if core is None else self._find(core, "core")

        self.latency = self._least_latencies()
        self.max_latency = float(self.latency.max())
        self.core_index = centre(self.latency, self.is_cell | self.is_site) if chosen is None else chosen
        self.core = self.ids[self.core_index]
        self.core_is_named = chosen is not None
        self.core_is_located = True  # False if the real core may be anywhere, and `core` only stands in for it.
        if chosen is None:
            self.reading["core"] = f"{self.core}, the most central station, as none is named"
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @classmethod
    def from_networkx(cls, graph: Any, **options: Any) -> Topology:
        """Reads a NetworkX graph with the attributes of a graph file. `options` are those of `read_topology`."""
        return cls(**assemble(from_networkx(graph), GraphOptions(**options)))

    def __repr__(self) -> str:
        return f"<Topology of {len(self.ids)} stations and {len(self.links)} links, core {self.core!r}>"

    @property
    def in_hops(self) -> bool:
        """Whether every link counts 1, so that a latency is a number of hops."""
        return all(latency == 1 for _, _, latency in self.links)

    @cached_property
    def extent(self) -> Extent:
        """The scales of the objective and of the strategies."""
        return measure(self.latency, self.is_cell | self.is_site)

    @cached_property
    def hops(self) -> np.ndarray:
        """(n, n) the fewest links among the paths of least latency."""
        hops = self.latency.astype(np.int64) if self.in_hops else self._fewest_links()
        hops.flags.writeable = False
        return hops

    @cached_property
    def max_hops(self) -> int:
        return int(self.hops.max())

    def spelt(self, name: str) -> str:
        """A station's id as the network has it, where another file may write it otherwise."""
        return name if name in self.index else respelling(self.ids)(name)

    def with_links(self, links: Iterable[tuple[int, int, float]]) -> Topology:
        """The same stations and core with other links, which must still connect them."""
        other = Topology(
            self.ids,
            links,
            xy=self.xy,
            projection=self.projection,
            core=self.core,
            sites=[self.ids[i] for i in np.flatnonzero(self.is_site)],
            cells=[self.ids[i] for i in np.flatnonzero(self.is_cell)],
            bandwidth=self.bandwidth,
            site_capacity=self.site_capacity,
            site_throughput=self.site_throughput,
            reading=self.reading,
        )
        other.core_is_named, other.core_is_located = self.core_is_named, self.core_is_located
        return other

    def with_core_on(self, switch: str) -> Topology:
        """The network of a real core UPF that is plugged into `switch`. A core that the user has named stays."""
        if self.core_is_named or switch in self.index:
            return self.restricted(core=self.core if self.core_is_named else switch)
        other = copy.copy(self)
        other.core_is_located = False
        return other

    def restricted(
        self, *, sites: Iterable[str] | None = None, cells: Iterable[str] | None = None, core: str | None = None
    ) -> Topology:
        """The same network with other candidate sites, other cells or another core, where given."""
        other = copy.copy(self)
        if core is not None:
            other.core, other.core_index = str(core), self._find(core, "core")
            other.core_is_named = other.core_is_located = True
            other.reading = {key: value for key, value in self.reading.items() if key != "core"}
        other.is_site = self.is_site if sites is None else self._mask(sites, "site")
        other.is_cell = self.is_cell if cells is None else self._mask(cells, "cell")
        other.is_site.flags.writeable = other.is_cell.flags.writeable = False
        if ((other.is_site | other.is_cell) != (self.is_site | self.is_cell)).any():
            vars(other).pop("extent", None)
        return other

    def to_node_link(self) -> dict[str, Any]:
        """NetworkX's node-link form, which `read_topology` reads back whole."""
        graph: dict[str, Any] = {"ryu_anchor_version": FORMAT_VERSION, "core": self.core}
        nodes: list[dict[str, Any]] = [
            {"id": name, "site": bool(site), "cell": bool(cell)}
            for name, site, cell in zip(self.ids, self.is_site, self.is_cell)
        ]
        if self.xy is not None:
            graph["units"] = "metres"
            for node, (x, y) in zip(nodes, self.xy.tolist()):
                node.update(x=x, y=y)
            if self.projection is not None:
                graph["projection"] = {"lat": self.projection.lat, "lon": self.projection.lon}
                for node, (lat, lon) in zip(nodes, self.projection.to_degrees(self.xy).round(7).tolist()):
                    node.update(lat=lat, lon=lon)
        for key, limits in (("capacity", self.site_capacity), ("throughput", self.site_throughput)):
            for i in np.flatnonzero(np.isfinite(limits)).tolist():
                nodes[i][key] = float(limits[i])
        edges = []
        for i, j, latency in self.links:
            edges.append({"source": self.ids[i], "target": self.ids[j], "latency": latency})
            if (i, j) in self.bandwidth:
                edges[-1]["bandwidth"] = self.bandwidth[i, j]
        return {"directed": False, "multigraph": False, "graph": graph, "nodes": nodes, "edges": edges}

    def _distinct(self, links: Iterable[tuple[int, int, float]]) -> tuple[tuple[int, int, float], ...]:
        fastest: dict[tuple[int, int], float] = {}
        for a, b, latency in links:
            i, j = sorted((int(a), int(b)))
            if i < 0 or j >= len(self.ids):
                raise InputError(f"link {a}–{b} leaves the stations, whose indices are 0 to {len(self.ids) - 1}")
            if not 0 <= latency < math.inf:
                shown = "NaN" if math.isnan(latency) else latency
                raise InputError(f"link {self.ids[i]}–{self.ids[j]} has latency {shown}; give a number, 0 or more")
            if i != j:
                fastest[i, j] = min(float(latency), fastest.get((i, j), math.inf))
        check_size(len(self.ids), len(fastest))
        return tuple((i, j, latency) for (i, j), latency in fastest.items())

    def _find(self, name: str, role: str) -> int:
        found = self.index.get(self.spelt(str(name)))
        if found is None:
            raise InputError(f"{role} {name!r} is not a station; use an id such as {self.ids[0]!r}")
        return found

    def _mask(self, names: Iterable[str] | None, role: str) -> np.ndarray:
        mask = np.full(len(self.ids), names is None)
        if names is not None:
            if isinstance(names, str) and ("," in names or names in self.index):  # As `--sites` takes them.
                names = names.split(",")
            mask[[self._find(name, role) for name in names]] = True
        if not mask.any():
            raise InputError(f"no station is a {role}; name at least one")
        return mask

    def _limit(self, values: ArrayLike | None, name: str) -> np.ndarray:
        limits = np.full(len(self.ids), np.inf if values is None else values, dtype=float)
        if not (limits >= 0).all():
            i = int((limits >= 0).argmin())
            raise InputError(f"station {self.ids[i]!r} has {name} {limits[i]}; give a number, 0 or more")
        return limits

    def _ends_and_latencies(self) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        table = np.array(self.links, dtype=float).reshape(-1, 3)
        return (table[:, 0].astype(np.int32), table[:, 1].astype(np.int32)), table[:, 2]

    def _least_latencies(self) -> np.ndarray:
        size, (ends, weights) = len(self.ids), self._ends_and_latencies()
        main, *others = parts(range(size), self.links)
        if others:
            raise InputError(
                f"the graph is disconnected: it has {len(others) + 1} parts, and no path joins station "
                f"{self.ids[min(map(min, others))]!r} to {self.ids[min(main)]!r}; add a link or remove that part"
            )
        if (weights == 1).all():
            return distances(size, ends, weights)

        # SciPy is imported here, because that takes longer than many commands that only name this class.
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import dijkstra

        latency = dijkstra(csr_matrix((weights, ends), (size, size)), directed=False)
        return np.minimum(latency, latency.T)

    def _fewest_links(self) -> np.ndarray:
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import dijkstra

        size, (ends, weights) = len(self.ids), self._ends_and_latencies()
        # A toll on each link, above rounding error and below any real difference, picks the path of fewest links.
        tolled = csr_matrix((weights + (1e-13 * self.max_latency or 1.0), ends), (size, size))
        parent = dijkstra(tolled, directed=False, return_predecessors=True)[1]
        hops = (parent >= 0).astype(np.int64)
        np.fill_diagonal(parent, np.arange(size))
        for depth, above in zip(hops, parent):
            while (further := depth[above]).any():  # Pointer doubling towards the source.
                depth += further
                above = above[above]
        return np.minimum(hops, hops.T)
