"""Reads any network file into a `Topology`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence

from anchor_core.errors import InputError, own_keywords
from anchor_core.files.columns import stated_columns
from anchor_core.files.network_formats import edge_list, geojson, gml, graphml, node_link, stations
from anchor_core.files.network_formats.ids import check_ids
from anchor_core.files.streams import Source
from anchor_core.geometry.box import Box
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
    options = GraphOptions(
        core=core,
        sites=sites,
        link_range=link_range,
        latency_attribute=latency_attribute,
        latency_from=latency_from,
        units=units,
        bbox=None if bbox is None else Box.parse(bbox),
        largest_part=largest_part,
        columns=stated_columns(columns, (*stations.ROLES, *edge_list.ROLES), "--topology-columns"),
    )
    source = Source(path, encoding)
    if form := next((form for form in _FORMATS if form.recognises(source)), None):
        graph = form.read(source, options)
    elif links is None and edge_list.recognises(source, options):
        graph = edge_list.read(source, options)
    else:
        graph = stations.read(source, options, need_positions=links is None)
    if links is not None:
        graph = _linked(graph, Source(links, encoding), options)
    try:
        return Topology(**assemble(graph, options))
    except InputError as error:
        raise InputError(f"{source.name}: {error.args[0]}") from None


def _linked(graph: Graph, source: Source, options: GraphOptions) -> Graph:
    listed = edge_list.read(source, options)
    # A list of stations may say 12.0 where the links say 12.
    names = {name.removesuffix(".0"): name for name in graph.nodes} | {name: name for name in graph.nodes}
    links = [(names.get(a, a), names.get(b, b), link) for a, b, link in listed.links or ()]
    check_ids(source.name, list(graph.nodes), [link[:2] for link in links])
    return graph._replace(
        format=f"{graph.format}, with {source.name}", links=links, columns={**graph.columns, **listed.columns}
    )
