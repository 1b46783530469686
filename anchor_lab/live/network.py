"""An inventory's network as docs/connect-your-core.md sets it up: Open vSwitch, Open5GS's UPFs and the controller.

The core's control plane and the gNBs share one more machine, because Open5GS's suites play all of them in one program.
"""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from anchor_lab.emulation import open5gs_upf
from anchor_lab.emulation.processes import spawn, wait_for, wait_for_words
from anchor_lab.live import builds, core
from anchor_lab.live.machines import Machines
from mininet_topos.namespaces import LabError, call, inside, ip, set_sysctls

_FIRST_TABLE = 1000  # Of routes. Linux keeps 253 to 255 for itself.


class Network(Machines):
    """`folder` holds anchor.conf and inventory.yaml."""

    def __init__(self, folder: Path, api_port: int = 8080) -> None:
        super().__init__(folder)
        self.url, self._tables = f"http://127.0.0.1:{api_port}", _FIRST_TABLE
        self._http = httpx.Client(timeout=30, trust_env=False)
        self.core = self._add_core_machine()
        for machine in self.sites.values():
            with inside(machine):
                # Let a gNB have a loopback address, as those of Open5GS's suites do.
                ip(["address delete 127.0.0.1/8 dev lo"])
                set_sysctls({"ipv4/conf/all/route_localnet": 1})
        self.set_up()
        for upf in self.upfs:
            path = folder / f"upf-{self.upfs.index(upf)}.yaml"
            open5gs_upf.write_settings(path, upf, self.inventory.n3_address, self.inventory.ue_pools)
            with inside(self.sites[upf.site]):
                spawn(self._upf_log(upf.site), builds.daemon("upf"), "-c", path)
            wait_for_words(self._upf_log(upf.site), "initialize...done")
        self.start_controller()

    def start_controller(self) -> None:
        log = self.folder / "controller.log"
        self._controller = spawn(
            log, sys.executable, "-m", "anchorctl", "run", "--config-file", self.folder / "anchor.conf"
        )
        wait_for("the controller", lambda: self.status().get("ready"), 120, log)

    def kill_controller(self) -> None:
        self._controller.kill()
        self._controller.wait()

    def request(self, method: str, path: str, body: Any = None) -> Any:
        try:
            response = self._http.request(method, self.url + path, json=body)
        except httpx.TransportError as error:
            raise LabError(f"the controller does not answer: {error}") from None
        if response.is_error:
            raise LabError(f"the controller refused {method} {path}: {response.text}")
        return response.json() if response.content else None

    def status(self) -> dict[str, Any]:
        with contextlib.suppress(LabError):
            return dict(self.request("GET", "/v1/status"))
        return {}

    def assignments(self) -> dict[str, Any]:
        return {item["ue"]: item for item in self.request("GET", "/v1/assignments?limit=1000")["assignments"]}

    def upf_sessions(self) -> dict[str, int]:
        """How many sessions each UPF holds, by its own log."""
        return {site: open5gs_upf.sessions_held(self._upf_log(site)) for site in self.sites}

    def route_from(self, address: str, device: str) -> None:
        """Several hosts share the core's machine, so each one's packets must leave by its own device."""
        self._tables += 1
        ip([f"rule add from {address} lookup {self._tables}", f"route add default dev {device} table {self._tables}"])

    def _upf_log(self, site: str) -> Path:
        return self.folder / f"upf-{quote(site, safe='')}.log"

    def _add_core_machine(self) -> int:
        machine = self.add()
        self.join_n4(machine, core.SMF)
        for number, host in enumerate((*self.inventory.gnbs, *self.inventory.hosts), 1):
            device = f"eth{number}"
            self.plug_in(machine, host.plug, device=device)
            with inside(machine):
                set_sysctls({"ipv4/conf/all/route_localnet": 1})
                mtu = self.inventory.ue_mtu + 100
                ip([f"link set {device} up mtu {mtu}", f"address add {host.address}/32 dev {device} scope global"])
                self.route_from(host.address, device)
                call("ethtool", "-K", device, "tx", "off")
        return machine
