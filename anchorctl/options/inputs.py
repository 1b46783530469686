"""The options that name a network and a trace, shared by every command that reads them."""

from __future__ import annotations

import argparse
import contextlib
import math
import sys
from typing import TYPE_CHECKING, Any

from anchor_core.errors import InputError
from anchor_core.text.understood import understood

if TYPE_CHECKING:
    from anchor_core.files.traces import FileTrace
    from anchor_core.topology import Topology
    from anchor_core.trace import Trace

CITY_SECONDS = 600.0
NETWORKS = "a station list, OpenCelliD export, GeoJSON, GraphML, GML, node-link JSON or edge list"
TRACES = (
    "koln.tr rows, CSV, Parquet, SUMO FCD, T-Drive, GeoLife, Rome's or San Francisco's taxis, ns-2 mobility, GPX, "
    "a log of serving cells, or a folder of these"
)
_UNITS = ("metres", "degrees")
_NEED_FILES = (
    *("trace", "core", "sites", "latency_attribute", "latency_from", "topology_units", "topology_columns", "links"),
    *("bbox", "largest_part", "columns", "time_format"),
)


def add_topology_options(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--topology",
        metavar="FILE",
        required=required,
        help=NETWORKS if required else f"{NETWORKS} (default: a generated city)",
    )
    add_network_options(parser)


def add_network_options(parser: argparse.ArgumentParser, alone: bool = False) -> None:
    """`alone` is for a command that reads no trace, where `--columns` can only mean the network's."""
    group = parser.add_argument_group("reading the network")
    group.add_argument("--core", metavar="ID", help="the core anchor's station (default: the most central)")
    group.add_argument("--sites", metavar="IDS", help="where anchors may run: ID,ID,… or @FILE with one id to a line")
    group.add_argument(
        "--link-range", type=amount, default=500.0, metavar="METRES", help="link a list's stations below this (500)"
    )
    latency = group.add_mutually_exclusive_group()
    latency.add_argument("--latency-attribute", metavar="NAME", help="the links' attribute to use (default: latency)")
    latency.add_argument("--latency-from", choices=("hops", "distance"), help="1 for each link, or its ms in fibre")
    group.add_argument(
        "--topology-units",
        choices=(*_UNITS, "pixels"),
        help="what x and y are; pixels are ignored (default: judged by their values)",
    )
    group.add_argument(
        "--topology-columns",
        *["--columns"] * alone,
        metavar="ROLE=COLUMN,…",
        help="id, x, y, lat, lon, or for links source, target, latency, bandwidth: each by title, or by number from 1",
    )
    group.add_argument("--links", metavar="FILE", help="an edge list, in place of the stations' own links or the rule")
    group.add_argument("--largest-part", action="store_true", help="of a disconnected graph, keep the largest part")
    _add_shared(group)


def _add_shared(group: Any) -> None:
    """These apply to both the stations and the trace."""
    with contextlib.suppress(argparse.ArgumentError):  # The other group has added them.
        group.add_argument("--bbox", metavar="W,S,E,N", help="keep what lies inside, in the files' own coordinates")
        group.add_argument("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1250 (guessed)")


def topology_from(args: argparse.Namespace, say: bool = True) -> Topology:
    from anchor_core.files.topologies import read_topology

    if args.topology is None:
        if name := next((name for name in _NEED_FILES if getattr(args, name, None)), None):
            raise InputError(f"--{name.replace('_', '-')} needs --topology, the stations that it applies to")
        topology = _city(args).topology
        if say:
            print(f"generated a city; core: {topology.core}, the most central station", file=sys.stderr)
        return topology
    topology = read_topology(
        args.topology,
        core=args.core,
        sites=_site_ids(args.sites, args.encoding),
        link_range=args.link_range,
        latency_attribute=args.latency_attribute,
        latency_from=args.latency_from,
        units=args.topology_units,
        columns=args.topology_columns,
        links=args.links,
        bbox=args.bbox,
        encoding=args.encoding,
        largest_part=args.largest_part,
    )
    if say:
        print(understood(args.topology, topology.reading), file=sys.stderr)
    return topology


