"""GraphML, read by NetworkX."""

from __future__ import annotations

from xml.etree import ElementTree

from anchor_core.errors import InputError
from anchor_core.files.network_formats.ids import checked_links
from anchor_core.files.streams import Source
from anchor_core.graphs.graph import Graph, GraphOptions, from_networkx


def recognises(source: Source) -> bool:
    return source.head.startswith(b"<")


def read(source: Source, options: GraphOptions) -> Graph:
    import networkx as nx  # Slow to import, and most formats do without.

    try:
        root = ElementTree.fromstring(source.text().lstrip() if source.wide else source.whole().lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{source.name}, line {error.position[0]}: not valid XML ({error}); correct it") from None
    except (LookupError, ValueError) as error:
        raise InputError(f"{source.name}: {error}; save it as UTF-8") from None
    if (tag := root.tag.rpartition("}")[2]) != "graphml":
        raise InputError(f"{source.name}: this XML is <{tag}>; the only XML that we read a network from is GraphML")
    # NetworkX would merge repeated nodes and invent missing ones.
    ids = [node.get("id", "") for node in root.iterfind(".//{*}node")]
    edges = list(root.iterfind(".//{*}edge"))
    ends = checked_links(source.name, ids, [(edge.get("source", ""), edge.get("target", ""), {}) for edge in edges])
    for edge, (a, b, _) in zip(edges, ends):
        edge.attrib.update(source=a, target=b)
    try:
        return from_networkx(nx.parse_graphml(ElementTree.tostring(root), force_multigraph=True), "GraphML")
    except (nx.NetworkXError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{source.name}: not valid GraphML ({error}); correct it") from None
