"""An inventory as a Mininet topology, whose hosts set themselves up."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from anchor_core.network import inventory
from mininet_topos import system_mininet
from mininet_topos.layout import MTU, HostSetup, Layout
from mininet_topos.namespaces import call, inside, ip, set_sysctls

system_mininet.load()

from mininet.link import Link  # noqa: E402
from mininet.node import Host  # noqa: E402
from mininet.topo import Topo  # noqa: E402

DELAY_HOST = "delay"
_VETH = {"cls": Link, "params1": {"ifconfig": f"mtu {MTU}"}, "params2": {"ifconfig": f"mtu {MTU}"}}


class LabHost(Host):
    def config(self, plan: HostSetup, **_: Any) -> dict[str, Any]:
        with inside(self.pid):
            set_sysctls(plan.sysctls)
            for name in self.intfNames():
                # Userspace Open vSwitch would pass on checksums that nobody has filled in.
                call("ethtool", "-K", name, "tx", "off")
            ip(plan.ip)
            for rule in plan.rules:
                call("ip", *rule)
            if plan.nft:
                call("nft", "-f", "-", stdin=plan.nft)
        self.defaultIntf().ip = plan.address or None
        return {}


class InventoryTopo(Topo):
    """Links are of Mininet's default class, except that `wired` ones are veth pairs, which can lose their carrier.

    Link `k` of `delayed` is cut in two, and its ends are ports `2k` and `2k + 1` of the host `delay`.
    """

    def build(
        self, layout: Layout, wired: Collection[inventory.Link] = (), delayed: Collection[inventory.Link] = ()
    ) -> None:
        names = layout.switches
        for switch, dpid in layout.inventory.switches.items():
            self.addSwitch(names[switch], dpid=f"{dpid:016x}", protocols="OpenFlow13", failMode="secure")
        for host in layout.hosts():
            self.addHost(host.name, cls=LabHost, plan=host)
            for port, plug in enumerate(host.plugs):
                self.addLink(host.name, names[plug.switch], port, plug.port, addr1=plug.mac, **_VETH)
        if delayed:
            silent = HostSetup(DELAY_HOST, (), "", ["link set lo up"], {"ipv6/conf/all/disable_ipv6": 1})
            self.addHost(DELAY_HOST, cls=LabHost, plan=silent)
        for k, link in enumerate(delayed):
            self.addLink(DELAY_HOST, names[link.a], 2 * k, link.a_port, **_VETH)
            self.addLink(DELAY_HOST, names[link.b], 2 * k + 1, link.b_port, **_VETH)
        for link in layout.inventory.links:
            if link not in delayed:
                self.addLink(names[link.a], names[link.b], link.a_port, link.b_port, **(_VETH if link in wired else {}))
