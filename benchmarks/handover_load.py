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
import functools
import itertools
import json
import math
import random
import sys
import tempfile
import time
from collections import Counter
from ipaddress import ip_address, ip_network
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import numpy as np
from controller_scale import cpu_seconds, multiplied, peak_octets

from anchor_core import read_topology
from anchor_core.network.numbering import UE_POOLS
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.simulation.replay import replay
from anchor_lab.hosts.pfcp_peer import PfcpPeer
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.smf.node import is_accepted, report_response
from anchor_lab.smf.requests import Requests
from anchor_lab.upf.usage import Trigger
from tests.controller.running import Running, until

SMF, HABITS, POOL = "127.0.0.9", SMF_HABITS["open5gs"], ip_network(UE_POOLS[0])
SLOT_SECONDS, GONE = 5, -1
ATTACHES_PER_SECOND, GENTLE_ATTACHES_PER_SECOND = 450, 150


def read_changes(topology, path, vehicles, slots):
    """For each slot, the vehicles that come, hand over or go, each with its new cell, in random order."""
    one = len(next(replay(topology, multiplied(topology, path, 1, str), shadowing=0)).ues)
    copies, cells, changes = math.ceil(vehicles / one), np.empty(0, int), []
    trace, rng = multiplied(topology, path, copies, str), random.Random(0)
    for slot in itertools.islice(replay(topology, trace, shadowing=0, max_gap=1.0), slots):
        changed = np.flatnonzero(np.append(cells, GONE)[slot.before] != slot.cells)
        pairs = [*zip(slot.ues[changed].tolist(), slot.cells[changed].tolist()), *((ue, GONE) for ue in slot.left)]
        changes.append([(int(ue), cell) for ue, cell in pairs if ue * 0.618034 % 1 < vehicles / one / copies])
        rng.shuffle(changes[-1])
        cells = slot.cells
    return changes


class Smf:
    """Takes each vehicle to the cell where it is wanted, one request at a time. Hold `peer.lock` to use it."""

    def __init__(self, controller):
        inventory = controller.network.inventory
        self._requests = Requests(HABITS, SMF, ip_address(inventory.n3_address).packed)
        self._urr = self._requests.urr(Trigger.VOLUME_THRESHOLD, [(Ie.VOLUME_THRESHOLD, values.volumes([10**8]))])
        self._gnbs = {controller.topology.index[gnb.name]: ip_address(gnb.address).packed for gnb in inventory.gnbs}
        self._wanted, self._cells, self._busy, self._random = {}, {}, set(), random.Random(0)
        self.seids, self.handovers, self.failures = {}, [], Counter()
        self.peer = PfcpPeer(HABITS, (SMF, 0), ("127.0.0.1", controller.pfcp_port), self._reported, lambda: None)

    def want(self, ue, cell):
        self._wanted[ue] = cell
        self._step(ue)

    def _step(self, ue):
        cell = self._wanted[ue]
        if ue in self._busy or cell == self._cells.get(ue, GONE):
            return
        if cell == GONE:
            kind, ies = Msg.DELETION, []
        elif ue in self.seids:
            kind, ies = Msg.MODIFICATION, self._requests.switch_path((ue + 1, self._gnbs[cell]), handover=True)
        else:
            address, tunnel = POOL[ue + 1].packed, (ue + 1, self._gnbs[cell])
            kind, ies = Msg.ESTABLISHMENT, self._requests.establishment(ue + 1, address, 0, self._urr, tunnel)
        self._busy.add(ue)
        answered = functools.partial(self._answered, ue, cell, kind, time.monotonic())
        self.peer.node.request(kind, self.seids.get(ue, 0), ies, answered)

    def _answered(self, ue, cell, kind, began, response):
        self._busy.remove(ue)
        if kind == Msg.MODIFICATION:
            self.handovers.append(time.monotonic() - began)
        if not is_accepted(response):
            self.failures["attaches refused" if kind == Msg.ESTABLISHMENT else "other requests failed"] += 1
            self.peer.later(self._random.uniform(1, 10), functools.partial(self._step, ue))
            return
        self._cells[ue] = cell
        if kind == Msg.ESTABLISHMENT:
            self.seids[ue] = values.read_f_seid(response)
        elif kind == Msg.DELETION:
            del self.seids[ue]
        self._step(ue)

    def _reported(self, report):
        return report_response(report, self.seids.get(report.seid - 1))


def play(smf, changes, seconds):
    began = time.monotonic()
    for turn, change in enumerate(changes):
        time.sleep(max(began + seconds * turn / len(changes) - time.monotonic(), 0))
        with smf.peer.lock:
            smf.want(*change)


def drive(controller, smf, slots):
    with smf.peer.lock:
        smf.handovers, smf.failures = [], Counter()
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
        controller = Running(Path(folder), topology, command=command)
        files = {name: controller.options[name] for name in ("topology", "inventory", "state_dir", "pfcp_port")}
        controller.options = {**files, "anchors": 10}
        controller.write_config()
        with controller:
            smf = Smf(controller)
            until(lambda: smf.peer.node.associated)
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
