"""The controller's peak memory on generated cities of many stations, with the demo's switches and anchors.

    python benchmarks/controller_stations.py [--stations 250,2500]

Every switch has a route to every station, so the rules grow with the square of the stations. The first size is the
baseline. Each run brings all switches into sync, places 2,000 UEs, and does it again after `kill -9`.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from controller_scale import peak_octets

from anchor_core.mobility.city import City
from tests.controller.running import Running, session, until

UES, PATIENCE_SECONDS = 2000, 900


def seconds_until_settled(controller):
    def has_settled():
        time.sleep(0.5)
        return controller.call("GET", "/readyz")[0] == 200 and controller.get("/v1/status")["settled"]

    began = time.monotonic()
    until(has_settled, PATIENCE_SECONDS)
    return time.monotonic() - began


def measure(stations):
    topology = City(stations, UES, 0).topology
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        controller = Running(Path(folder), topology, anchors=10, slot_seconds=5, drain_seconds=0.5)
        try:
            controller.start()
            controller.network.connect("127.0.0.1", controller.openflow_port)
            found = {"stations": stations, "first sync, s": seconds_until_settled(controller)}
            ues = [{"ue": f"car{i}", **session(i, topology.ids[i % stations])} for i in range(UES)]
            controller.call("POST", "/v1/ues", {"ues": ues})
            until(lambda: len(set(controller.anchors_of_ues().values()) - {"core"}) == 10, PATIENCE_SECONDS)
            seconds_until_settled(controller)
            found["rules"], peak = controller.get("/v1/status")["rules"], peak_octets(controller.process.pid)
            controller.kill()
            controller.start()
            found["sync after a restart, s"] = seconds_until_settled(controller)
            return {**found, "peak MB": max(peak, peak_octets(controller.process.pid)) / 1e6}
        finally:
            controller.__exit__()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", default="250,2500")
    rows = []
    for stations in map(int, parser.parse_args().stations.split(",")):
        rows.append(measure(stations))
        ratio = {"peak MB, ratio": rows[-1]["peak MB"] / rows[0]["peak MB"]}
        print(json.dumps({key: round(value, 1) for key, value in {**rows[-1], **ratio}.items()}), flush=True)


if __name__ == "__main__":
    main()
