"""Runs an edge application: its `server.py` on every site, and its `vehicles.py` behind the UEs' radios.

The vehicles use Linux's own TCP and UDP, in a namespace whose only way out is a TUN device that feeds the gNBs.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from anchor_lab.emulation.experiment import CONTROLLER_ADDRESS
from anchor_lab.emulation.network import Network
from anchor_lab.emulation.prober import Prober
from anchor_lab.emulation.processes import last_words
from anchor_lab.hosts.gnbs import Gnbs
from anchor_lab.hosts.ues import Ue
from mininet_topos.layout import EDGE_SERVER
from mininet_topos.namespaces import LabError, inside, ip, new_namespace, open_tun

MOST_VEHICLES = 100


class Application:
    def __init__(self, folder: Path, network: Network, api_port: int, gnbs: Gnbs, prober: Prober) -> None:
        self._gnbs, self._lock, self._log = gnbs, prober.lock, network.folder / "vehicles.log"
        self._driving: dict[bytes, Ue] = {}
        layout, settings = network.layout, network.folder / "application.json"
        given = {
            "service": EDGE_SERVER[4],
            "sites": {upf.site: upf.server for upf in layout.upfs},
            "controller": f"http://{CONTROLLER_ADDRESS}:{api_port}",
            "core_for_controller": layout.inventory.core.pfcp[0],
        }
        settings.write_text(json.dumps(given, indent=1))
        for site, host in layout.sites.items():
            with inside(network.pid(host)):
                network.serve(f"server-{host}", [sys.executable, "-u", str(folder / "server.py"), str(settings), site])
        logs = [network.folder / f"server-{host}.log" for host in layout.sites.values()]
        network.wait_for("a first line from each server", lambda: all(log.stat().st_size for log in logs), 60)
        with inside(new_namespace()), self._log.open("w") as log:
            self._tun = open_tun("radio")
            ip(["link set radio up mtu 1400", "route add default dev radio"])
            ip([f"route add local {layout.pools[4]} dev lo"])
            command, pipe = [sys.executable, str(folder / "vehicles.py"), str(settings)], subprocess.PIPE
            self._vehicles = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, text=True, bufsize=1)
        prober.deliver_other = lambda packet: os.write(self._tun, packet)

    def follow(self, ues: Mapping[str, Ue]) -> None:
        """Tell the vehicles' program of each IPv4 UE that comes or goes."""
        tell = self._vehicles.stdin
        while tell and self._vehicles.poll() is None:
            with self._lock:
                if tell.closed:
                    return
                for address in [address for address, ue in self._driving.items() if not ue.attached]:
                    print(f"-{self._driving.pop(address).address}", file=tell)
                for ue in ues.values():
                    is_new = ue.attached and ue.address.version == 4 and ue.address.packed not in self._driving
                    if is_new and len(self._driving) < MOST_VEHICLES:
                        self._driving[ue.address.packed] = ue
                        print(f"+{ue.address}", file=tell)
            time.sleep(0.1)

    def carry_uplink(self) -> None:
        while packet := os.read(self._tun, 2048):
            with self._lock:
                if (ue := self._driving.get(packet[12:16])) and ue.attached and packet[0] >> 4 == 4:
                    self._gnbs.send(ue, packet)

    def finish(self) -> dict[str, Any]:
        assert self._vehicles.stdin and self._vehicles.stdout
        with self._lock:
            self._vehicles.stdin.close()
        try:
            return {**json.loads(self._vehicles.stdout.read()), "passed": not self._vehicles.wait()}
        except (ValueError, TypeError):
            raise LabError(f"vehicles.py printed no JSON object: {last_words(self._log)}") from None
