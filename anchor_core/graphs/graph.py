"""A network as its source states it, and what the user says about reading it."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from anchor_core.errors import InputError
from anchor_core.geometry.box import Box
from anchor_core.text.fields import number, one_spelling

FORMAT_VERSION = 1
Attributes = dict[str, Any]
Link = tuple[str, str, Attributes]
LENGTH_NAME = re.compile(
    r"(?<![a-z])(dist(an[cz]e?)?|len(gth)?|k?m|(kilo)?met(re|er)s|miles)(?![a-z])|l(ä|ae)nge|length|distance",
    re.IGNORECASE,
)


class Graph(NamedTuple):
    """Unchecked: the graph's attributes, each node's by its id, and each link's with its ends."""

    format: str
    attributes: Attributes
    nodes: dict[str, Attributes]
    links: list[Link] | None  # None for a list of stations, which we link
    columns: Mapping[str, str] = {}  # of a table: the column that each role was read from

    @property
    def exported(self) -> bool:
        """Whether we wrote it, so that nothing about it is a guess."""
        return "ryu_anchor_version" in self.attributes

    def only(self, names: Collection[str]) -> Graph:
        nodes = {name: node for name, node in self.nodes.items() if name in names}
        links = self.links and [link for link in self.links if link[0] in nodes and link[1] in nodes]
        return self._replace(nodes=nodes, links=links)


@dataclass(frozen=True)
class GraphOptions:
    """`read_topology` describes these."""

    core: str | None = None
    sites: Iterable[str] | None = None
    link_range: float = 500.0
    latency_attribute: str | None = None
    latency_from: str | None = None
    units: str | None = None
    bbox: Any = None  # becomes a `Box`
    largest_part: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 <= self.link_range < math.inf:
            raise InputError(f"the link range is {self.link_range}; give metres, 0 or more")
        if self.latency_from not in (None, "hops", "distance") or (self.latency_from and self.latency_attribute):
            raise InputError("take latency from one of: an attribute, 'hops' or 'distance'")
        if self.units not in (None, "metres", "degrees", "pixels"):
            raise InputError(f"units is {self.units!r}; use 'metres', 'degrees' or 'pixels'")
        if self.bbox is not None:
            object.__setattr__(self, "bbox", Box.parse(self.bbox))


def from_networkx(graph: Any, form: str = "NetworkX") -> Graph:
    """Any of NetworkX's four kinds of graph."""
    names = {node: node_name(node) for node in graph}
    if len(set(map(one_spelling, names.values()))) < len(names):
        raise InputError("two nodes have the same name as text, such as 1 and '1'; rename one")
    node_default, link_default = (graph.graph.get(key, {}) for key in ("node_default", "edge_default"))
    nodes = {names[node]: {**node_default, **given} for node, given in graph.nodes(data=True)}
    links = [(names[a], names[b], {**link_default, **given}) for a, b, given in graph.edges(data=True)]
    return Graph(form, graph.graph, nodes, links)


def node_name(value: Any) -> str:
    if isinstance(value, (list, tuple)):  # NetworkX's grids have tuples for ids.
        return "-".join(map(str, value))
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def lowered(attributes: Mapping[str, Any]) -> Attributes:
    return {str(key).lower(): value for key, value in attributes.items() if value is not None}


def number_in(attributes: Mapping[str, Any], key: str, owner: str) -> float:
    try:
        return number(str(attributes[key]))
    except ValueError as error:
        raise InputError(f"{owner}: {key} {str(error).replace(' or remove the row', '')}") from None
