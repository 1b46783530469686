"""`anchorctl train`: fit the LSTM to traces."""

from __future__ import annotations

import argparse

from anchor_core.study.training import train
from anchorctl.options.inputs import (
    add_network_options,
    add_reading_options,
    check_not_an_input,
    open_trace,
    topology_from,
)
from anchorctl.terminal import progress
from anchorctl.terminal.output import show

EXAMPLE = "anchorctl train --trace monday.csv --trace tuesday.csv --out city.npz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--trace", metavar="FILE", action="append", help="a trace to learn from; may be repeated")
    source.add_argument("--generated", action="store_true", help="learn from generated towns, as the shipped model did")
    parser.add_argument("--out", metavar="MODEL", required=True, help="the model file to write")
    parser.add_argument("--slot-seconds", metavar="S", default="5", help="the horizon to be best at (5)")
    parser.add_argument("--epochs", type=int, default=10, metavar="N", help="passes of up to 200,000 samples each (10)")
    parser.add_argument("--seed", default="0", help="of every random draw (0)")
    parser.add_argument("--no-places", action="store_true", help="do not learn junctions: the model is for any city")
    parser.add_argument("--topology", metavar="FILE", help="needed to learn junctions from a trace in degrees")
    add_reading_options(parser)
    add_network_options(parser)


def run(args: argparse.Namespace) -> None:
    check_not_an_input(argparse.Namespace(topology=args.topology, links=args.links), args.out)
    topology = topology_from(args) if args.topology else None
    traces = [open_trace(args, path, topology) for path in args.trace or ()]
    options = {
        name: getattr(args, name) for name in ("out", "generated", "epochs", "no_places", "slot_seconds", "seed")
    }
    result = train(topology, traces, progress=progress, **options)
    show(args, result if args.json else {key: value for key, value in result.items() if key != "settings"})
