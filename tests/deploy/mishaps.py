"""Everyday mishaps on examples/three-gnbs, with real Open vSwitch and real packets. Prints what happened as JSON.

It must be the first process of new network, mount and process namespaces, as for `edge_network.py`.
"""

import contextlib
import json
import resource
import sys
import time
from pathlib import Path

from anchor_core.errors import InputError
from anchor_lab.emulation.processes import spawn
from anchor_lab.live.machines import CONTROLLER
from anchorctl.client import Client, Unreachable
from mininet_topos.namespaces import inside, ip
from tests.controller.running import until
from tests.deploy.installation import Installation, edit_inventory
from tests.deploy.machines import Machines

FOLDER = Path(sys.argv[1])
PROBE = 'probe: {address: 192.168.70.250, ues: [10.45.255.254, "2001:db8:cafe:ffff::1"]}\n'
N6 = 'pfcp: 172.22.0.21, n6: {switch: west, port: 32, mac: "52:54:00:00:00:06"}'
HOME = {"harbour": "market", "ring-road": "ring-road"}  # The anchor of the UEs in each cell.


def lose_path(net, machine, break_it, mend):
    """What becomes of the UEs of the anchor at market, and of a newcomer, while its data path is broken."""
    with inside(machine):
        ip(break_it)
    began = time.monotonic()
    until(lambda: net.carriers("harbour") == {"core"})
    seen = {"seconds": time.monotonic() - began, "metrics": net.metrics(), "check": net.check()}
    net.attach("harbour", "newcomer")
    seen["newcomer"] = net.carriers("harbour", ["newcomer"], patience=2)
    net.detach("newcomer")
    with inside(machine):
        ip(mend)
    net.machines.set_up_site("market")
    net.wait_until_served(HOME)
    return seen


class MisroutedMachines(Machines):
    def set_up(self):
        super().set_up()
        with inside(self.sites["market"]):
            ip(["route del 10.45.0.0/16", "route add 10.46.0.0/16 dev ogstun"])


def site_routes_another_pool(net):
    for cell in HOME:
        for number in range(3):
            net.attach(cell, f"{cell}-{number}")
    carriers = set()
    until(lambda: carriers.update(net.carriers("harbour", patience=2)) or net.status()["paths_broken"])
    seen = {"carriers": carriers, "check": net.check(), "placed": net.anchor("market")["sessions"]}
    net.machines.set_up_site("market")
    net.wait_until_served(HOME)
    return seen


def ports_of_hosts(net):
    machines = net.gnbs["harbour"], net.machines.gateway
    for machine in machines:
        with inside(machine):
            ip(["link set eth0 down"])
    until(lambda: len(net.status()["ports_down"]) == 4)
    seen = {"metrics": net.metrics(), "check": net.check()}
    for machine in machines:
        with inside(machine):
            ip(["link set eth0 up"])
    net.machines.set_up_gateways()
    net.wait_until_served(HOME)
    return seen


def wrong_state(net):
    """The other controller is even given sessions, with the same TEIDs and addresses."""
    net.restart(f"--state-dir={FOLDER / 'empty'}")
    net.put(list(net.ues)[1::2])
    until(lambda: net.status()["relocations"]["placed"] == 3)
    net.restart()
    return net.wait_until_served(HOME)


def full_disk(net):
    resource.prlimit(net.controller.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    until(lambda: "store" in net.status()["errors"])
    net.upfs["market"].kill()
    until(lambda: net.carriers("harbour") == {"core"})
    seen = {"errors": list(net.status()["errors"]), "others": net.carriers("ring-road", patience=2)}
    resource.prlimit(net.controller.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    net.start_upf("market")
    net.wait_until_served(HOME)
    return seen


def second_controller(net):
    """It has its own state, ports and N4 address, and every switch is told to call it too."""
    ip(["address add 172.22.0.2 dev lo"])
    own = ["--state-dir", str(FOLDER / "second"), "--wsapi-port=8081", "--pfcp-host=172.22.0.2"]
    config = ["--config-file", str(FOLDER / "anchor.conf"), "--ofp-listen-host=172.22.0.2"]
    second = spawn(FOLDER / "second.log", sys.executable, "-m", "anchorctl", "run", *config, *own)
    for name in net.inventory.switches:
        net.machines.set_up_switch(name, f"--controller={CONTROLLER},172.22.0.2")
    net.wait_until_served(HOME)
    api, carriers = Client("127.0.0.1:8081"), set()

    def is_fenced():
        carriers.update(net.carriers("harbour", patience=2))
        with contextlib.suppress(Unreachable):
            return "fenced off" in api.get("/v1/status")["errors"].get("controller", "")

    until(is_fenced)
    seen = {"carriers": carriers, "ready": [net.status()["ready"], api.get("/v1/status")["ready"]]}
    try:
        api.request("PUT", "/v1/pause")
    except InputError as refusal:
        seen["write"] = str(refusal)
    second.kill()
    return {**seen, "afterwards": net.wait_until_served(HOME), "log": (FOLDER / "second.log").read_text()}


def gnb_with_a_new_address(net):
    edit_inventory(FOLDER, "192.168.70.11", "192.168.70.21")
    with inside(net.gnbs["harbour"]):
        ip(["address flush dev eth0", "address add 192.168.70.21/24 dev eth0"])
    for site in net.machines.sites:
        net.machines.set_up_site(site)
    edit_inventory(FOLDER, PROBE, "")
    net.restart()
    carriers = net.wait_until_served(HOME)
    until(lambda: all(upf["path"]["n3_proven"] for upf in net.check()["upfs"]))
    return {"carriers": carriers, "check": net.check()}


def main():
    edit_inventory(FOLDER, "pfcp: 172.22.0.21", N6)
    edit_inventory(FOLDER, "hosts:", PROBE + "hosts:")
    net = Installation(FOLDER, HOME, MisroutedMachines, avoid_seconds=1, heartbeat_seconds=0.25, heartbeat_misses=8)
    market = net.machines.sites["market"]
    report = {"another pool": site_routes_another_pool(net), "well": {"check": net.check(), "metrics": net.metrics()}}
    for name, device in (("N3", "eth0"), ("N6", "eth1")):
        report[name] = lose_path(net, market, [f"link set {device} down"], [f"link set {device} up"])
    report["route"] = lose_path(net, market, ["route replace blackhole default table 2152"], [])
    report["ports"] = ports_of_hosts(net)
    report["wrong state"] = wrong_state(net)
    report["full disk"] = full_disk(net)
    report["second controller"] = second_controller(net)
    report["new address"] = gnb_with_a_new_address(net)
    print(json.dumps(report, default=sorted))


if __name__ == "__main__":
    main()
