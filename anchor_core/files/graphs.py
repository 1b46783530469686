"""Graph files: GraphML and NetworkX's node-link JSON."""

from __future__ import annotations

import io
import json
from typing import Any, NamedTuple
from xml.etree import ElementTree

from anchor_core.errors import InputError
from anchor_core.files.streams import Source
from anchor_core.text import decode

MAX_BYTES = 64 << 20


class Graph(NamedTuple):
    """What a file says, unchecked: the graph's attributes, each node's by its id, and each link's with its ends."""

    attributes: dict[str, Any]
    nodes: dict[str, dict[str, Any]]
    links: list[tuple[str, str, dict[str, Any]]] | None


def read_node_link(source: Source) -> Graph:
    content = source.whole(MAX_BYTES)
    try:
        data = json.loads(decode(content))
    except json.JSONDecodeError as error:
        raise InputError(f"{source.name}, line {error.lineno}: not valid JSON ({error.msg}); correct it") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source.name}: not valid JSON ({error}); correct it") from None
    nodes = data.get("nodes") if isinstance(data, dict) else None
    links = data.get("edges", data.get("links")) if isinstance(data, dict) else None
    if not isinstance(nodes, list) or not isinstance(links, list):
        raise InputError(f'{source.name}: expected node-link JSON, with a list "nodes" and a list "edges" or "links"')

    def name(item: Any, key: str, place: str) -> str:
        value = item.get(key) if isinstance(item, dict) else None
        if value is None or value == "":
            raise InputError(f'{source.name}: {place} has no "{key}"; give it one')
        if isinstance(value, list):  # NetworkX's grids have tuples for ids.
            return "-".join(map(str, value))
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    ids = [name(node, "id", f"node {i + 1}") for i, node in enumerate(nodes)]
    ends = [[name(link, end, f"link {i + 1}") for end in ("source", "target")] for i, link in enumerate(links)]
    _check_ids(source, ids, ends)
    attributes = data["graph"] if isinstance(data.get("graph"), dict) else {}
    return Graph(attributes, dict(zip(ids, nodes)), [(a, b, link) for (a, b), link in zip(ends, links)])


def read_graphml(source: Source) -> Graph:
    import networkx as nx  # Slow to import, and no other format needs it.

    content = source.whole(MAX_BYTES).lstrip()
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise InputError(f"{source.name}, line {error.position[0]}: not valid XML ({error}); correct it") from None
    except (LookupError, ValueError) as error:
        raise InputError(f"{source.name}: {error}; save it as UTF-8") from None
    if (tag := root.tag.rpartition("}")[2]) != "graphml":
        raise InputError(f"{source.name}: this XML is <{tag}>; a network must be GraphML, node-link JSON or a list")
    # NetworkX would merge repeated nodes and invent missing ones.
    ids = [node.get("id", "") for node in root.iterfind(".//{*}node")]
    _check_ids(source, ids, [[edge.get("source", ""), edge.get("target", "")] for edge in root.iterfind(".//{*}edge")])
    try:
        graph = nx.read_graphml(io.BytesIO(content), force_multigraph=True)
    except (nx.NetworkXError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{source.name}: not valid GraphML ({error}); correct it") from None
    node_default, edge_default = graph.graph.get("node_default", {}), graph.graph.get("edge_default", {})
    nodes = {name: {**node_default, **node} for name, node in graph.nodes(data=True)}
    return Graph(graph.graph, nodes, [(a, b, {**edge_default, **link}) for a, b, link in graph.edges(data=True)])


def _check_ids(source: Source, ids: list[str], ends: list[list[str]]) -> None:
    seen: dict[str, int] = {}
    for i, name in enumerate(ids, 1):
        if seen.setdefault(name, i) != i:
            raise InputError(f"{source.name}: duplicate station id {name!r}, nodes {seen[name]} and {i}; rename one")
    for i, pair in enumerate(ends, 1):
        for name in pair:
            if name not in seen:
                raise InputError(f"{source.name}: link {i} ends at {name!r}, which is not a node; add or correct it")
