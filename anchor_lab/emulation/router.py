"""A Linux router between the two ends of each VXLAN link.

Userspace Open vSwitch sends a tunnel's packets through a bridge that holds the tunnel's address, so each end has one.
All are in one process, which must therefore ignore the kernel's routes: by those, every far end is local.
"""

from __future__ import annotations

from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from anchor_core.network.inventory import VXLAN_SETTINGS, Link
from mininet_topos.layout import MTU, Layout
from mininet_topos.namespaces import call, inside, ip, new_namespace, set_sysctls

_UNDERLAY_MTU = MTU + 50


class _End(NamedTuple):
    name: str  # Of its bridge. With a suffix, of its tunnel port and its veth pair.
    switch: str
    port: int
    address: IPv4Address
    far_address: str
    vni: int


class Router:
    def __init__(self, layout: Layout) -> None:
        self._switches, self._pid = layout.switches, new_namespace()
        self._ends = {link: list(_ends(k, link)) for k, link in enumerate(layout.inventory.links) if link.vxlan}
        ends = [end for pair in self._ends.values() for end in pair]
        mtu = f"mtu {_UNDERLAY_MTU}"
        ip([f"link add {e.name}-eth up {mtu} type veth peer name {e.name} {mtu} netns {self._pid}" for e in ends])
        with inside(self._pid):
            set_sysctls({"ipv4/ip_forward": 1, "ipv6/conf/all/disable_ipv6": 1})
            ip([f"address add {end.address - 1}/30 dev {end.name}\nlink set {end.name} up" for end in ends])

    def connect(self) -> None:
        """Once the switches' bridges are there."""
        ends, words = [end for pair in self._ends.values() for end in pair], []
        for end in ends:
            name = end.name
            words += f"-- add-br {name} -- set bridge {name} datapath_type=netdev -- add-port {name} {name}-eth".split()
            words += f"-- add-port {self._switches[end.switch]} {name}-vx -- set interface {name}-vx".split()
            words += [f"ofport_request={end.port}", f"options:remote_ip={end.far_address}", f"options:key={end.vni}"]
            words += VXLAN_SETTINGS
        call("ovs-vsctl", *words)
        ip([f"address add {end.address}/30 dev {end.name}\nlink set {end.name} up" for end in ends])
        for end in ends:
            call("ovs-appctl", "ovs/route/add", f"{end.far_address}/32", end.name, str(end.address - 1))

    def cables(self, link: Link) -> list[str]:
        return [f"{end.name}-eth" for end in self._ends[link]]

    def drop(self, link: Link, dropping: bool) -> None:
        """Its packets vanish in the router, and no port loses its carrier."""
        with inside(self._pid):
            ip([f"route {'add' if dropping else 'del'} blackhole {end.address}/32" for end in self._ends[link]])


def _ends(number: int, link: Link) -> Iterator[_End]:
    assert link.vxlan
    yield _End(f"u{number}a", link.a, link.a_port, IPv4Address(link.vxlan.a), link.vxlan.b, link.vxlan.vni)
    yield _End(f"u{number}b", link.b, link.b_port, IPv4Address(link.vxlan.b), link.vxlan.a, link.vxlan.vni)
