"""How long a reload holds answers up, on Cologne's 247 switches with many sessions from an SMF.

    python benchmarks/reload_stall.py [--vehicles 31500]

One vehicle hands over again and again, and the slowest answer counts. The baseline is a quiet stretch of the same run.
A switch with its gNB, site and links is taken out of the inventory, and put back. `anchors` is 10.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import networkx as nx
from controller_scale import OPTIONS

from anchor_core import read_topology
from anchor_core.network.inventory_file import inventory_document
from anchor_lab.hosts.fleet_smf import FleetSmf
from anchor_lab.model.reloads import without
from tests.controller.running import Running, until

COLOGNE = Path(__file__).resolve().parent.parent / "mininet_topos/cologne.json"


def slowest_handover(smf, cells, work):
    waits, worker = [], threading.Thread(target=work)
    worker.start()
    while worker.is_alive():
        began = time.perf_counter()
        smf.want(0, cells[len(waits) % 2])
        smf.wait()
        waits.append(time.perf_counter() - began)
        time.sleep(0.005)
    return max(waits)


def reload(controller, inventory):
    controller.call("POST", "/v1/reload")
    until(lambda: not controller.get("/v1/status")["reload_waits_for"], 120)
    until(lambda: controller.get("/v1/status")["switches"]["synced"] == len(inventory.switches), 120)
    time.sleep(5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vehicles", type=int, default=31_500)
    vehicles, topology = parser.parse_args().vehicles, read_topology(COLOGNE)
    needed = {topology.core_index, *nx.articulation_points(nx.Graph(link[:2] for link in topology.links))}
    spare = next(name for number, name in enumerate(topology.ids) if number not in needed)
    cells, seconds = [name for name in topology.ids if name != spare], {}
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        controller = stack.enter_context(Running(folder, topology, **OPTIONS))
        whole = controller.network.inventory
        smf = FleetSmf(whole, ("127.0.0.1", controller.pfcp_port))
        for vehicle in range(vehicles):
            smf.want(vehicle, cells[vehicle % len(cells)])
            smf.wait(100)
        until(lambda: controller.get("/v1/status")["settled"], 600)
        seconds["quiet"] = slowest_handover(smf, cells, lambda: time.sleep(10))
        for name, inventory in (("removing", without(whole, switches=[spare])), ("adding", whole)):
            (controller.folder / "inventory.json").write_text(json.dumps(inventory_document(inventory)))
            seconds[name] = slowest_handover(smf, cells, lambda inventory=inventory: reload(controller, inventory))
    for name, slowest in seconds.items():
        print(f"{name:9} {slowest:.3f} s, {slowest / seconds['quiet']:.1f} times the quiet stretch's")


if __name__ == "__main__":
    main()
