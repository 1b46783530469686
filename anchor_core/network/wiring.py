"""An inventory indexed against a topology, and the rules that follow from it alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from anchor_core.network import pipeline
from anchor_core.network.changes import cable, leaving_sites
from anchor_core.network.inventory import Endpoint, Inventory, Link, Plug
from anchor_core.network.pipeline import Action, Match, port
from anchor_core.network.pools import Pools
from anchor_core.network.teid_tag import tag

CORE = -1  # Stands for the core's anchor. An edge anchor is known by its site's station index.
_PREFIX_64 = bytes(8) + b"\xff" * 8 + bytes(8)  # Completes a /64's eight octets to an address and its mask.
_BROADCAST = b"\xff" * 6

Rule = tuple[int, Match, Action]  # The first item is the switch's number.


class HostPort(NamedTuple):
    """Where a host's interface is plugged in, in the form that rules use."""

    switch: int
    port: bytes
    mac: bytes


class Site(NamedTuple):
    n3: HostPort
    n6: HostPort
    pfcp: Endpoint
    profile: str | None
    dnns: tuple[str, ...]


class Wiring:
    """Switches are numbered in the inventory's order, and stations in the topology's.

    A number is never given to another, so a switch that a reload has removed stays in `names`, but not in `index`.
    `switch_order` has the names that were numbered earlier.
    """

    def __init__(self, inventory: Inventory, stations: Sequence[str], switch_order: Sequence[str] = ()) -> None:
        self.names = list(switch_order)
        self._anchor_names: list[str] = []
        self.anchor_name = self._anchor_names.__getitem__  # CORE indexes the last.
        # These two keep a site that is removed, so that the rules which led to it can still be named.
        self.to_n3: dict[int, Action] = {}
        self._to_n6: dict[int, Action] = {}
        self.change(inventory, stations, inventory)

    def change(self, inventory: Inventory, stations: Sequence[str], toward: Inventory) -> None:
        """What is in `inventory`, and is missing or different in `toward`, is leaving."""
        station = self.station = {name: i for i, name in enumerate(stations)}
        self.inventory = inventory
        self.pools = Pools(inventory)
        self._anchor_names[:] = *stations, "core"
        self.names[:] = dict.fromkeys((*self.names, *inventory.switches))
        self.index = {name: i for i, name in enumerate(self.names) if name in inventory.switches}
        self.switch_with_dpid = {dpid: self.index[name] for name, dpid in inventory.switches.items()}
        staying = set(map(cable, toward.links))
        self.leaving_links = frozenset(i for i, link in enumerate(inventory.links) if cable(link) not in staying)
        self.leaving_sites = frozenset(station[name] for name in leaving_sites(inventory, toward))
        self.n3 = ip_address(inventory.n3_address).packed
        self.n6 = ip_address(inventory.n6_address or inventory.n3_address).packed
        self.hosts = {ip_address(host.address).packed: self._host_port(host.plug) for host in inventory.named_hosts()}
        self.gnb_address = {station[gnb.name]: ip_address(gnb.address).packed for gnb in inventory.gnbs}
        self.cell_of = {address: cell for cell, address in self.gnb_address.items()}
        self.cell_switch = {cell: self.hosts[address].switch for cell, address in self.gnb_address.items()}
        self.gateways = tuple(self._host_port(gateway.plug) for gateway in inventory.gateways)
        self.gateway = next(iter(self.gateways), None)  # The one that sites route to.
        upfs = {CORE: inventory.core, **{station[upf.site]: upf for upf in inventory.upfs}}
        self.sites = {
            at: Site(self._host_port(upf.n3), self._host_port(upf.n6), upf.pfcp, upf.profile, upf.dnns)
            for at, upf in upfs.items()
        }
        self.site_named = {self.anchor_name(site): site for site in self.sites}
        self.core_switch = self.sites[CORE].n3.switch
        ends = [end for link in inventory.links for end in self.ends(link)]
        self.tunnel_ports = {end for link in inventory.links if link.vxlan for end in self.ends(link)}
        self.core_links = [port(number) for switch, number in ends if switch == self.core_switch]
        self._host_ports = sorted({self._host_port(plug) for plug in inventory.plugs()})
        self.to_n3.update({at: (site.n3.mac,) for at, site in self.sites.items()})
        self._to_n6.update({at: (site.n6.mac,) for at, site in self.sites.items()})

    def _host_port(self, plug: Plug) -> HostPort:
        return HostPort(self.index[plug.switch], port(plug.port), bytes.fromhex(plug.mac.replace(":", "")))

    def ends(self, link: Link) -> tuple[tuple[int, int], tuple[int, int]]:
        """Each is a switch and a port."""
        return (self.index[link.a], link.a_port), (self.index[link.b], link.b_port)

    def uplink_match(self, teid: int) -> Match:
        """With an action from `to_n3`, it is a session's rule at a gNB's switch."""
        return pipeline.UPLINK, tag(teid), self.n3

    def session_rules(
        self,
        switches: Collection[int],
        gateways: Sequence[HostPort],
        anchor: int,
        uplinks: Sequence[Match],
        addresses: Sequence[bytes],
    ) -> list[Rule]:
        """What sends a session's uplink from `switches`, and its downlink from `gateways`, to `anchor`."""
        to_n3, to_n6 = self.to_n3[anchor], self._to_n6[anchor]
        rules = [(switch, match, to_n3) for match in uplinks for switch in switches]
        for gateway in gateways:
            for address in addresses:
                shape, field = (pipeline.DOWNLINK, b"") if len(address) == 4 else (pipeline.DOWNLINK6, _PREFIX_64)
                rules.append((gateway.switch, (shape, gateway.port, address + field), to_n6))
        return rules

    def fixed_rules(self) -> Iterator[Rule]:
        """Everything but the routes between switches, the sessions, and the edge anchors' ARP answers."""
        core = self.sites[CORE]
        for switch in self.index.values():
            yield switch, (pipeline.ARP_ASK, _BROADCAST), (port(pipeline.CONTROLLER),)
            yield switch, (pipeline.UPLINK_DEFAULT, self.n3), (core.n3.mac,)
            yield switch, (pipeline.UNSTEERED,), ()
        for link in self.inventory.links:
            yield from self.link_rules(link)
        for link_port in self.core_links:
            yield self.core_switch, (pipeline.SECOND_PASS, link_port, core.n3.mac, self.n3), ()
            yield self.core_switch, (pipeline.PASSED, link_port), ()
        for host in self._host_ports:
            yield host.switch, (pipeline.FROM_HOST, host.port), ()
            yield host.switch, (pipeline.TO_HOST, host.mac), (host.port,)
        for address, host in self.hosts.items():
            yield arp_rule(host, address, self.n3, core.n3.mac)
            if host in self.gateways:
                yield arp_rule(host, address, self.n6, core.n6.mac)
        yield from self.arp_rules(CORE)
        for gateway in self.gateways:
            for server, upf in self.inventory.servers().items():
                match = pipeline.TO_SERVER, gateway.port, ip_address(server).packed
                yield gateway.switch, match, (self._host_port(upf.n6).mac,)
            for pool in map(ip_network, self.inventory.ue_pools):
                shape = pipeline.POOL if pool.version == 4 else pipeline.POOL6
                prefix = pool.network_address.packed + pool.netmask.packed
                yield gateway.switch, (shape, gateway.port, prefix), (core.n6.mac,)

    def link_rules(self, link: Link) -> list[Rule]:
        """Without these, its ends drop what comes over it."""
        return [(switch, (pipeline.FROM_LINK, port(number)), ()) for switch, number in self.ends(link)]

    def watch_rules(self) -> Iterator[Rule]:
        """At each gNB's switch: uplink that finds no rule goes to the core as always, and to the controller too."""
        for switch in sorted(set(self.cell_switch.values())):
            yield switch, (pipeline.UPLINK_WATCH, self.n3), (self.sites[CORE].n3.mac,)

    def arp_rules(self, anchor: int) -> Iterator[Rule]:
        """The switch answers a running anchor itself, so that traffic does not depend on the controller being up."""
        site = self.sites[anchor]
        for address, host in self.hosts.items():
            asker, own = (site.n6, self.n6) if host in self.gateways else (site.n3, self.n3)
            yield arp_rule(asker, own, address, host.mac)

    def destinations(self) -> dict[int, list[Match]]:
        """For each switch, matches that cover its hosts. MACs that differ only in the last octet share one."""
        blocks = defaultdict(list)
        for host in self._host_ports:
            blocks[host.mac[:5]].append(host)
        matches: dict[int, list[Match]] = defaultdict(list)
        for prefix, hosts in blocks.items():
            if len(hosts) > 1 and len({host.switch for host in hosts}) == 1:
                matches[hosts[0].switch].append((pipeline.TO_BLOCK, prefix + b"\0" + b"\xff" * 5 + b"\0"))
            else:
                for host in hosts:
                    matches[host.switch].append((pipeline.TO_HOST, host.mac))
        return dict(matches)

    def arp_reply(self, frame: bytes) -> bytes | None:
        """The answer to an ARP request for any address in the inventory."""
        if len(frame) < 42 or frame[12:22] != b"\x08\x06\0\1\x08\0\6\4\0\1":
            return None
        asker, asker_address, wanted = frame[22:28], frame[28:32], frame[38:42]
        if asker_address in (wanted, bytes(4)):  # A host that checks or announces its own address.
            return None
        core = self.sites[CORE]
        host = core.n3 if wanted == self.n3 else core.n6 if wanted == self.n6 else self.hosts.get(wanted)
        if host is None:
            return None
        return (asker + host.mac + frame[12:20] + b"\0\2" + host.mac + wanted + asker + asker_address).ljust(60, b"\0")


def session_key(match: Match) -> int | bytes:
    """The TEID or address that a session's rule matches. It is empty for any other rule."""
    if match[0] == pipeline.UPLINK:
        return int.from_bytes(match[1][2:], "big")
    return match[2][:8] if match[0] in (pipeline.DOWNLINK, pipeline.DOWNLINK6) else b""


def arp_rule(asker: HostPort, own: bytes, wanted: bytes, mac: bytes) -> Rule:
    match = (pipeline.ARP_ANSWER, asker.port, asker.mac, own, wanted)
    return asker.switch, match, (mac, asker.mac, b"\0\2", mac, wanted, asker.mac, own, port(pipeline.IN_PORT))
