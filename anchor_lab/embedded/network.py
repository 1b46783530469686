"""An inventory's switches and anchors, in a child process that ends with its parent."""

from __future__ import annotations

import json
import subprocess
import sys
from typing import Any

from anchor_core.network.inventory import Inventory
from anchor_lab.emulation.experiment import with_upfs


class EmbeddedNetwork:
    """`inventory` is the one given, with each UPF's PFCP endpoint moved to where its stand-in listens."""

    def __init__(self, inventory: Inventory) -> None:
        ports: dict[str, set[int]] = {name: set() for name in inventory.switches}
        for link in inventory.links:
            ports[link.a].add(link.a_port)
            ports[link.b].add(link.b_port)
        for plug in inventory.plugs():
            ports[plug.switch].add(plug.port)
        command = [sys.executable, "-m", "anchor_lab.embedded"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
        switches = [(dpid, sorted(ports[name])) for name, dpid in inventory.switches.items()]
        self._say({"switches": switches, "anchors": len(inventory.upfs) + 1, "n3": inventory.n3_address})
        assert self.process.stdout
        listening = json.loads(self.process.stdout.readline())
        self.inventory = with_upfs("pfcp", (("127.0.0.1", port) for port in listening), inventory)

    def connect(self, host: str, port: int) -> None:
        self._say([host, port])

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()

    def _say(self, message: Any) -> None:
        assert self.process.stdin
        self.process.stdin.write(json.dumps(message).encode() + b"\n")
        self.process.stdin.flush()
