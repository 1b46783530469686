"""An inventory's machines with UPFs, a controller, and UEs whose packets say which anchor carries them."""

import contextlib
import json
import os
import socket
import struct
import sys
import time
import urllib.request
from pathlib import Path

import yaml

from anchor_lab import gtpu
from anchor_lab.emulation.processes import spawn
from anchor_lab.hosts.ues import udp_packet
from anchorctl.client import DEFAULT_URL, Client, Unreachable
from mininet_topos.layout import DATA_SERVER, FIRST_SITE_PORT, PROBE_PORT
from mininet_topos.namespaces import call, inside, ip, udp_socket, waiting
from tests.controller.running import until
from tests.deploy.machines import Machines


def edit_inventory(folder, old, new):
    path = folder / "inventory.yaml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def start_upf(folder, upf, n3_address):
    """In this thread's namespace. With OPEN5GS_UPFD set, it is real."""
    if not os.environ.get("OPEN5GS_UPFD"):
        return spawn(folder / "upf.log", sys.executable, "-m", "anchor_lab.upf", upf.pfcp[0], n3_address)
    # The settings that the Kubernetes template would give it.
    template = yaml.safe_load((Path(__file__).parents[2] / "docker/kubernetes/upf-template.yaml").read_text())
    settings = template["spec"]["template"]["spec"]["containers"][0]["env"][0]["value"]
    path = folder / f"{upf.site}.yaml"
    path.write_text(settings.format(address=upf.pfcp[0], port=upf.pfcp[1]))
    return spawn(folder / "upf.log", os.environ["OPEN5GS_UPFD"], "-c", str(path))


class Installation:
    """Only the gNBs of `cells` are plugged in. Keywords are options of [anchor]."""

    def __init__(self, folder, cells, kind=Machines, **options):
        options = {"state_dir": "state", "slot_seconds": 0.5, "predictor": "last", "weights": "1,0,0", **options}
        with (folder / "anchor.conf").open("a") as config:
            config.writelines(f"{key} = {value}\n" for key, value in options.items())
        machines = self.machines = kind(folder)
        self.folder, self.inventory, self.api = folder, machines.inventory, Client(DEFAULT_URL)
        self.gnbs, self.upfs, self.ues, self.controller = {}, {}, {}, None
        self.radios, self._attached = {}, 0
        for gnb in (gnb for gnb in self.inventory.gnbs if gnb.name in cells):
            machine = self.gnbs[gnb.name] = machines.add()
            machines.plug_in(machine, gnb.plug, gnb.address)
            with inside(machine):
                self.radios[gnb.name] = udp_socket("0.0.0.0", 2152)
        machines.set_up()
        for number, (site, machine) in enumerate(machines.sites.items()):
            stamp = f"udp dport 2152 @th,72,8 255 udp sport set {FIRST_SITE_PORT + number}"  # As the lab's sites do.
            with inside(machine):
                call("nft", f"table ip t {{ chain c {{ type filter hook output priority 0; {stamp}; }}; }}")
            self.start_upf(site)
        self._servers, self.last_gateway = {}, None
        for name, machine in machines.gateways.items():
            with inside(machine):
                ip([f"address add {DATA_SERVER[4]} dev lo"])
                self._servers[name] = udp_socket(DATA_SERVER[4], PROBE_PORT)
        self.restart()

    def start_upf(self, site):
        (upf,) = (upf for upf in self.machines.upfs if upf.site == site)
        with inside(self.machines.sites[site]):
            self.upfs[site] = start_upf(self.folder, upf, self.inventory.n3_address)

    def restart(self, *flags):
        def is_ready():
            with contextlib.suppress(Unreachable):
                return self.status()["ready"]

        if self.controller:
            self.controller.kill()
            self.controller.wait()
        run = (sys.executable, "-m", "anchorctl", "run", f"--config-file={self.folder / 'anchor.conf'}", *flags)
        self.controller = spawn(self.folder / "controller.log", *run)
        until(is_ready, 90)

    def attach(self, cell, name):
        self._attached += 1
        number = self._attached
        self.ues[name] = {"ue": name, "cell": cell, "ip": f"10.45.0.{number + 1}", "teid": number, "gnb_teid": number}
        self.put([name])

    def put(self, names):
        self.api.request("POST", "/v1/ues", {"ues": [self.ues[name] for name in names]}, {"wait": 20})

    def detach(self, name):
        self.api.request("DELETE", f"/v1/ues/{self.ues.pop(name)['ue']}")

    def status(self):
        return self.api.get("/v1/status")

    def shown(self, ue):
        return self.api.get(f"/v1/assignments/{ue}")

    def anchor(self, site):
        return next(anchor for anchor in self.api.get("/v1/anchors")["anchors"] if anchor["site"] == site)

    def metrics(self):
        with urllib.request.urlopen(f"{DEFAULT_URL}/metrics") as response:
            lines = (line.rpartition(" ") for line in response.read().decode().splitlines() if line[0] != "#")
            return {name: float(value) for name, _, value in lines}

    def check(self):
        status, said = self.machines.anchorctl("check", "--json")
        return {"status": status, **json.loads(said[said.index("{") :])}

    def carriers(self, cell, names=None, size=32, patience=0.2):
        """Each UE of the cell sends the server a packet, and is answered. Returns the sites that carried the answers.

        "lost" is among them if one did not come.
        """
        ues = [ue for name, ue in self.ues.items() if ue["cell"] == cell and name in (names or self.ues)]
        radio, payload, found = self.radios[cell], os.urandom(size), []
        for ue in ues:
            inner = udp_packet(socket.inet_aton(ue["ip"]), socket.inet_aton(DATA_SERVER[4]), payload)
            with contextlib.suppress(OSError):
                radio.sendto(struct.pack("!BBHI", 0x30, gtpu.G_PDU, len(inner), ue["teid"]) + inner, self.n3)
        deadline = time.monotonic() + patience
        while len(found) < len(ues) and time.monotonic() < deadline:
            time.sleep(0.002)
            for name, server in self._servers.items():
                for data, sender in waiting(server):
                    self.last_gateway = name
                    with contextlib.suppress(OSError):
                        server.sendto(data, sender)
            found += [port for data, (_, port) in waiting(radio) if data.endswith(payload)]
        sites = list(self.machines.sites)
        return {sites[port - FIRST_SITE_PORT] for port in found} | ({"lost"} if len(found) < len(ues) else set())

    def wait_until_served(self, homes, seconds=60):
        """Until the packets of every UE go through its cell's anchor in `homes`. Returns what was seen last."""
        deadline, wanted = time.monotonic() + seconds, {cell: {site} for cell, site in homes.items()}
        while (seen := {cell: self.carriers(cell, patience=1) for cell in homes}) != wanted or not self.status()[
            "settled"
        ]:
            assert time.monotonic() < deadline, seen
            time.sleep(0.02)
        return seen

    @property
    def n3(self):
        return self.inventory.n3_address, 2152
