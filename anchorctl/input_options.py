"""The options that name a network and a trace, shared by every command that reads them."""

from __future__ import annotations

import argparse
import math
import os
from typing import TYPE_CHECKING, Any

from anchor_core.errors import InputError
from anchor_core.files.fields import seconds

if TYPE_CHECKING:
    from anchor_core.topology import Topology
    from anchor_core.trace import Trace

CITY_SECONDS = 600.0
_UNITS = ("metres", "degrees")


def add_topology_options(parser: argparse.ArgumentParser, required: bool = True) -> None:
    what = "a station list, OpenCelliD export, GraphML or node-link JSON"
    parser.add_argument(
        "--topology",
        metavar="FILE",
        required=required,
        help=what if required else f"{what} (default: a generated city)",
    )
    add_network_options(parser)


def add_network_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the network")
    group.add_argument("--core", metavar="ID", help="the core anchor's station (default: the most central)")
    group.add_argument("--sites", metavar="IDS", help="where anchors may run: ID,ID,… or @FILE with one id to a line")
    group.add_argument(
        "--link-range", type=amount, default=500.0, metavar="METRES", help="link a list's stations below this (500)"
    )
    latency = group.add_mutually_exclusive_group()
    latency.add_argument("--latency-attribute", metavar="NAME", help="the links' attribute to use (default: latency)")
    latency.add_argument("--latency-from", choices=("hops", "distance"), help="1 for each link, or its ms in fibre")
    group.add_argument("--topology-units", choices=_UNITS, help="what x and y are (default: judged by their values)")


def topology_from(args: argparse.Namespace) -> Topology:
    from anchor_core.files.topologies import read_topology

    if args.topology is None:
        given = ("trace", "core", "sites", "latency_attribute", "latency_from", "topology_units")
        if name := next((name for name in given if getattr(args, name, None)), None):
            raise InputError(f"--{name.replace('_', '-')} needs --topology, the stations that it applies to")
        return _city(args).topology
    return read_topology(
        args.topology,
        core=args.core,
        sites=_site_ids(args.sites),
        link_range=args.link_range,
        latency_attribute=args.latency_attribute,
        latency_from=args.latency_from,
        units=args.topology_units,
    )


def add_trace_options(parser: argparse.ArgumentParser, required: bool = True) -> None:
    what = "koln.tr rows, CSV, SUMO FCD or Parquet"
    parser.add_argument(
        "--trace", metavar="FILE", required=required, help=what if required else f"{what} (default: generated traffic)"
    )
    group = add_reading_options(parser)
    group.add_argument("--shadowing", type=amount, default=9.83, metavar="DB", help="σ of the radio's shadowing (9.83)")
    group.add_argument(
        "--max-gap", type=amount, default=0.0, metavar="SECONDS", help="keep a UE this long after its last row (0)"
    )


def add_reading_options(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading the trace")
    group.add_argument("--trace-units", choices=_UNITS, help="what x and y are (default: judged by their values)")
    group.add_argument("--from-time", type=_time, default=-math.inf, metavar="TIME", help="skip earlier rows")
    group.add_argument("--until-time", type=_time, default=math.inf, metavar="TIME", help="skip rows from then on")
    return group


def trace_from(args: argparse.Namespace, topology: Topology | None, seconds: float | None = CITY_SECONDS) -> Trace:
    """The trace named, or else `seconds` of the generated city's (None is endless)."""
    from anchor_core.files.traces import read_trace

    if args.trace is None:
        if args.topology is not None:
            raise InputError("--topology needs --trace, the vehicles that move among its stations")
        return _city(args).trace(seconds)
    return read_trace(
        args.trace, topology=topology, units=args.trace_units, from_time=args.from_time, until_time=args.until_time
    )


def check_not_an_input(args: argparse.Namespace, output: str | None) -> None:
    for name in ("topology", "trace", "model"):
        path = getattr(args, name, None)
        if path and output and os.path.isfile(path) and os.path.isfile(output) and os.path.samefile(path, output):
            raise InputError(f"{output} is the {name} being read; write to another file")


def amount(text: str) -> float:
    """An argument type: a finite number, 0 or more."""
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number, 0 or more")


def _time(text: str) -> float:
    try:
        return seconds(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"it {error}".replace(" or remove the row", "")) from None


def _site_ids(text: str | None) -> list[str] | None:
    from anchor_core.files.streams import Source
    from anchor_core.text import decode

    if text is None:
        return None
    names = decode(b"".join(Source(text[1:]).lines())).split("\n") if text.startswith("@") else text.split(",")
    return [name.strip() for name in names if name.strip()]


def _city(args: argparse.Namespace) -> Any:
    from anchor_core.mobility.city import City
    from anchor_core.placement.settings import PlanSettings

    given = {key: getattr(args, key, None) for key in ("stations", "ues")}
    seed = PlanSettings(seed=getattr(args, "seed", None) or 0).seed  # The flag is still text here.
    return City(seed=seed, **{key: value for key, value in given.items() if value is not None})