def setting_of(topology: Topology) -> str:
    """A line for a report, without which its latencies could be misread."""
    unit = "hops" if topology.in_hops else "the links' unit"
    chosen = "" if topology.core_is_named else ", the most central station, as none is named (--core)"
    return f"Latency is one-way, in {unit}. The core is at {topology.core}{chosen}."


def add_trace_options(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--trace",
        metavar="FILE",
        required=required,
        help=TRACES if required else f"{TRACES} (default: generated traffic)",
    )
    group = add_reading_options(parser)
    group.add_argument("--shadowing", type=amount, default=9.83, metavar="DB", help="σ of the radio's shadowing (9.83)")
    group.add_argument(
        "--fading", type=amount, default=0.0, metavar="DB", help="in its place, correlated fading of this σ, such as 6"
    )
    group.add_argument(
        "--max-gap", type=amount, default=0.0, metavar="SECONDS", help="keep a UE this long after its last row (0)"
    )


def add_reading_options(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading the trace")
    group.add_argument("--trace-units", choices=_UNITS, help="what x and y are (default: judged by their values)")
    group.add_argument(
        "--columns",
        metavar="ROLE=COLUMN,…",
        help="time, date, id, x, y, lat, lon, lonlat, latlon or cell: each by title, or by number from 1",
    )
    group.add_argument(
        "--time-format",
        metavar="FORMAT",
        help="s, ms, us, ns, min, h, days, clock, overnight, or a pattern such as '%%d/%%m/%%Y %%H:%%M:%%S'",
    )
    _add_shared(group)
    group.add_argument("--from-time", type=_time, default=-math.inf, metavar="TIME", help="skip earlier rows")
    group.add_argument("--until-time", type=_time, default=math.inf, metavar="TIME", help="skip rows from then on")
    return group


def trace_from(
    args: argparse.Namespace, topology: Topology | None, seconds: float | None = CITY_SECONDS, faded: bool = True
) -> Trace:
    """The trace named, or else `seconds` of the generated city's (None is endless). A study fades it itself."""
    from anchor_core.mobility.fading import Faded

    if args.trace is None and args.topology is not None:
        raise InputError("--topology needs --trace, the vehicles that move among its stations")
    trace = _city(args).trace(seconds) if args.trace is None else open_trace(args, args.trace, topology)
    if args.trace is None:
        trace.origin = "generated"
    return Faded(trace, topology, args.fading) if faded and args.fading and topology else trace


def play_options(args: argparse.Namespace) -> dict[str, Any]:
    return {"shadowing": args.shadowing, "fading": args.fading, "max_gap": args.max_gap}


def open_trace(args: argparse.Namespace, path: str, topology: Topology | None, say: bool = True) -> FileTrace:
    from anchor_core.files.traces import read_trace

    trace = read_trace(
        path,
        topology=topology,
        units=args.trace_units,
        from_time=args.from_time,
        until_time=args.until_time,
        columns=args.columns,
        time_format=args.time_format,
        bbox=args.bbox,
        encoding=args.encoding,
    )
    if say:
        print(understood(path, trace.reading), file=sys.stderr)
    return trace


def check_not_an_input(args: argparse.Namespace, output: str | None) -> None:
    from anchor_core.study import scenario

    scenario.check_not_an_input(
        output, **{name: getattr(args, name, None) for name in ("topology", "links", "trace", "model")}
    )


def amount(text: str) -> float:
    """An argument type: a finite number, 0 or more."""
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number, 0 or more")


def _time(text: str) -> float:
    from anchor_core.files.values import seconds

    try:
        return seconds(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not seconds, or ISO 8601 such as 2024-05-23T17:00:00Z") from None


def _site_ids(text: str | None, encoding: str | None) -> list[str] | None:
    from anchor_core.files.streams import Source

    if text is None:
        return None
    names = Source(text[1:], encoding).text().splitlines() if text.startswith("@") else text.split(",")
    return [name.strip() for name in names if name.strip()]


def _city(args: argparse.Namespace) -> Any:
    from anchor_core.mobility.city import City
    from anchor_core.placement.settings import PlanSettings

    given = {key: getattr(args, key, None) for key in ("stations", "ues")}
    seed = PlanSettings(seed=getattr(args, "seed", None) or 0).seed  # The flag is still text here.
    return City(seed=seed, **{key: value for key, value in given.items() if value is not None})
