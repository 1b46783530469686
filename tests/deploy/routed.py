"""examples/three-gnbs with its datacentre across a router, and a second gateway. Prints what happened as JSON.

It must be the first process of new network, mount and process namespaces, as for `edge_network.py`.
"""

import json
import sys
import time
from pathlib import Path

from anchor_lab.emulation.processes import use_open_vswitch_in
from anchor_lab.live.machines import start_open_vswitch
from mininet_topos.namespaces import call, inside, ip, set_sysctls
from tests.controller.running import until
from tests.deploy.installation import Installation, edit_inventory
from tests.deploy.machines import Machines

FOLDER = Path(sys.argv[1])
HOME = {"harbour": "market", "ring-road": "ring-road"}
GATEWAYS = """gateways:
  - {name: near, switch: exit, port: 34, mac: "52:54:00:2b:66:06", address: 192.168.70.2}
  - {name: far, switch: datacentre,"""


class RoutedMachines(Machines):
    """The datacentre's switch is a machine of its own."""

    def start_switches(self):
        self.remote, self.router = self.add(), self.add()
        self.join_n4(self.remote, "172.22.0.30")
        (FOLDER / "remote").mkdir()
        with inside(self.remote):
            self._join_router(FOLDER / "remote", 2)
        self._join_router(FOLDER, 1)

    def _join_router(self, folder, number):
        start_open_vswitch(folder)
        ip([f"link add wan up mtu 1500 type veth peer name r{number} mtu 1500 netns {self.router}"])
        call("ovs-vsctl", "add-br", "underlay", "--", "set", "bridge", "underlay", "datapath_type=netdev")
        call("ovs-vsctl", "add-port", "underlay", "wan")
        route = f"route add 100.64.0.0/16 via 100.64.{number}.1"
        ip([f"address add 100.64.{number}.2/24 dev underlay", "link set underlay up", route])
        with inside(self.router):
            set_sysctls({"ipv4/ip_forward": 1})
            ip([f"address add 100.64.{number}.1/24 dev r{number}", f"link set r{number} up"])

    def set_up_switch(self, name, *flags):
        if name != "datacentre":
            return super().set_up_switch(name, *flags)
        ip([f"link set {device} netns {self.remote}" for device in self.devices_of(name)])
        use_open_vswitch_in(FOLDER / "remote")
        with inside(self.remote):
            super().set_up_switch(name, *flags)
        use_open_vswitch_in(FOLDER)

    def set_underlay_mtu(self, mtu):
        for machine, devices in ((1, ["wan"]), (self.remote, ["wan"]), (self.router, ["r1", "r2"])):
            with inside(machine):
                ip([f"link set {device} mtu {mtu}" for device in devices])


def narrow_path(net):
    until(lambda: net.status()["tunnels_too_small"])
    seen = {"narrow": {"tunnels": net.status()["tunnels"], "check": net.check()}}
    net.machines.set_underlay_mtu(1594)
    until(lambda: not net.status()["tunnels_too_small"])
    return {**seen, "wide": {"tunnels": net.status()["tunnels"], "check": net.check()}}


def silent_death_of_a_gateway(net):
    seen = {"before": net.last_gateway}
    with inside(net.machines.gateways["near"]):
        call("nft", "table netdev dead { chain c { type filter hook ingress device eth0 priority 0; drop; }; }")
    began = time.monotonic()
    until(lambda: net.carriers("harbour", patience=0.03) == {"market"})
    seen.update(seconds=time.monotonic() - began, meanwhile=net.last_gateway, down=net.status()["gateways_down"])
    seen["full size"] = net.carriers("harbour", size=1472, patience=2)
    with inside(net.machines.gateways["near"]):
        call("nft", "delete table netdev dead")
    until(lambda: net.carriers("harbour") and net.last_gateway == "near")
    return seen


def death_of_a_gateways_switch(net):
    call("ovs-vsctl", "del-br", "exit")
    ip([f"link set {device} down" for device in net.machines.devices_of("exit")])
    for name in net.ues:
        net.api.request("PUT", f"/v1/ues/{name}/pin", {"site": "ring-road"})
    until(lambda: net.anchor("market")["sessions"] == 0)
    return {"carriers": net.carriers("harbour", patience=2), "gateway": net.last_gateway}


def main():
    edit_inventory(FOLDER, "b_port: 52, latency: 3}", "b_port: 52, latency: 3, vxlan: {a: 100.64.1.2, b: 100.64.2.2}}")
    edit_inventory(FOLDER, "links:\n", "  exit: 0x5\nlinks:\n  - {a: west, a_port: 50, b: exit, b_port: 1}\n")
    edit_inventory(FOLDER, "gateway: {switch: datacentre,", GATEWAYS)
    net = Installation(FOLDER, HOME, RoutedMachines)
    for cell in HOME:
        net.attach(cell, cell)
    net.wait_until_served(HOME)
    report = {**narrow_path(net), "gateway": silent_death_of_a_gateway(net), "switch": death_of_a_gateways_switch(net)}
    print(json.dumps(report, default=sorted))


if __name__ == "__main__":
    main()
