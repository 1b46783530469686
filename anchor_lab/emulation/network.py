"""The emulated network: Mininet on a private, userspace Open vSwitch. Run it only in namespaces of its own."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from anchor_core.network.inventory import Link
from anchor_lab.emulation.experiment import CONTROLLER_ADDRESS, MONITOR_ADDRESS, SMF_ADDRESS
from anchor_lab.emulation.pair_network import HOSTS, LAN_ADDRESS, PairNetwork
from anchor_lab.emulation.processes import last_words, spawn, start_ovsdb, wait_for
from anchor_lab.emulation.router import Router
from mininet_topos.layout import Layout
from mininet_topos.namespaces import LabError, call, inside, ip, join_n4, set_sysctls
from mininet_topos.nodes import DELAY_HOST, InventoryTopo

# isort: split
from mininet.link import OVSLink
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

OPENFLOW_PORT = 6653


class _Mininet(Mininet):
    def configHosts(self) -> None:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda host: host.configDefault(), self.hosts))


class Network:
    """`wired` links are veth pairs, and the others patch ports. `link_delay` is in seconds per unit of latency."""

    def __init__(
        self, layout: Layout, folder: Path, wired: Collection[Link] = (), link_delay: float = 0.0, standby: bool = False
    ) -> None:
        self.layout, self.folder = layout, folder
        set_sysctls({"ipv6/conf/default/disable_ipv6": 1})
        own = (MONITOR_ADDRESS, SMF_ADDRESS, *[CONTROLLER_ADDRESS] * (not standby))
        ip(["link set lo up", *(f"address add {address} dev lo" for address in own)])
        self.pair = PairNetwork(folder) if standby else None
        (folder / "ovs").mkdir()
        self._servers = {"ovsdb-server": start_ovsdb(folder / "ovs", folder / "ovsdb-server.log")}
        # Packets wait while Open vSwitch copies every port's counters into its database.
        rarely = "other_config:stats-update-interval=86400000"
        briefly = "other_config:max-idle=3000"  # Each rule change makes it check every cached flow again.
        call("ovs-vsctl", "--no-wait", "set", "Open_vSwitch", ".", rarely, briefly)
        links = self._plain_links = [link for link in layout.inventory.links if not link.vxlan]
        self.router = Router(layout) if len(links) < len(layout.inventory.links) else None
        self._netem = bool(link_delay) and _has_netem()
        through_delay_line = links if link_delay and not self._netem else []
        setLogLevel("error")
        Mininet.inited = True  # Its first use would otherwise raise limits for the whole machine.
        self.mininet = _Mininet(
            InventoryTopo(layout, links if link_delay else wired, through_delay_line),
            switch=functools.partial(OVSSwitch, datapath="user", batch=True),
            link=OVSLink,
            controller=None,
        )
        for number, host in enumerate(HOSTS if standby else ["127.0.0.1"]):
            self.mininet.addController(f"c{number}", RemoteController, ip=host, port=OPENFLOW_PORT)
        for upf in layout.upfs:
            source = LAN_ADDRESS if standby else CONTROLLER_ADDRESS
            join_n4(self.pid(layout.sites[upf.site]), upf.pfcp[0], CONTROLLER_ADDRESS, source)
        self._delays = [link.latency * link_delay for link in links]
        if through_delay_line:
            with inside(self.pid(DELAY_HOST)):
                self.serve("delay-line", _module("delay_line", DELAY_HOST, *map(str, self._delays)))
        sites = [str(self.pid(name)) for name in layout.sites.values()]
        self.serve("edge-servers", _module("edge_servers", ",".join(map(str, layout.pools)), *sites))

    def start_switches(self) -> None:
        """Comes last, because every new interface makes Open vSwitch reconfigure every bridge."""
        options = ["--disable-system", "--pidfile", "-vsyslog:off", "-vconsole:warn"]
        options += ["--disable-system-route"] if self.router else []
        self.serve("ovs-vswitchd", ["nice", "-n", "-10", "ovs-vswitchd", *options])  # As its own start script does.
        self.mininet.start()
        if self.router:
            self.router.connect()
        if self._netem:  # Only now, since Open vSwitch removes the qdisc of a port that it takes.
            for link, delay in zip(self._plain_links, self._delays):
                for end in self.ends(link):
                    call("tc", "qdisc", "replace", "dev", end, "root", "netem", "delay", f"{delay * 1e6:.0f}us")

    def pid(self, host: str) -> int:
        return int(self.mininet[host].pid)

    def ends(self, link: Link) -> list[str]:
        if self.router and link.vxlan:
            return self.router.cables(link)
        names = self.layout.switches
        return [f"{names[link.a]}-eth{link.a_port}", f"{names[link.b]}-eth{link.b_port}"]

    def serve(self, name: str, command: Sequence[str]) -> None:
        self._servers[name] = spawn(self.folder / f"{name}.log", *command)

    def check(self) -> None:
        for name, process in self._servers.items():
            if process.poll() is not None:
                raise LabError(f"{name} has stopped: {last_words(self.folder / f'{name}.log')}")

    def wait_for(self, what: str, condition: Callable[[], object], seconds: float) -> None:
        """Also ends, with the reason, if one of the network's programs stops."""

        def holds() -> object:
            self.check()
            return condition()

        wait_for(what, holds, seconds)


def _module(name: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", f"anchor_lab.hosts.{name}", *arguments]


def _has_netem() -> bool:
    try:
        call("tc", "qdisc", "add", "dev", "lo", "root", "netem")
    except LabError:
        return False
    call("tc", "qdisc", "del", "dev", "lo", "root")
    return True
