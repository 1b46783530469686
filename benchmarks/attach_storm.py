"""9,000 UEs attach within 2 s, while those that are there already go on handing over.

    python benchmarks/attach_storm.py [--smf open5gs] [--ues 9000] [--seconds 2]

The controller is the real process, on its defaults and with its store on. Switches and anchors are the embedded ones.
The SMF repeats and gives up as the real one does, and a UE that has failed tries again after 1 to 10 s.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import json
import random
import sys
import tempfile
import time
from collections import Counter
from ipaddress import ip_address
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import numpy as np

from anchor_core.control.options import ControlOptions
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.placement.settings import PlanSettings
from anchor_lab.hosts.pfcp_peer import PfcpPeer
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.smf.node import is_accepted, report_response
from anchor_lab.smf.requests import Requests
from anchor_lab.upf.usage import Trigger
from tests.controller.running import Running, line, until

SMF = "127.0.0.9"
STATIONS, RESIDENTS, HANDOVER_GAP_SECONDS = 12, 500, 0.02
PATIENCE_SECONDS = 180


class Core:
    """An SMF and its UEs. Its methods run on the SMF's thread, or with `peer.lock` held."""

    def __init__(self, habits, controller):
        inventory = controller.network.inventory
        self.attached, self.outcomes, self.handovers = {}, Counter(), []
        self._requests = Requests(habits, SMF, ip_address(inventory.n3_address).packed)
        self._urr = self._requests.urr(Trigger.VOLUME_THRESHOLD, [(Ie.VOLUME_THRESHOLD, values.volumes([10**8]))])
        self._gnbs = [ip_address(gnb.address).packed for gnb in inventory.gnbs]
        self._numbers, self._random = itertools.count(1), random.Random(0)
        self._sessions = {}  # The UPF's SEID by ours, or 0 while it is being set up.
        self._cells = {}
        upf = ("127.0.0.1", controller.pfcp_port)
        self.peer = PfcpPeer(habits, (SMF, 0), upf, self._reported, lambda: self.outcomes.update(["heartbeats failed"]))

    def attach(self, ue):
        own = next(self._numbers)

        def established(response):
            if is_accepted(response):
                self._sessions[own] = values.read_f_seid(response)
                self._switch_path(ue, self._sessions[own], False, switched)
            else:
                del self._sessions[own]
                self._fail("attaches", response, functools.partial(self.attach, ue))

        def switched(response):
            if is_accepted(response):
                self.attached[ue] = self._sessions[own]
            else:
                again = functools.partial(self._switch_path, ue, self._sessions[own], False, switched)
                self._fail("first path switches", response, again)

        self._sessions[own] = 0
        rules = self._requests.establishment(own, values.octets(0x0A400002 + ue, 4), ue + 1, self._urr)
        self.peer.node.request(Msg.ESTABLISHMENT, 0, rules, established)

    def keep_handing_over(self, turn=0):
        """The residents take turns. Each handover is noted with its start, its duration and whether it succeeded."""
        ue, began = turn % RESIDENTS, time.monotonic()

        def switched(response):
            self.handovers.append((began, time.monotonic() - began, is_accepted(response)))

        self._switch_path(ue, self.attached[ue], True, switched)
        self.peer.later(HANDOVER_GAP_SECONDS, functools.partial(self.keep_handing_over, turn + 1))

    def _switch_path(self, ue, seid, handover, done):
        self._cells[ue] = (self._cells.get(ue, ue) + 1) % len(self._gnbs)
        tunnel = next(self._numbers), self._gnbs[self._cells[ue]]
        self.peer.node.request(Msg.MODIFICATION, seid, self._requests.switch_path(tunnel, handover), done)

    def _fail(self, what, response, again):
        how = "given up" if response is None else f"refused with cause {values.read_cause(response)}"
        self.outcomes[f"{what} {how}"] += 1
        self.peer.later(self._random.uniform(1, 10), again)

    def _reported(self, report):
        return report_response(report, self._sessions.get(report.seid))


def arrive(core, ues, seconds):
    with core.peer.lock:
        for turn, ue in enumerate(ues):
            core.peer.later(seconds * turn / len(ues), functools.partial(core.attach, ue))
        core.peer.lock.wait_for(lambda: len(core.attached) >= ues.stop, PATIENCE_SECONDS)


def handover_seconds(handovers, start, end):
    seconds = [took for began, took, _ in handovers if start <= began < end]
    figures = {"median": np.median(seconds), "p99": np.percentile(seconds, 99), "max": max(seconds)}
    return {"count": len(seconds), **{name: round(float(value), 3) for name, value in figures.items()}}


def measure(controller, habits, ues, seconds):
    core = Core(habits, controller)
    until(lambda: core.peer.node.associated)
    arrive(core, range(RESIDENTS), 5)
    until(lambda: "core" not in controller.anchors_of_ues().values() and controller.get("/v1/status")["settled"])
    calm = time.monotonic()
    with core.peer.lock:
        core.keep_handing_over()
    time.sleep(10)
    began = time.monotonic()
    arrive(core, range(RESIDENTS, RESIDENTS + ues), seconds)
    ended = time.monotonic()
    time.sleep(habits.patience + 5)  # The last handovers end, and the last plan places the newcomers.
    with core.peer.lock:
        handovers, attached = list(core.handovers), len(core.attached)
    sessions = controller.get("/v1/status")["sessions"]
    return {
        "handover s, before": handover_seconds(handovers, calm, began),
        "handover s, in the storm": handover_seconds(handovers, began, ended + 5),
        "handovers failed": sum(not succeeded for _, _, succeeded in handovers),
        **core.outcomes,
        "UEs that never got in": RESIDENTS + ues - attached,
        "s until the last got in": round(ended - began, 1),
        "orphans": sessions - attached,
        "stray copies at the core": controller.get("/v1/anchors")["core"]["sessions"] - sessions,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smf", choices=SMF_HABITS, default="open5gs")
    parser.add_argument("--ues", type=int, default=9000)
    parser.add_argument("--seconds", type=float, default=2)
    args = parser.parse_args()
    defaults = {**dataclasses.asdict(ControlOptions()), **dataclasses.asdict(PlanSettings())}
    options = {name: defaults[name] for name in ("slot_seconds", "drain_seconds", "heartbeat_misses", "predictor")}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):  # noqa: SIM117
        with Running(Path(folder), line(STATIONS), anchors=3, **options) as controller:
            figures = measure(controller, SMF_HABITS[args.smf], args.ues, args.seconds)
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
