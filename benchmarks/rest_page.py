"""How long the REST views keep the event loop with many UEs, against encoding the same answer as JSON."""

import argparse
import json
import time
from ipaddress import ip_address

import numpy as np

from anchor_core.control.controller import Controller
from anchor_core.control.messages import RestSession
from anchor_core.control.options import ControlOptions
from anchor_core.control.sessions.session import HELD, Copy
from anchor_core.mobility.city import City
from anchor_core.network.numbering import lab_inventory
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Planner


def loaded(ues, anchors):
    topology, rng = City().topology, np.random.default_rng(0)
    inventory = lab_inventory(topology.ids, topology.links, topology.core_index)
    planner = Planner(PlanSettings(anchors=anchors, predictor="last"))
    controller = Controller(topology, inventory, ControlOptions(), planner, None, 0.0, time.time())
    first, cells = ip_address("10.64.0.1"), rng.integers(len(topology.ids), size=ues).tolist()
    numbers = rng.permutation(ues).tolist()
    controller.provision([RestSession(f"car{i}", (first + i).packed, i + 1, 1, cells[i]) for i in numbers])
    for session in controller._sessions._table.by_seid.values():
        session.anchor = controller.queries._ues.anchor[session.row] = cells[session.row] % anchors
        session.copies[session.anchor] = Copy(0, HELD, seid=1)
    return controller


def cpu_ms(work):
    times = []
    for _ in range(21):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return 1000 * float(np.median(times))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ues", type=int, default=105_000)
    parser.add_argument("--anchors", type=int, default=10)
    args = parser.parse_args()
    controller = loaded(args.ues, args.anchors)
    page = controller.queries.assignments(None, None, 1000)
    baseline = cpu_ms(lambda: json.dumps(page))
    print(f"{'json.dumps of a page':24} {baseline:5.1f} ms")
    for name, view in {
        "first page of 1,000": lambda: controller.queries.assignments(None, None, 1000),
        "a late page": lambda: controller.queries.assignments(None, "car9", 1000),
        "a page of one anchor": lambda: controller.queries.assignments(controller.queries.choose(anchor=3), None, 1000),
        "one cell": lambda: controller.queries.assignments(controller.queries.choose(cell=3), None, 1000),
        "one UE": lambda: controller.queries.assignment("car7"),
        "anchors": lambda: controller.queries.anchors(),
        "cells": lambda: controller.queries.cells(),
        "status": lambda: controller.queries.status(),
        "latency, for /metrics": lambda: controller.queries.latency(),
    }.items():
        taken = cpu_ms(lambda view=view: json.dumps(view()))
        print(f"{name:24} {taken:5.1f} ms {taken / baseline:5.1f}x")


if __name__ == "__main__":
    main()
