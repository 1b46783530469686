"""The sites' UPFs, the lab's own or Open5GS: their commands, and what each holds."""

from __future__ import annotations

import json
import os
import re
import shlex
import signal
import sys
from ipaddress import ip_network
from pathlib import Path

from anchor_core.network.inventory import Upf
from anchor_lab.emulation import anchor_process
from anchor_lab.emulation.network import Network
from mininet_topos.layout import TUN

# Skipping site-packages' start-up files halves the time in which an anchor starts.
_BARE_PYTHON = ("/usr/bin/env", f"PYTHONPATH={Path(__file__).parents[2]}", sys.executable, "-S")


class Anchors:
    def __init__(self, network: Network, most_ues: int, habits: str, open5gs: str | None = None) -> None:
        self._network, self._habits, self._open5gs = network, habits, open5gs
        self._folder = network.folder / "anchors"
        self._folder.mkdir()
        layout = network.layout
        self._stems = {upf.site: str(self._folder / upf.pfcp[0]) for upf in layout.upfs}
        # Open5GS's defaults hold 4,096 sessions and 64 gNBs, and abort near 900 requests a second.
        self._max_ue, self._max_gnb = max(4096, most_ues // 2), max(1024, len(layout.gnbs))
        for upf in layout.upfs:
            command = self._open5gs_command(open5gs, upf) if open5gs else self._lab_command(upf)
            Path(f"{self._stems[upf.site]}.json").write_text(json.dumps([network.pid(layout.sites[upf.site]), command]))

    def command(self, action: str) -> str:
        """The command line that the controller's `command` orchestrator runs."""
        return shlex.join([*_BARE_PYTHON, "-m", anchor_process.__name__, action, str(self._folder)]) + " {address}"

    def start(self, site: str) -> None:
        anchor_process.start(self._stems[site])

    def kill(self, site: str) -> None:
        anchor_process.stop(self._stems[site])

    def running(self) -> list[str]:
        return [site for site, stem in self._stems.items() if anchor_process.running(stem)]

    def log(self, site: str) -> Path:
        return Path(f"{self._stems[site]}.log")

    def holdings(self, site: str) -> list[int] | int:
        """The TEID of each session that a running UPF holds. Open5GS only tells how many there are."""
        log = self.log(site)
        if self._open5gs:
            counts = re.findall(rb"UPF-[Ss]essions is now (\d+)", log.read_bytes().rpartition(b"starting\n")[2])
            return int(counts[-1]) if counts else 0
        size, pid = log.stat().st_size, anchor_process.running(self._stems[site])
        if pid is None:
            return []
        os.kill(pid, signal.SIGUSR1)
        self._network.wait_for(f"the sessions of UPF {site}", lambda: log.read_bytes()[size:].endswith(b"\n"), 10)
        return [int(word) for word in log.read_bytes()[size:].split()[1:]]

    def _lab_command(self, upf: Upf) -> list[str]:
        addresses = [upf.pfcp[0], self._network.layout.inventory.n3_address]
        options = [f"--port={upf.pfcp[1]}", f"--tun={TUN}", f"--max-ue={self._max_ue}", f"--max-gnb={self._max_gnb}"]
        return [*_BARE_PYTHON, "-m", "anchor_lab.upf", *addresses, *options, f"--habits={self._habits}"]

    def _open5gs_command(self, binary: str, upf: Upf) -> list[str]:
        import yaml

        layout = self._network.layout
        pools = [{"subnet": pool, "gateway": str(ip_network(pool)[1]), "dev": TUN} for pool in layout.pools.values()]
        settings = {
            "logger": {"level": "info"},
            "global": {"max": {"ue": self._max_ue, "gtp_peer": self._max_gnb}},
            "upf": {
                "pfcp": {"server": [{"address": upf.pfcp[0], "port": upf.pfcp[1]}]},
                "gtpu": {"server": [{"address": layout.inventory.n3_address}]},
                "session": pools,
            },
        }
        path = Path(f"{self._stems[upf.site]}.yaml")
        path.write_text(yaml.safe_dump(settings, sort_keys=False))
        return [binary, "-c", str(path)]
