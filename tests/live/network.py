"""examples/three-gnbs as docs/connect-your-core.md sets it up: Open vSwitch, three Open5GS UPFs and the controller.

The core's control plane and the gNBs share one more machine, because Open5GS's suites play all of them in one program.
"""

import contextlib
import re
import shutil
import sys
from pathlib import Path

import yaml

from anchor_core.errors import InputError
from anchorctl.client import DEFAULT_URL, Client
from mininet_topos.namespaces import call, inside, ip, set_sysctls
from tests.controller.running import until
from tests.deploy.machines import Machines, spawn
from tests.live import builds, core

ROOT = Path(__file__).parents[2]
EDGE_SITES = ("market", "ring-road")


class Network(Machines):
    def __init__(self, folder, gnb_addresses=()):
        """`gnb_addresses` are pairs of a gNB's address in the example and the one that it is to have."""
        shutil.copytree(ROOT / "examples" / "three-gnbs", folder, dirs_exist_ok=True)
        for old, new in gnb_addresses:
            (folder / "inventory.yaml").write_text((folder / "inventory.yaml").read_text().replace(old, new))
        with (folder / "anchor.conf").open("a") as config:
            config.write("state_dir = state\n")
        super().__init__(folder)
        self.api = Client(DEFAULT_URL)
        self.core = self._add_core_machine()
        for upf in self.upfs:
            with inside(self.sites[upf.site]):
                # Let a gNB have a loopback address, as those of the suites do.
                ip(["address delete 127.0.0.1/8 dev lo"])
                set_sysctls({"ipv4/conf/all/route_localnet": 1})
                # The edge server, at the addresses that the suites ping.
                ip(["address add 10.45.0.1/32 dev lo", "address add 2001:db8:cafe::1/128 dev lo"])
        self.set_up()
        for upf in self.upfs:
            self._start_upf(upf)
        self.start_controller()

    def start_controller(self):
        command = [sys.executable, "-m", "anchorctl", "run", "--config-file", self.folder / "anchor.conf"]
        self._controller = spawn(self.folder / "controller.log", *command)
        until(lambda: self.status().get("ready"), 120)

    def kill_controller(self):
        self._controller.kill()
        self._controller.wait()

    def status(self):
        with contextlib.suppress(InputError):
            return self.api.get("/v1/status")
        return {}

    def assignments(self):
        return {item["ue"]: item for item in self.api.get("/v1/assignments")["assignments"]}

    def move_on(self, assignment):
        """Pin a UE to the edge site that it is not at. Returns that site."""
        site = next(site for site in EDGE_SITES if site != assignment["anchor"])
        self.api.request("PUT", f"/v1/ues/{assignment['ue']}/pin", {"site": site})
        return site

    def upf_sessions(self):
        """How many sessions each UPF holds, by its own log."""
        counts = {}
        for site in self.sites:
            said = re.findall(r"Number of UPF-sessions is now (\d+)", self._upf_log(site).read_text(), re.IGNORECASE)
            counts[site] = int(said[-1]) if said else 0
        return counts

    def _upf_log(self, site):
        return self.folder / f"upf-{site}.log"

    def _add_core_machine(self):
        machine = self.add()
        self.join_n4(machine, core.SMF)
        for number, host in enumerate((*self.inventory.gnbs, *self.inventory.hosts), 1):
            device = f"eth{number}"
            self.plug_in(machine, host.plug, device=device)
            with inside(machine):
                set_sysctls({"ipv4/conf/all/route_localnet": 1})
                ip([f"link set {device} up mtu 1600", f"address add {host.address}/32 dev {device} scope global"])
                route_from(host.address, device, number)
                call("ethtool", "-K", device, "tx", "off")
        return machine

    def _start_upf(self, upf):
        """With the very upf.yaml that the guide shows."""
        guide = (ROOT / "docs" / "connect-your-core.md").read_text()
        settings = yaml.safe_load(
            next(text for text in re.findall(r"```yaml\n(.*?)```", guide, re.S) if "\nupf:" in text)
        )
        settings["upf"]["pfcp"]["server"] = [{"address": upf.pfcp[0]}]
        path = self.folder / f"upf-{upf.site}.yaml"
        path.write_text(yaml.safe_dump(settings, sort_keys=False))
        with inside(self.sites[upf.site]):
            spawn(self._upf_log(upf.site), builds.daemon("upf"), "-c", path)
        until(lambda: "initialize...done" in self._upf_log(upf.site).read_text(), 60)


def route_from(address, device, table):
    """Several hosts share one machine, so each one's packets must leave by its own device."""
    ip([f"rule add from {address} lookup {table}", f"route add default dev {device} table {table}"])
