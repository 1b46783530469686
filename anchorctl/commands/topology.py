"""`anchorctl topology`: summarise a network, or convert it to node-link JSON."""

from __future__ import annotations

import argparse
import json

from anchor_core.files.streams import replacing
from anchor_core.graphs.distant_core import with_distant_core, with_link_overhead
from anchorctl.options.inputs import NETWORKS, add_network_options, amount, check_not_an_input, topology_from
from anchorctl.terminal.output import show_file

EXAMPLE = "anchorctl topology koln_bs.txt --export cologne.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topology", metavar="FILE", help=NETWORKS)
    add_network_options(parser, alone=True)
    parser.add_argument("--export", metavar="OUT.json", help="write the network as node-link JSON")
    add = parser.add_argument_group("changing the network").add_argument
    add("--link-overhead", type=amount, metavar="MS", help="add this to each link's latency, for its switches")
    add("--core-distance", type=amount, metavar="MS", help="move the core to a new station, this far from where it was")


def run(args: argparse.Namespace) -> None:
    check_not_an_input(args, args.export)
    topology = topology_from(args, say=False)
    if args.link_overhead:
        topology = with_link_overhead(topology, args.link_overhead)
    if args.core_distance is not None:
        topology = with_distant_core(topology, args.core_distance)
    if args.export:
        with replacing(args.export) as scratch:
            scratch.write_text(json.dumps(topology.to_node_link(), indent=1) + "\n", encoding="utf-8")
    nodes = len(topology.ids)
    pairs = max(nodes * (nodes - 1), 1)
    result = {
        "nodes": nodes,
        "links": len(topology.links),
        "diameter": int(topology.max_latency) if topology.max_latency.is_integer() else topology.max_latency,
        "mean_distance": float(topology.latency.sum() / pairs),
        "core": topology.core,
        "max_hops": topology.max_hops,
        "mean_hops": float(topology.hops.sum() / pairs),
        "sites": int(topology.is_site.sum()),
        "cells": int(topology.is_cell.sum()),
        "coordinates": None if topology.xy is None else "degrees" if topology.projection else "metres",
    }
    show_file(args, result, topology.reading)
