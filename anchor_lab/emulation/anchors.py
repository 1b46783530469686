"""The sites' UPFs, the lab's own or Open5GS: their commands, and what each holds."""

from __future__ import annotations

import json
import os
import shlex
import signal
import sys
from pathlib import Path

from anchor_core.network.inventory import Upf
from anchor_lab.emulation import anchor_process, open5gs_upf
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
        self._max_ue = max(open5gs_upf.MAX_UE, most_ues // 2)
        self._max_gnb = max(open5gs_upf.MAX_GNB, len(layout.gnbs))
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
            return open5gs_upf.sessions_held(log)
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
        layout, path = self._network.layout, Path(f"{self._stems[upf.site]}.yaml")
        pools, n3 = layout.pools.values(), layout.inventory.n3_address
        open5gs_upf.write_settings(path, upf, n3, pools, self._max_ue, self._max_gnb)
        return [binary, "-c", str(path)]
