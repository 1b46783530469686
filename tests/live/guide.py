"""A new user types the lines of docs/connect-your-core.md, and a UE's session moves.

The example's inventory only says how to cable the machines: it is gone before the first line. All switches share one
namespace here, so their lines name other devices than the guide's.
"""

import os
import re
import shlex
import sys

from anchor_lab.emulation.processes import spawn
from mininet_topos.namespaces import call, inside, ip, set_sysctls
from tests.controller.running import until
from tests.live.network import ROOT, Network


def typed_lines():
    guide = (ROOT / "docs/connect-your-core.md").read_text()
    blocks = re.findall(r"^```sh\n(.*?)^```", guide[: guide.index("## Change the network")], re.S | re.M)
    return [line.partition("#")[0].strip() for block in blocks for line in block.splitlines()]


def commands(start):
    whole = "\n".join(typed_lines()).replace("\\\n", "").splitlines()
    return [[sys.executable, "-m", *shlex.split(line)] for line in whole if line.startswith(f"anchorctl {start}")]


class _Guided(Network):
    def set_up(self):
        os.chdir(self.folder)
        for name in ("inventory.yaml", "topology.json", "anchor.conf"):
            os.remove(name)
        os.environ.update(XDG_STATE_HOME=str(self.folder), PYTHONPATH=str(ROOT))
        here = "--userspace", f"--root={self.folder}"
        with inside(self.core):
            set_sysctls({"ipv4/conf/all/arp_ignore": 1})  # It plays several hosts, each on an interface of its own.
        for command in commands("edge switch"):
            name, words = command[5], [word for word in command if not re.match("--gnb|--port|eth", word)]
            gnb_ports = {str(gnb.plug.port) for gnb in self.inventory.gnbs if gnb.plug.switch == name}
            ports = [flag.split("=")[1:] for flag in self._ports[name]]
            devices = [f"--{'gnb' if number in gnb_ports else 'port'}={device}" for number, device in ports]
            call(*words, *devices, f"--bridge={name}", *here)
        for machine in self.sites.values():
            with inside(machine):
                ip(["link set eth0 up"])
        call(*commands("discover")[0])
        for command in (*commands("edge site"), *commands("edge gateway")):
            with inside(self.sites.get(command[5], self.gateway)):
                call(*command, *here)

    def start_controller(self):
        spawn(self.folder / "controller.log", *commands("run")[0])
        until(lambda: self.status().get("ready"), 120)


def run(folder):
    network = _Guided(folder)
    (ue,) = network.start_ues(1)
    ue.attach()
    until(lambda: network.assignments()[ue.name]["anchor"] != "core", 60)
    call(*commands("status")[0])
    return {
        "anchor": network.assignments()[ue.name]["anchor"],
        "pings": ue.ping("192.168.70.1"),
        "lines": typed_lines(),
    }
