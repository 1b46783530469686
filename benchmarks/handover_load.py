"""How long an SMF waits for a handover with a whole city's vehicles, on the controller's defaults.

    python benchmarks/handover_load.py koln_bs.txt rush.tr.xz [--vehicles 31500] [--seconds 60] [--against CHECKOUT]

The vehicles are copies of the trace's, each with a volume threshold, from an SMF with Open5GS's timers. They attach in
a burst, at 450 a second, and drive off at once. Then they stand until the controller has settled, and drive on: that
is "at rest". Nothing waits for a response but the vehicle that it is about, and a refused vehicle tries again.
There are 10 anchors, the state is stored, and switches and anchors are the embedded ones.
The baseline is the controller of another checkout, which is measured at rest only. Its vehicles attach slowly, where
that drive begins, because an earlier release may never recover from the burst.
"""

import argparse
import contextlib
import itertools
import json
import math
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import numpy as np
from controller_scale import OPTIONS, cpu_seconds, multiplied, peak_octets

from anchor_core import read_topology
from anchor_core.simulation.replay import replay
from anchor_lab.hosts.fleet_smf import FleetSmf
from tests.controller.running import Running, until

SLOT_SECONDS = 5
ATTACHES_PER_SECOND, GENTLE_ATTACHES_PER_SECOND = 450, 150


def read_changes(topology, path, vehicles, slots):
    """For each slot, the vehicles that come, hand over or go, each with its new cell, in random order."""
    one = len(next(replay(topology, multiplied(topology, path, 1), shadowing=0)).ues)
    copies, cells, changes = math.ceil(vehicles / one), np.empty(0, int), []
    trace, rng = multiplied(topology, path, copies), random.Random(0)
    for slot in itertools.islice(replay(topology, trace, shadowing=0, max_gap=1.0), slots):
        changed = np.flatnonzero(np.append(cells, -1)[slot.before] != slot.cells)
        pairs = [(ue, topology.ids[cell]) for ue, cell in zip(slot.ues[changed], slot.cells[changed])]
        pairs += [(ue, None) for ue in slot.left]
        changes.append([(int(ue), cell) for ue, cell in pairs if ue * 0.618034 % 1 < vehicles / one / copies])
        rng.shuffle(changes[-1])
        cells = slot.cells
    return changes


def play(smf, changes, seconds):
    began = time.monotonic()
    for turn, change in enumerate(changes):
        time.sleep(max(began + seconds * turn / len(changes) - time.monotonic(), 0))
        smf.want(*change)


def drive(controller, smf, slots):
    with smf.peer.lock:
        smf.handovers.clear()
        smf.failures.clear()
    cpu, began, limits = cpu_seconds(controller.process.pid), time.monotonic(), Counter()
    for changes in slots:
        play(smf, changes, SLOT_SECONDS)
        if overload := controller.get("/v1/status").get("overload"):
            limits[f"slots limited by {overload['limit']}"] += 1
    seconds = time.monotonic() - began
    with smf.peer.lock:
        return {
            "vehicles": len(smf.seids),
            "handovers a second": round(len(smf.handovers) / seconds),
            "median ms": round(np.median(smf.handovers) * 1000, 2),
            "p99 ms": round(np.percentile(smf.handovers, 99) * 1000),
            "CPU share": round((cpu_seconds(controller.process.pid) - cpu) / seconds, 2),
            "peak MB": round(peak_octets(controller.process.pid) / 1e6),
            **smf.failures,
            **limits,
        }


def run(topology, changes, command=None):
    half, figures = len(changes) // 2, {}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        controller = Running(Path(folder), topology, command=command, **OPTIONS)
        with controller:
            smf = FleetSmf(controller.network.inventory, ("127.0.0.1", controller.pfcp_port))
            if command:
                places = dict(itertools.chain(*changes[: half + 1]))
                play(smf, places.items(), len(places) / GENTLE_ATTACHES_PER_SECOND)
            else:
                play(smf, changes[0], len(changes[0]) / ATTACHES_PER_SECOND)
                figures["just after the burst"] = drive(controller, smf, changes[1 : half + 1])
            began = time.monotonic()
            until(lambda: time.sleep(1) or controller.get("/v1/status")["settled"], seconds=1800)
            figures["s to settle"] = round(time.monotonic() - began)
            figures["at rest"] = drive(controller, smf, changes[half + 1 :])
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology")
    parser.add_argument("trace")
    parser.add_argument("--vehicles", type=int, default=31_500)
    parser.add_argument("--seconds", type=int, default=60, help="of each drive")
    parser.add_argument("--against", metavar="CHECKOUT", help="the baseline")
    args = parser.parse_args()
    topology = read_topology(args.topology)
    changes = read_changes(topology, args.trace, args.vehicles, 1 + 2 * (args.seconds // SLOT_SECONDS))
    ours = run(topology, changes)
    print(json.dumps(ours), flush=True)
    if args.against:
        other = ["env", f"--chdir={args.against}", "PYTHONPATH=.", sys.executable, "-m", "anchorctl", "run"]
        baseline = run(topology, changes, other)
        print(json.dumps({"checkout": args.against, **baseline}))
        phases, median = ("just after the burst", "at rest"), baseline["at rest"]["median ms"]
        print(json.dumps({f"median {phase}, ratio": round(ours[phase]["median ms"] / median, 2) for phase in phases}))


if __name__ == "__main__":
    main()
