"""GML, read by NetworkX: the Internet Topology Zoo's, and that of NetworkX, igraph and yEd."""

from __future__ import annotations

import re

from anchor_core.errors import InputError
from anchor_core.files.streams import Source
from anchor_core.graphs.graph import Graph, GraphOptions, from_networkx

_OPENING = r"(?m)^\s*graph\s*\["
_ZOO_KEYS = {"GeoExtent", "Internal", "Latitude"}


def recognises(source: Source) -> bool:
    return bool(re.search(_OPENING.encode(), source.head[:4096]))


def read(source: Source, options: GraphOptions) -> Graph:
    import networkx as nx

    # The Zoo has parallel links without declaring them, which NetworkX refuses.
    text = re.sub(_OPENING, r"\g<0> multigraph 1 ", re.sub(r"\bmultigraph\s+[01]\b", "", source.text()), count=1)
    try:
        graph = nx.parse_gml(text.splitlines(), label=None)
    except (nx.NetworkXError, ValueError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise InputError(f"{source.name}: not valid GML ({error}); correct it") from None
    # NetworkX writes a node's name as its label. The Zoo's labels repeat, and its GraphML goes by id too.
    labels = {node: str(label) for node, label in graph.nodes(data="label") if label not in (None, "")}
    zoo = any(_ZOO_KEYS & given.keys() for given in (graph.graph, *graph.nodes.values()))
    if zoo or len(set(labels.values())) < len(graph):
        return from_networkx(graph, "GML")._replace(columns={"id": "id"})
    return from_networkx(nx.relabel_nodes(graph, labels), "GML")._replace(columns={"id": "label"})
