"""What differs between two networks, and the two stages in which a running controller goes from one to the other.

The first stage has all of the old network, and whatever of the new one clashes with nothing in it. There, the sites
that leave are drained and the links that leave are taken out of the routes. The second stage is the new network.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from anchor_core.errors import Conflict
from anchor_core.network.inventory import Host, Inventory, Link, Upf
from anchor_core.topology import Topology

Parts = dict[tuple[str, str], dict[str, Any]]  # The settings of each thing, by its kind and name.


class Change(NamedTuple):
    kind: str  # Such as "gnb", "site", "switch" or "link".
    name: str
    change: str  # "added", "removed" or "changed".
    detail: str = ""


class Stage(NamedTuple):
    topology: Topology
    inventory: Inventory
    toward: Inventory  # What is in `inventory`, and is missing or different here, is leaving.


def parts_of(inventory: Inventory, topology: Topology | None = None) -> Parts:
    """In no order, so that two files which list the same things give the same parts."""
    one = inventory
    whole = {"n3_address": one.n3_address, "n6_address": one.n6_address, "ue_mtu": one.ue_mtu}
    parts: Parts = {("network", "settings"): {**whole, "probe": one.probe and asdict(one.probe)}}
    for name, dpid in one.switches.items():
        marks = {"address": one.switch_addresses.get(name), "certificate": one.switch_certificates.get(name)}
        parts["switch", name] = {"dpid": f"{dpid:#x}", **marks}
    for link in one.links:
        name = " to ".join(f"{switch}:{port}" for switch, port in sorted(cable(link)))
        parts["link", name] = {"latency": link.latency, "vxlan": link.vxlan and asdict(link.vxlan)}
    for kind, hosts in (("gnb", one.gnbs), ("gateway", one.gateways), ("host", one.hosts)):
        parts.update({(kind, host.name): {**asdict(host.plug), "address": host.address} for host in hosts})
    if one.gateway:
        parts["network", "settings"]["first gateway"] = one.gateway.name
    for upf in (one.core, *one.upfs):
        plugs = {**asdict(upf.n3), "n6": None if upf.n6 == upf.n3 else asdict(upf.n6)}
        more = {"profile": upf.profile, "server": upf.server, "dnns": sorted(upf.dnns)}
        parts["site", upf.site] = {**plugs, "pfcp": "{}:{}".format(*upf.pfcp), **more}
    parts.update({("pool", pool): {} for pool in one.ue_pools})
    if topology:
        graph = topology.to_node_link()
        parts["network", "settings"]["core's station"] = topology.core
        parts.update({("station", node.pop("id")): node for node in graph["nodes"]})
        for edge in graph["edges"]:
            parts["topology link", " to ".join(sorted((edge.pop("source"), edge.pop("target"))))] = edge
    return parts


def differences(old: Parts, new: Parts) -> list[Change]:
    changes = [Change(*key, "removed") for key in old if key not in new]
    for key, now in new.items():
        if key not in old:
            changes.append(Change(*key, "added"))
        elif now != (was := old[key]):
            fields = [field for field in {**was, **now} if was.get(field) != now.get(field)]
            detail = ", ".join(f"{field} from {was.get(field)} to {now.get(field)}" for field in fields)
            changes.append(Change(*key, "changed", detail))
    return sorted(changes)


def fingerprint(parts: Parts) -> str:
    """Equal for two controllers exactly if `differences` would find none between their networks."""
    return hashlib.sha256(repr(sorted(parts.items())).encode()).hexdigest()[:16]


def stages(running: Topology, old: Inventory, topology: Topology, new: Inventory) -> tuple[Stage, Stage]:
    """Stations keep the numbers that they have in `running`. Raises Conflict if the change needs a restart."""
    for what, was, now in (
        ("n3_address", old.n3_address, new.n3_address),
        ("`probe`", old.probe, new.probe),
        ("the core's UPF", equipment_of(old.core), equipment_of(new.core)),
    ):
        if was != now:
            raise Conflict(f"{what} has changed, which needs a restart")
    last, both = _renumbered(topology, running), _widened(old, new)
    in_use = {upf.site for upf in old.upfs if running.is_site[running.index[upf.site]]}
    sites = [upf.site for upf in both.upfs if upf.site in in_use or last.is_site[last.index[upf.site]]]
    first = last.restricted(sites=sites, cells=[gnb.name for gnb in both.gnbs])
    return Stage(first, both, new), Stage(last, new, new)


def cable(link: Link) -> frozenset[tuple[str, int]]:
    """A link is known by its two ends, whichever comes first."""
    return frozenset({(link.a, link.a_port), (link.b, link.b_port)})


def equipment_of(upf: Upf) -> Upf:
    """A UPF of which any of this changes is another UPF, so its site is drained first."""
    return replace(upf, server=None, dnns=())


def leaving_sites(old: Inventory, new: Inventory) -> list[str]:
    staying = set(map(equipment_of, new.upfs))
    return [upf.site for upf in old.upfs if equipment_of(upf) not in staying]


def _widened(old: Inventory, new: Inventory) -> Inventory:
    dpids = set(old.switches.values())
    switches = {name: dpid for name, dpid in new.switches.items() if name not in old.switches and dpid not in dpids}
    switches = {**old.switches, **switches}
    items: list[Link | Host | Upf] = [*old.links, *old.named_hosts(), old.core, *old.upfs]
    taken = {key for item in items for key in _takes(item)}

    def fits(item: Link | Host | Upf) -> bool:
        keys = list(_takes(item))
        return taken.isdisjoint(keys) and all(key[1] in switches for key in keys if key[0] == "port")

    return replace(
        old,
        switches=switches,
        links=(*old.links, *filter(fits, new.links)),
        gnbs=(*old.gnbs, *filter(fits, new.gnbs)),
        upfs=(*old.upfs, *filter(fits, new.upfs)),
        switch_addresses=new.switch_addresses,
        switch_certificates=new.switch_certificates,
    )


def _takes(item: Link | Host | Upf) -> Iterator[tuple[Hashable, ...]]:
    """What nothing else may have while it is there."""
    if isinstance(item, Link):
        yield from (("port", *end) for end in cable(item))
        return
    for plug in (item.plug,) if isinstance(item, Host) else (item.n3, item.n6):
        yield from (("port", plug.switch, plug.port), ("mac", plug.mac))
    if isinstance(item, Host):
        yield from (("host", item.name), ("address", item.address))
    else:
        yield from (("site", item.site), ("pfcp", item.pfcp))


def _renumbered(topology: Topology, running: Topology) -> Topology:
    """A station that is gone keeps its number, as a leaf beside the core that is neither a cell nor a site."""
    ids = list(dict.fromkeys((*running.ids, *topology.ids)))
    if tuple(ids) == topology.ids:
        return topology
    number = {name: i for i, name in enumerate(ids)}
    moved = [number[name] for name in topology.ids]
    source = np.array([topology.index.get(name, topology.core_index) for name in ids])
    links = [(moved[a], moved[b], latency) for a, b, latency in topology.links]
    least = min((latency for *_, latency in links), default=1.0)
    links += [(number[name], number[topology.core], least) for name in ids if name not in topology.index]
    other = Topology(
        ids,
        links,
        xy=None if topology.xy is None else topology.xy[source],
        projection=topology.projection,
        core=topology.core,
        sites=[name for name, is_site in zip(topology.ids, topology.is_site) if is_site],
        cells=[name for name, is_cell in zip(topology.ids, topology.is_cell) if is_cell],
        bandwidth={(moved[a], moved[b]): rate for (a, b), rate in topology.bandwidth.items()},
        site_capacity=topology.site_capacity[source],
        site_throughput=topology.site_throughput[source],
    )
    other.core_is_named, other.core_is_located = topology.core_is_named, topology.core_is_located
    return other
