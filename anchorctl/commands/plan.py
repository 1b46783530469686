"""`anchorctl plan`: place anchors for one slot."""

from __future__ import annotations

import argparse
import math
from typing import Any

import numpy as np

from anchor_core.files.slots import read_slot
from anchor_core.placement.plan import plan
from anchor_core.placement.slot import CORE, Decision, Slot
from anchor_core.topology import Topology
from anchorctl.options.inputs import add_topology_options, topology_from
from anchorctl.options.planner import add_plan_options, plan_changes
from anchorctl.terminal.output import show, table

EXAMPLE = "anchorctl plan --topology koln_bs.txt --slot slot.json --anchors 10 --strategy tail-aware"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_options(parser, required=True)
    parser.add_argument("--slot", required=True, metavar="FILE", help="the deployed sites and groups of UEs, as JSON")
    add_plan_options(parser, without=("predictor", "model", "slot_seconds"))


def run(args: argparse.Namespace) -> None:
    settings = plan_changes(args)
    topology = topology_from(args)
    slot = read_slot(args.slot, topology)
    decision = plan(topology, slot, **settings)
    terms = ("f1", "f2", "f3", "objective", "mean_latency", "relocations", "overflow", "bound")
    figures = {name: getattr(decision, name) for name in terms}
    result = {"sites": decision.sites, "groups": _groups(topology, slot, decision), **figures}
    show(args, result, _report(topology, slot, decision))


def _groups(topology: Topology, slot: Slot, decision: Decision) -> list[dict[str, Any]]:
    entries = []
    for group, count, site in zip(*(column.tolist() for column in decision.assignment)):
        anchor = slot.anchor[group]
        entry = {
            "cell": topology.ids[slot.cell[group]],
            "anchor": None if anchor == CORE else topology.ids[anchor],
            "count": count,
            "assigned": "core" if site == CORE else topology.ids[site],
        }
        if slot.load is not None and not math.isnan(slot.load[group]):
            entry["load"] = float(slot.load[group])
        entries.append(entry)
    return entries


def _report(topology: Topology, slot: Slot, decision: Decision) -> str:
    _, count, site = decision.assignment
    ues = np.bincount(site + 1, count, len(topology.ids) + 1).astype(int).tolist()
    before, after = set(slot.deployed), set(decision.site_indices.tolist())
    rows = [
        (topology.ids[index], ues[index + 1], "stop" if index not in after else "keep" if index in before else "start")
        for index in sorted(before | after)
    ]
    if ues[0]:
        rows.append(("core", ues[0], "keep"))
    figures: list[tuple[str, float]] = [
        ("90th percentile of latency (f1)", decision.f1),
        ("deployment overhead (f2)", decision.f2),
        ("relocation overhead (f3)", decision.f3),
        ("objective", decision.objective),
        ("mean latency", decision.mean_latency),
        ("relocations", decision.relocations),
    ]
    if decision.overflow:
        figures.append(("UEs that fit nowhere", decision.overflow))
    if decision.bound is not None:
        figures.append(("lower bound on the objective", decision.bound))
    return f"{table(rows, ('site', 'UEs', 'action'))}\n\n{table(figures)}"
