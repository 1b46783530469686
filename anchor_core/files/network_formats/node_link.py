"""NetworkX's node-link JSON."""

from __future__ import annotations

from typing import Any

from anchor_core.errors import InputError
from anchor_core.files.network_formats.ids import checked_links
from anchor_core.files.streams import Source
from anchor_core.geometry.distances import parts
from anchor_core.graphs.graph import Graph, GraphOptions, node_name


def recognises(source: Source) -> bool:
    return source.head.startswith((b"{", b"["))


def read(source: Source, options: GraphOptions) -> Graph:
    data = source.json
    nodes = data.get("nodes") if isinstance(data, dict) else None
    links = data.get("edges", data.get("links")) if isinstance(data, dict) else None
    if not isinstance(nodes, list) or not isinstance(links, list):
        raise InputError(
            f'{source.name}: expected GeoJSON, or node-link JSON with a list "nodes" and a list "edges" or "links"'
        )

    def name(item: Any, key: str, place: str) -> str:
        value = item.get(key) if isinstance(item, dict) else None
        if value is None or value == "":
            raise InputError(f'{source.name}: {place} has no "{key}"; give it one')
        return node_name(value)

    key = "name" if all(isinstance(node, dict) and "id" not in node and "name" in node for node in nodes) else "id"
    ids = [name(node, key, f"node {i + 1}") for i, node in enumerate(nodes)]
    ends = [[name(link, end, f"link {i + 1}") for end in ("source", "target")] for i, link in enumerate(links)]
    form, named = "node-link JSON", {end for pair in ends for end in pair}
    # NetworkX 1.x and D3 name a link's ends by their positions in the list of nodes.
    by_position = {str(i): station for i, station in enumerate(ids)}
    if named <= by_position.keys() and any(by_position[end] != end for end in named):
        if not named <= set(ids) and len(parts(by_position, ends)) == 1:
            form, ends = f"{form}, links by position", [[by_position[end] for end in pair] for pair in ends]
        elif isinstance(data.get("graph"), list):
            raise InputError(
                f"{source.name}: NetworkX 1.x wrote this, whose links name positions in the list of nodes, and they "
                'could be ids too; write ids in the links, and set "graph" to {}'
            )
    links = checked_links(source.name, ids, [(a, b, link) for (a, b), link in zip(ends, links)])
    attributes = data["graph"] if isinstance(data.get("graph"), dict) else {}
    return Graph(form, attributes, dict(zip(ids, nodes)), links)
