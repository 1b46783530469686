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
from mininet.node import Host, Node  # noqa: E402
from mininet.topo import Topo  # noqa: E402

DELAY_HOST = "delay"


class Veth(Link):
    """A link from a switch to a switch or a LabHost. Making it takes one process, where Mininet's way takes five."""

    def __init__(self, node1: Node, node2: Node, **options: Any) -> None:
        options.update(params1={"up": None}, params2={"up": None if isinstance(node2, LabHost) else True})
        super().__init__(node1, node2, **options)

    @classmethod
    def makeIntfPair(cls, name1: str, name2: str, _: str, mac2: str, __: Node, node2: Node, **___: Any) -> None:
        ip([f"link add {name1} up mtu {MTU} type veth peer name {name2} mtu {MTU} address {mac2} netns {node2.pid}"])


class LabHost(Host):
    def config(self, plan: HostSetup, **_: Any) -> dict[str, Any]:
        with inside(self.pid):
            set_sysctls(plan.sysctls)
            for name in self.intfNames():
                # Userspace Open vSwitch would pass on checksums that nobody has filled in.
                call("ethtool", "-K", name, "tx", "off")
            ip([*(f"link set {name} up" for name in self.intfNames()), *plan.ip])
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
                self.addLink(names[plug.switch], host.name, plug.port, port, addr2=plug.mac, cls=Veth)
        if delayed:
            silent = HostSetup(DELAY_HOST, (), "", [], {"ipv6/conf/all/disable_ipv6": 1})
            self.addHost(DELAY_HOST, cls=LabHost, plan=silent)
        for k, link in enumerate(delayed):
            self.addLink(names[link.a], DELAY_HOST, link.a_port, 2 * k, cls=Veth)
            self.addLink(names[link.b], DELAY_HOST, link.b_port, 2 * k + 1, cls=Veth)
        for link in layout.inventory.links:
            if link not in delayed and not link.vxlan:  # The lab's router makes those.
                kind = {"cls": Veth} if link in wired else {}
                self.addLink(names[link.a], names[link.b], link.a_port, link.b_port, **kind)
