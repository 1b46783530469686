"""An inventory's switches and machines as network namespaces, set up by `anchorctl edge --apply` alone.

Use it from the first process of new network, mount and process namespaces, which take everything with them at its end.
That process's own namespace holds the switches and the controller.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
from collections.abc import Collection
from pathlib import Path
from urllib.parse import quote

from anchor_core.network.inventory import Plug
from anchor_core.network.inventory_file import read_inventory
from anchor_lab.emulation.processes import spawn, start_ovsdb
from mininet_topos.namespaces import LabError, inside, ip, join_n4, new_namespace

CONTROLLER = "172.22.0.1"


class Machines:
    """`folder` holds anchor.conf and its files, and takes the logs. A machine is the id of a process in it."""

    def __init__(self, folder: Path) -> None:
        if os.getpid() != 1:
            raise LabError("this only runs in namespaces of its own: use `anchorctl emulate`")
        self.folder = folder
        self.inventory = inventory = read_inventory(folder / "inventory.yaml")
        self.upfs = (inventory.core, *inventory.upfs)
        self._ports: dict[str, list[str]] = {name: [] for name in inventory.switches}
        ip(["link set lo up", f"address add {CONTROLLER} dev lo"])
        for number, link in enumerate(link for link in inventory.links if not link.vxlan):
            ip([f"link add a{number} type veth peer name b{number}"])
            self._ports[link.a].append(f"--port={link.a_port}=a{number}")
            self._ports[link.b].append(f"--port={link.b_port}=b{number}")
        self.sites: dict[str, int] = {}
        for upf in self.upfs:
            site = self.sites[upf.site] = self.add()
            self.plug_in(site, upf.n3)
            if upf.n6 != upf.n3:
                self.plug_in(site, upf.n6, device="eth1")
            self.join_n4(site, upf.pfcp[0])
        self.gateways = {gateway.name: self.add() for gateway in inventory.gateways}
        for gateway in inventory.gateways:
            self.plug_in(self.gateways[gateway.name], gateway.plug, gateway.address)
        self.gateway = self.gateways[inventory.gateways[0].name]
        self.start_switches()

    def start_switches(self) -> None:
        start_open_vswitch(self.folder)

    def add(self) -> int:
        return new_namespace()

    def plug_in(
        self, machine: int, plug: Plug, address: str | None = None, device: str = "eth0", at_switch: str | None = None
    ) -> None:
        """Cable the machine's `device` to its switch, where the cable's end is called `at_switch`."""
        at_switch = at_switch or f"host{sum(map(len, self._ports.values()))}"
        ip([f"link add {at_switch} type veth peer name {device} address {plug.mac} netns {machine}"])
        self._ports[plug.switch].append(f"--port={plug.port}={at_switch}")
        if address:
            with inside(machine):
                ip([f"link set {device} up mtu 1600", f"address add {address}/24 dev {device}"])

    def join_n4(self, machine: int, address: str) -> None:
        join_n4(machine, address, CONTROLLER)

    def anchorctl(self, *words: str) -> tuple[int, str]:
        """The status and the output. It runs in the namespace that this thread is inside."""
        command = [sys.executable, "-m", "anchorctl", *words, "--config-file", str(self.folder / "anchor.conf")]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    def apply(self, *words: str) -> None:
        """What is kept for the next boot goes to a folder of the lab's, and not to this machine's /etc."""
        status, said = self.anchorctl(
            "edge", *words, "--apply", "--userspace", f"--root={self.folder}/root-{words[0]}-{quote(words[1], safe='')}"
        )
        if status:
            raise LabError(said.strip())

    def set_up(self, tagged_at_gnb: Collection[str] = ()) -> None:
        """Run `anchorctl edge` on every machine but the gNBs. `tagged_at_gnb` names switches."""
        for name in self._ports:
            self.set_up_switch(name, f"--tag-at={'gnb' if name in tagged_at_gnb else 'switch'}")
        for site in self.sites:
            self.set_up_site(site)
        self.set_up_gateways()

    def set_up_switch(self, name: str, *flags: str) -> None:
        bridge = name if re.fullmatch("[a-z]{3,15}", name) else f"br{list(self._ports).index(name)}"
        self.apply("switch", name, f"--bridge={bridge}", *flags, *self._ports[name])

    def devices_of(self, switch: str) -> list[str]:
        return [flag.rpartition("=")[2] for flag in self._ports[switch]]

    def set_up_site(self, site: str) -> None:
        with inside(self.sites[site]):
            self.apply("site", site, "--device=eth0", "--n6-device=eth1")

    def set_up_gateways(self) -> None:
        for name, machine in self.gateways.items():
            with inside(machine):
                self.apply("gateway", name, "--device=eth0")


def start_open_vswitch(folder: Path) -> None:
    start_ovsdb(folder, folder / "ovsdb.log")
    spawn(folder / "ovs.log", "ovs-vswitchd", "--disable-system", "--pidfile", "-vsyslog:off")


def device_octets(machine: int, device: str) -> tuple[int, int]:
    """What the device has received, and what it has sent."""
    with open(f"/proc/{machine}/net/dev") as table:
        fields = next(line for line in table if line.strip().startswith(f"{device}:")).partition(":")[2].split()
    return int(fields[0]), int(fields[8])
