"""Crops a graph, links a bare list, and gathers the arguments of `Topology`."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from anchor_core.errors import InputError
from anchor_core.geometry.backhaul import link_stations
from anchor_core.geometry.distances import parts
from anchor_core.geometry.sizes import check_size
from anchor_core.graphs.coordinates import cropped, locate, points_of
from anchor_core.graphs.graph import FORMAT_VERSION, Graph, GraphOptions, lowered, number_in
from anchor_core.graphs.latencies import Links, latencies
from anchor_core.text.fields import flag


def assemble(graph: Graph, options: GraphOptions) -> dict[str, Any]:
    version = graph.attributes.get("ryu_anchor_version", FORMAT_VERSION)
    if not isinstance(version, (int, float)):
        raise InputError(f"its ryu_anchor_version is {version!r}; write the number {FORMAT_VERSION}, with no quotes")
    if version != FORMAT_VERSION:
        raise InputError(f"its format is version {version}, and this one reads {FORMAT_VERSION}; upgrade ryu-anchor")
    graph = graph._replace(nodes={name: lowered(node) for name, node in graph.nodes.items()})
    points, listed = points_of(graph, options), len(graph.nodes)
    graph = _connected(cropped(graph, points, options), options)
    check_size(len(graph.nodes), len(graph.links or ()))
    ids, places = list(graph.nodes), locate(graph, points, options)
    links: Links
    if graph.links is not None:
        index = {name: i for i, name in enumerate(ids)}
        links, linking = [(index[a], index[b], lowered(link)) for a, b, link in graph.links], "as given"
    elif places.xy is None:
        raise InputError("the stations have no coordinates to link them by; give them x and y, or add --links FILE")
    else:
        links = [(i, j, {}) for i, j in link_stations(places.xy, options.link_range)]
        linking = f"below {options.link_range:g} m, then until connected"
        if not options.latency_attribute:
            options = dataclasses.replace(options, latency_from=options.latency_from or "hops")
    delays, latency_source = latencies(ids, links, places, options)
    capacity, throughput = (
        [number_in(node, key, f"station {name!r}") if key in node else math.inf for name, node in graph.nodes.items()]
        for key in ("capacity", "throughput")
    )
    reading = {
        "format": graph.format,
        "columns": dict(graph.columns),
        "units": places.reading,
        "links": linking,
        "latency": f"{latency_source}, one way",
        "left_out": f"{listed - len(ids)} of {listed} stations" if len(ids) < listed else None,
    }
    return {
        "ids": ids,
        "links": [(i, j, delay) for (i, j, _), delay in zip(links, delays)],
        "xy": places.xy,
        "projection": places.projection,
        "core": graph.attributes.get("core") if options.core is None else options.core,
        "sites": _marked(graph, "site") if options.sites is None else options.sites,
        # A vehicle cannot be near a node whose place is only guessed.
        "cells": [name for name in _marked(graph, "cell") if name in points.of or places.xy is None],
        "bandwidth": _bandwidths(ids, links, delays),
        "site_capacity": capacity,
        "site_throughput": throughput,
        "reading": {key: value for key, value in reading.items() if value},
    }


def _connected(graph: Graph, options: GraphOptions) -> Graph:
    found = [] if graph.links is None else parts(graph.nodes, graph.links)
    if len(found) < 2:
        return graph
    if not options.largest_part:
        inside, outside = (next(name for name in graph.nodes if (name in found[0]) == kept) for kept in (True, False))
        raise InputError(
            f"the graph is disconnected: it has {len(found)} parts, and no path joins station {outside!r} to "
            f"{inside!r}; add a link, or keep {len(found[0])} of its {len(graph.nodes)} stations with --largest-part"
        )
    return graph.only(found[0])


def _marked(graph: Graph, key: str) -> list[str]:
    """Unmarked nodes are in, unless the file marks only those that are."""
    marks = {name: flag(node[key]) for name, node in graph.nodes.items() if key in node}
    if None in marks.values():  # The attribute means something else in this file.
        return list(graph.nodes)
    default = not marks or False in marks.values()
    return [name for name in graph.nodes if marks.get(name, default)]


def _bandwidths(ids: list[str], links: Links, delays: list[float]) -> dict[tuple[int, int], float]:
    bandwidth = {}
    for (i, j, link), _ in sorted(zip(links, delays), key=lambda item: -item[1]):  # The fastest link's counts.
        if "bandwidth" in link:
            bandwidth[min(i, j), max(i, j)] = rate = number_in(link, "bandwidth", f"link {ids[i]}–{ids[j]}")
            if rate <= 0:
                raise InputError(f"link {ids[i]}–{ids[j]} has bandwidth {rate}; give Mbit/s above 0")
    return bandwidth
