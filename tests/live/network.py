"""examples/three-gnbs in the live lab."""

import shutil
import time
from pathlib import Path

from anchor_lab.live import network, radio
from tests.controller.running import until
from tests.deploy.machines import Machines

ROOT = Path(__file__).parents[2]
EDGE_SITES, CELLS = ("market", "ring-road"), ("harbour", "ring-road")


class Network(Machines, network.Network):
    def __init__(self, folder, gnb_addresses=()):
        """`gnb_addresses` are pairs of a gNB's address in the example and the one that it is to have."""
        shutil.copytree(ROOT / "examples" / "three-gnbs", folder, dirs_exist_ok=True)
        for old, new in gnb_addresses:
            (folder / "inventory.yaml").write_text((folder / "inventory.yaml").read_text().replace(old, new))
        with (folder / "anchor.conf").open("a") as config:
            config.write("state_dir = state\n")
        super().__init__(folder)

    def start_ues(self, count, dnns=("internet",)):
        self.gnbs = radio.Gnbs(self)
        return radio.start(self, count, self.gnbs, CELLS, dnns)

    def move_on(self, assignment):
        """Pin a UE to the edge site that it is not at. Returns that site."""
        site = next(site for site in EDGE_SITES if site != assignment["anchor"])
        self.request("PUT", f"/v1/ues/{assignment['ue']}/pin", {"site": site})
        return site

    def send_to_idle(self, ues):
        """Also any other UE of their gNBs."""
        for gnb in {ue.gnb for ue in ues}:
            gnb.release_all()
        until(lambda: all(self.assignments()[ue.name]["state"] == "idle" for ue in ues))

    def switch_all_off(self, ues):
        """Returns how many sessions then stay, at the controller and at each UPF."""

        def held():
            return {"controller": self.status()["sessions"], **self.upf_sessions()}

        for ue in ues:
            ue.command("deregister switch-off")
        deadline = time.monotonic() + 40
        while any(held().values()) and time.monotonic() < deadline:
            time.sleep(0.5)
        return {where: count for where, count in held().items() if count}
