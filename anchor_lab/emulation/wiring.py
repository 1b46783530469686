"""Which links must be veth pairs or tunnels. Patch ports are far faster, but have no carrier and a limited depth."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection
from ipaddress import IPv4Address

import networkx as nx

from anchor_core.errors import InputError
from anchor_core.network.inventory import Inventory, Link, Vxlan

_PATCH_DEPTH = 56  # Open vSwitch drops a packet at 64.
_UNDERLAY = IPv4Address("100.64.0.0")


def breaks_in_long_paths(inventory: Inventory) -> set[Link]:
    """None in a shallow network. In a deep one, the links between clusters too small to hold a long path."""
    graph = _graph(inventory)
    paths = nx.all_pairs_dijkstra_path(graph, weight="latency")
    if all(len(path) <= _PATCH_DEPTH for _, found in paths for path in found.values()):
        return set()
    clusters = {switch: {switch} for switch in graph}
    for a, b in nx.bfs_edges(graph, inventory.core.n3.switch):
        if len(clusters[a]) < _PATCH_DEPTH:
            clusters[a].add(b)
            clusters[b] = clusters[a]
    return {link for link in inventory.links if clusters[link.a] is not clusters[link.b]}


def spare_links(inventory: Inventory) -> list[Link]:
    """The links whose loss leaves a path."""
    bridges = {frozenset(ends) for ends in nx.bridges(nx.MultiGraph((link.a, link.b) for link in inventory.links))}
    return [link for link in inventory.links if frozenset((link.a, link.b)) not in bridges]


def spare_switches(inventory: Inventory, used_gnbs: Collection[int]) -> list[str]:
    """The switches whose loss cuts nothing off, apart from an edge site and unused gNBs."""
    hosts = (*(inventory.gnbs[number] for number in used_gnbs), *inventory.gateways, *inventory.hosts)
    needed = {host.plug.switch for host in hosts} | {inventory.core.n3.switch, inventory.core.n6.switch}
    needed.update(nx.articulation_points(_graph(inventory)))
    return [name for name in inventory.switches if name not in needed]


def busiest_spare_link(inventory: Inventory) -> Link:
    """The spare link on most paths from the core to a gNB."""
    if not (spare := spare_links(inventory)):
        raise InputError("to fail one link, the network needs a loop; on a tree, use --fault partition")
    return next(link for link in _busiest_first(inventory) if link in spare)


def across_routers(inventory: Inventory, count: int, also: Collection[Link] = ()) -> Inventory:
    """Make tunnels of the `count` busiest links. They, and the inventory's own, get the lab's addresses."""
    chosen, numbers = {*_busiest_first(inventory)[:count], *also}, itertools.count()

    def tunnel(link: Link) -> Link:
        first = _UNDERLAY + 8 * next(numbers)  # Each end has a /30, whose first host is the router.
        return dataclasses.replace(
            link, vxlan=Vxlan(str(first + 2), str(first + 6), link.vxlan.vni if link.vxlan else 1)
        )

    links = tuple(tunnel(link) if link.vxlan or link in chosen else link for link in inventory.links)
    return dataclasses.replace(inventory, links=links)


def _busiest_first(inventory: Inventory) -> list[Link]:
    gnbs = {gnb.plug.switch for gnb in inventory.gnbs}
    use = nx.edge_betweenness_centrality_subset(_graph(inventory), [inventory.core.n3.switch], gnbs, weight="latency")
    return sorted(inventory.links, key=lambda link: -use.get((link.a, link.b), use.get((link.b, link.a), 0)))


def cut(inventory: Inventory) -> set[Link]:
    """The links that tie the tenth of the network around its remotest switch to the rest."""
    graph, core = _graph(inventory), inventory.core.n3.switch
    if len(graph) < 2:
        raise InputError("--fault partition needs a network of at least two switches")
    remotest = [*nx.bfs_tree(graph, core)][-1]
    part = {*[switch for switch in nx.bfs_tree(graph, remotest) if switch != core][: max(1, len(graph) // 10)]}
    return {link for link in inventory.links if (link.a in part) != (link.b in part)}


def _graph(inventory: Inventory) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from(inventory.switches)
    graph.add_edges_from((link.a, link.b, {"latency": link.latency + 1e-9}) for link in inventory.links)
    return graph
