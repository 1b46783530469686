"""Reads any network file into a `Topology`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence

from anchor_core.errors import own_keywords, placed_in
from anchor_core.files.columns import LINK_ROLES, STATION_ROLES, stated_columns
from anchor_core.files.network_formats import geojson, gml, graphml, node_link
from anchor_core.files.network_formats.ids import checked_links
from anchor_core.files.streams import Source
from anchor_core.graphs.assembly import assemble
from anchor_core.graphs.graph import Graph, GraphOptions
from anchor_core.topology import Topology

_FORMATS = (geojson, node_link, graphml, gml)  # The first that recognises a file reads it. Any other file is a table.


@own_keywords(topology_units="units", topology_columns="columns")
def read_topology(
    path: str | os.PathLike[str],
    *,
    core: str | None = None,
    sites: Iterable[str] | None = None,
    link_range: float = 500.0,
    latency_attribute: str | None = None,
    latency_from: str | None = None,
    units: str | None = None,
    columns: str | Mapping[str, str | int] | None = None,
    links: str | os.PathLike[str] | None = None,
    bbox: str | Sequence[float] | None = None,
    largest_part: bool = False,
    encoding: str | None = None,
) -> Topology:
    """Read a network in any format of `docs/files.md`. The result's `reading` says how it was understood.

    `core` and `sites` override the file's. A list's stations are linked when less than `link_range` metres apart,
    unless `links` names a file of links. Latency is the links' `latency_attribute`, or comes from "hops" or "distance"
    (milliseconds in fibre). By default it is a graph's `latency`, else its distances, else 1. `units` says what x and
    y are: "metres", "degrees", or "pixels" to ignore them. `columns` gives a role's title, or its number from 1.
    Only stations in `bbox` (west, south, east, north) are kept, and with `largest_part` only the most that are
    connected. `encoding` is that of text which is not Unicode.
    """
    stated = stated_columns(columns, (*STATION_ROLES, *LINK_ROLES), "--topology-columns")
    options = GraphOptions(core, sites, link_range, latency_attribute, latency_from, units, bbox, largest_part, stated)
    graph = _graph(Source(path, encoding), None if links is None else Source(links, encoding), options)
    with placed_in(path):
        return Topology(**assemble(graph, options))


def _graph(source: Source, links: Source | None, options: GraphOptions) -> Graph:
    graph = next((form.read(source, options) for form in _FORMATS if form.recognises(source)), None)
    if graph and not links:
        return graph
    from anchor_core.files.network_formats import edge_list, stations  # Only tables need PyArrow, which is large.

    if not links and edge_list.recognises(source, options):
        return edge_list.read(source, options)
    graph = graph or stations.read(source, options, need_positions=not links)
    if not links:
        return graph
    listed = edge_list.read(links, options)
    return graph._replace(
        format=f"{graph.format}, with {links.name}",
        links=checked_links(links.name, list(graph.nodes), listed.links or ()),
        columns={**graph.columns, **listed.columns},
    )
