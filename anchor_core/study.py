"""`anchorctl simulate` for Python and notebooks."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Union

from anchor_core.errors import InputError
from anchor_core.files.results import check_table_path, write_rows
from anchor_core.files.topologies import read_topology
from anchor_core.files.traces import FileTrace, read_trace
from anchor_core.mobility.fading import Faded
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.moves import Timing
from anchor_core.simulation.run import UeRows, simulate_slots, summarise
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace

FilePath = Union[str, "os.PathLike[str]"]

# The command's options for reading files, and what the readers call them.
_NETWORK_OPTIONS = {
    **{name: name for name in ("core", "sites", "link_range", "latency_attribute", "latency_from", "links")},
    **{"largest_part": "largest_part", "topology_units": "units", "topology_columns": "columns"},
}
_TRACE_OPTIONS = {
    "trace_units": "units",
    **{name: name for name in ("from_time", "until_time", "columns", "time_format")},
}


@dataclass(frozen=True)
class Run:
    means: dict[str, Any]  # as `simulate --json` prints them
    slots: dict[str, list[Any]] = field(repr=False)  # the columns of `simulate --out`, which pandas takes as they are
    ues: dict[str, list[Any]] | None = field(default=None, repr=False)  # with `per_ue`, those of `simulate --per-ue`


class Scenario(NamedTuple):
    topology: Topology
    trace: Trace
    settings: PlanSettings


def simulate(
    topology: Topology | FilePath,
    trace: Trace | FilePath,
    anchors: int | None = None,
    *,
    strategy: str | Callable[..., Any] = "steady",
    predictor: str | Callable[..., Any] = "lstm",
    shadowing: float = 9.83,
    max_gap: float = 0.0,
    react: bool = False,
    fading: float = 0.0,
    start_seconds: float = 0.0,
    move_seconds: float = 0.0,
    per_ue: bool = False,
    out: FilePath | None = None,
    **options: Any,
) -> Run:
    """Play `trace` on `topology`. Keywords are the options of `anchorctl simulate`, with the same defaults.

    `strategy` and `predictor` are names, or the functions that a plug-in would name. Bad input raises `InputError`.
    """
    if out is not None:
        check_table_path(out)
    planning = {"anchors": anchors, "strategy": strategy, "predictor": predictor}
    network, traffic, settings = scenario(topology, trace, shadowing, max_gap, {**planning, **options})
    for name, value in (("fading", fading), ("start_seconds", start_seconds), ("move_seconds", move_seconds)):
        if not 0 <= value < math.inf:
            raise InputError(f"{name} must be a number, 0 or more, not {value!r}")
    traffic = Faded(traffic, network, fading) if fading else traffic
    timing = Timing(start_seconds, move_seconds) if start_seconds or move_seconds else None
    ues: dict[str, list[Any]] = {}

    def add_ues(rows: UeRows) -> None:
        for name, column in rows.named(network, traffic.names).items():
            ues.setdefault(name, []).extend(column)

    def consume(chunks: Iterable[Rows]) -> list[dict[str, Any]]:
        ues.clear()
        how = shadowing, max_gap, react, timing, add_ues if per_ue else None
        return list(simulate_slots(network, chunks, settings, *how))

    records = traffic.stream(consume)
    if out is not None:
        write_rows(out, records)
    return Run(
        {**summarise(records), "core": network.core},
        {name: [record[name] for record in records] for name in records[0]},
        ues if per_ue else None,
    )


def scenario(
    topology: Topology | FilePath, trace: Trace | FilePath, shadowing: float, max_gap: float, options: dict[str, Any]
) -> Scenario:
    """The inputs, read and checked. `options` are the command's: for the two files, and for the planner."""
    if not (0 <= shadowing < math.inf and 0 <= max_gap < math.inf):
        raise InputError(f"shadowing and max_gap must be numbers, 0 or more, not {shadowing!r} and {max_gap!r}")
    options = dict(options)
    box: dict[str, Any] = {name: options.pop(name) for name in ("bbox", "encoding") if name in options}
    of_network, of_trace = (
        {own: options.pop(name) for name, own in names.items() if name in options}
        for names in (_NETWORK_OPTIONS, _TRACE_OPTIONS)
    )
    settings = PlanSettings().updated(options)
    if not isinstance(topology, Topology):
        topology = read_topology(topology, **of_network, **box)
    elif unusable := of_network.keys() - {"core", "sites"}:
        raise InputError(f"the topology has been read already; give {', '.join(sorted(unusable))} to read_topology")
    elif of_network:
        topology = topology.restricted(**of_network)
    if isinstance(trace, FileTrace):
        trace = trace.on(topology, **of_trace, **box)
    elif not isinstance(trace, Trace):
        trace = read_trace(trace, topology=topology, **of_trace, **box)
    elif of_trace or box:
        raise InputError(f"the trace is not a file's, so {', '.join({**of_trace, **box})} cannot apply to it")
    settings.check(topology)
    return Scenario(topology, trace, settings)
