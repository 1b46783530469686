"""From any network file to a `Topology`."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from anchor_core.backhaul import link_stations
from anchor_core.errors import InputError
from anchor_core.files.fields import POSITION_NAMES, find_columns, number
from anchor_core.files.graphs import Graph, read_graphml, read_node_link
from anchor_core.files.stations import flag, read_stations
from anchor_core.files.streams import Source
from anchor_core.projection import Projection, fits_degrees
from anchor_core.topology import FORMAT_VERSION, Topology, check_size

FIBRE_METRES_PER_MS = 200_000.0
_READERS = {b"{": read_node_link, b"[": read_node_link, b"<": read_graphml}


def read_topology(
    path: str | os.PathLike[str],
    *,
    core: str | None = None,
    sites: Iterable[str] | None = None,
    link_range: float = 500.0,
    latency_attribute: str | None = None,
    latency_from: str | None = None,
    units: str | None = None,
) -> Topology:
    """Read a station list, an OpenCelliD export, GraphML or node-link JSON, plain or compressed.

    `core` and `sites` override the file's. A list's stations are linked when less than `link_range` metres apart.
    Latency is the links' `latency_attribute`, or comes from "hops" or "distance" (milliseconds in fibre). By default
    it is a graph's `latency`, else its distances, else 1. `units`, "metres" or "degrees", says what x and y are.
    """
    if not 0 <= link_range < math.inf:
        raise InputError(f"the link range is {link_range}; give metres, 0 or more")
    if latency_from not in (None, "hops", "distance") or (latency_from and latency_attribute):
        raise InputError("take latency from one of: an attribute, 'hops' or 'distance'")
    if units not in (None, "metres", "degrees"):
        raise InputError(f"units is {units!r}; use 'metres' or 'degrees'")
    source = Source(path)
    reader = _READERS.get(source.text_head[:1])
    graph = reader(source) if reader else Graph({}, read_stations(source), None)
    try:
        version = graph.attributes.get("ryu_anchor_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise InputError(
                f"its format is version {version}, and this one reads {FORMAT_VERSION}; upgrade ryu-anchor"
            )
        check_size(len(graph.nodes), len(graph.links or ()))
        ids = list(graph.nodes)
        nodes = {name: _lower(node) for name, node in graph.nodes.items()}
        points, named = _points(graph, nodes)
        # A vehicle cannot be near a node whose place is only guessed.
        cells = [name for name in _marked(nodes, "cell") if name in points or not points]
        xy, projection = _project(graph, points, "degrees" if named else units) if points else (None, None)
        if graph.links is None:
            assert xy is not None
            links: list[tuple[int, int, dict[str, Any]]] = [(i, j, {}) for i, j in link_stations(xy, link_range)]
            latency_from = latency_from or (None if latency_attribute else "hops")
        else:
            index = {name: i for i, name in enumerate(ids)}
            links = [(index[a], index[b], _lower(link)) for a, b, link in graph.links]
        latencies = _latencies(ids, links, xy, projection, latency_attribute, latency_from)
        bandwidth = {}
        for (i, j, link), _ in sorted(zip(links, latencies), key=lambda item: -item[1]):  # The fastest link's counts.
            if "bandwidth" in link:
                bandwidth[min(i, j), max(i, j)] = rate = _number(link, "bandwidth", f"link {ids[i]}–{ids[j]}")
                if rate <= 0:
                    raise InputError(f"link {ids[i]}–{ids[j]} has bandwidth {rate}; give Mbit/s above 0")
        capacity, throughput = (
            [_number(node, key, f"station {name!r}") if key in node else math.inf for name, node in nodes.items()]
            for key in ("capacity", "throughput")
        )
        return Topology(
            ids,
            [(i, j, latency) for (i, j, _), latency in zip(links, latencies)],
            xy=xy,
            projection=projection,
            core=graph.attributes.get("core") if core is None else core,
            sites=_marked(nodes, "site") if sites is None else sites,
            cells=cells,
            bandwidth=bandwidth,
            site_capacity=capacity,
            site_throughput=throughput,
        )
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from None


def _lower(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in attributes.items() if value is not None}


def _number(attributes: Mapping[str, Any], key: str, owner: str) -> float:
    try:
        return number(str(attributes[key]))
    except ValueError as error:
        raise InputError(f"{owner}: {key} {str(error).replace(' or remove the row', '')}") from None


def _marked(nodes: Mapping[str, Mapping[str, Any]], key: str) -> list[str]:
    """Unmarked nodes are in, unless the file marks only those that are."""
    marks = {name: flag(node[key]) for name, node in nodes.items() if key in node}
    if None in marks.values():  # The attribute means something else in this file.
        return list(nodes)
    default = not marks or False in marks.values()
    return [name for name in nodes if marks.get(name, default)]


def _points(graph: Graph, nodes: Mapping[str, dict[str, Any]]) -> tuple[dict[str, list[float]], bool]:
    """The coordinates of the nodes that have some, and whether they are named longitude and latitude."""
    points: dict[tuple[str, str], dict[str, list[float]]] = {("lon", "lat"): {}, ("x", "y"): {}}
    for name, node in nodes.items():
        if isinstance(node.get("pos"), list) and len(node["pos"]) >= 2:
            node = {"x": node["pos"][0], "y": node["pos"][1], **node}
        keys = list(node)
        found = find_columns(keys, POSITION_NAMES)
        for axes, known in points.items():
            if set(axes) <= set(found):
                known[name] = [_number(node, keys[found[axis]], f"station {name!r}") for axis in axes]
        if found and not any(name in known for known in points.values()):
            raise InputError(f"station {name!r} has only {', '.join(found)}; give it x and y, or lat and lon")
    named = len(points["lon", "lat"]) >= len(points["x", "y"]) and not _centre(graph)
    return points[("lon", "lat") if named else ("x", "y")], named


def _centre(graph: Graph) -> Any:
    return graph.attributes.get("projection") if "ryu_anchor_version" in graph.attributes else None


def _project(graph: Graph, points: dict[str, list[float]], units: str | None) -> tuple[np.ndarray, Projection | None]:
    if len(points) < len(graph.nodes):
        _place_by_neighbours(graph, points)
    xy = np.array([points[name] for name in graph.nodes])
    if centre := _centre(graph):
        if not isinstance(centre, dict) or not {"lat", "lon"} <= set(centre):
            raise InputError('the projection must be {"lat": …, "lon": …}')
        return xy, Projection(_number(centre, "lat", "projection"), _number(centre, "lon", "projection"))
    units = units or graph.attributes.get("units")
    fits = fits_degrees(xy)
    if units not in ("metres", "degrees"):
        # No real network fits in 360 by 180 metres. Made-up ones do, and they have round coordinates.
        fractional = (xy * 2 % 1).any()
        if fractional and not fits.all() and fits_degrees(xy[:, ::-1]).all() and np.ptp(xy, axis=0).max() < 5:
            raise InputError("x and y look like latitude and longitude; name the columns lat and lon in a header")
        units = "degrees" if fits.all() and fractional else "metres"
        if units == "degrees" and graph.links is None:
            warnings.warn(
                "the stations' x and y are read as longitude and latitude; see --topology-units", stacklevel=3
            )
    if units == "metres":
        return xy, None
    if not fits.all():
        i = int(fits.argmin())
        raise InputError(
            f"station {list(graph.nodes)[i]!r} at lon {xy[i, 0]}, lat {xy[i, 1]} is not on Earth; correct it"
        )
    projection = Projection.around(xy[:, 1], xy[:, 0])
    return projection.to_metres(xy[:, 1], xy[:, 0]), projection


def _place_by_neighbours(graph: Graph, known: dict[str, list[float]]) -> None:
    """Backbone maps leave junctions and peers without coordinates: put each amid its neighbours."""
    missing = [name for name in graph.nodes if name not in known]
    warnings.warn(
        f"{len(missing)} stations, such as {missing[0]!r}, have no coordinates and are put amid their neighbours",
        stacklevel=2,
    )
    while len(known) < len(graph.nodes):
        around: dict[str, list[list[float]]] = {}
        for a, b, _ in graph.links or ():
            for here, there in ((a, b), (b, a)):
                if here not in known and there in known:
                    around.setdefault(here, []).append(known[there])
        if not around:
            lost = next(name for name in missing if name not in known)
            raise InputError(f"the graph is disconnected at station {lost!r}; add a link or remove that part")
        known.update({name: np.mean(points, axis=0).tolist() for name, points in around.items()})


def _latencies(
    ids: list[str],
    links: list[tuple[int, int, dict[str, Any]]],
    xy: np.ndarray | None,
    projection: Projection | None,
    attribute: str | None,
    rule: str | None,
) -> list[float]:
    if rule is None and (attribute or any("latency" in link for _, _, link in links)):
        key = (attribute or "latency").lower()
        for i, j, link in links:
            if key not in link:
                others = ", ".join(sorted(set(link) - {"source", "target"})) or "none"
                raise InputError(
                    f"link {ids[i]}–{ids[j]} has no {attribute or key!r} (its attributes: {others}); "
                    "add it, or use --latency-attribute NAME or --latency-from distance"
                )
        return [_number(link, key, f"link {ids[i]}–{ids[j]}") for i, j, link in links]
    if xy is None and rule == "distance":
        raise InputError("latency from distance needs coordinates; give the nodes x and y, or lat and lon")
    if xy is None or rule == "hops":
        return [1.0] * len(links)
    a, b = xy[[i for i, _, _ in links]], xy[[j for _, j, _ in links]]
    metres = projection.distance(a, b) if projection else np.hypot(*(a - b).T)
    return (metres / FIBRE_METRES_PER_MS).tolist()
