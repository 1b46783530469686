"""A study's inputs, read and checked, from the keywords that every study takes."""

from __future__ import annotations

import importlib.metadata
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, Union

from anchor_core.errors import InputError, own_keywords
from anchor_core.files.topologies import read_topology
from anchor_core.files.traces import FileTrace, read_trace
from anchor_core.mobility.fading import Faded
from anchor_core.placement.settings import PlanSettings
from anchor_core.topology import Topology
from anchor_core.trace import Trace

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
_SHARED_OPTIONS = ("bbox", "encoding")


class Play(NamedTuple):
    """How UEs are attached to cells, and how long a silent one stays."""

    shadowing: float = 9.83
    fading: float = 0.0
    max_gap: float = 0.0


class Scenario(NamedTuple):
    topology: Topology
    trace: Trace
    settings: PlanSettings
    play: Play


def scenario(topology: Topology | FilePath, trace: Trace | FilePath, options: Mapping[str, Any]) -> Scenario:
    """`options` are the command's: for the two files, for playing the trace, and for the planner."""
    settings, play = planning_and_play(options)
    network = network_of(topology, options)
    traffic = trace_of(trace, network, options)
    return Scenario(network, Faded(traffic, network, play.fading) if play.fading else traffic, settings, play)


def planning_and_play(options: Mapping[str, Any]) -> tuple[PlanSettings, Play]:
    others = {*_NETWORK_OPTIONS, *_TRACE_OPTIONS, *_SHARED_OPTIONS, *Play._fields}
    settings = PlanSettings().updated({name: value for name, value in options.items() if name not in others})
    return settings, Play(**{name: amount(name, options[name]) for name in Play._fields if name in options})


@own_keywords()
def network_of(topology: Topology | FilePath, options: Mapping[str, Any]) -> Topology:
    given = {own: options[name] for name, own in _NETWORK_OPTIONS.items() if name in options}
    if not isinstance(topology, Topology):
        return read_topology(_path("topology", topology), **given, **_shared(options))
    if unusable := given.keys() - {"core", "sites"}:
        raise InputError(f"the topology has been read already; give {', '.join(sorted(unusable))} to read_topology")
    return topology.restricted(**given) if given else topology


@own_keywords()
def trace_of(trace: Trace | FilePath | None, topology: Topology | None, options: Mapping[str, Any]) -> Trace:
    given = {**{own: options[name] for name, own in _TRACE_OPTIONS.items() if name in options}, **_shared(options)}
    if isinstance(trace, FileTrace):
        return trace.on(topology, **given) if topology or given else trace
    if not isinstance(trace, Trace):
        return read_trace(_path("trace", trace), topology=topology, **given)
    if given:
        raise InputError(f"the trace is not a file's, so {', '.join(given)} cannot apply to it")
    return trace


def amount(name: str, value: Any) -> float:
    try:
        if 0 <= value < math.inf:
            return float(value)
    except TypeError:
        pass
    raise InputError(f"{name} must be a number, 0 or more, not {value!r}")


def provenance(settings: PlanSettings, play: Play, **others: Any) -> dict[str, Any]:
    """What a result carries, so that it can be made again."""
    planning = {**vars(settings), "weights": list(settings.weights)}
    planning.update(strategy=str(settings.strategy), predictor=str(settings.predictor))
    return {"settings": {**planning, **play._asdict(), **others}, "version": version()}


def version() -> str | None:
    """None in a checkout that was never installed."""
    return next((found.version for found in importlib.metadata.distributions(name="ryu-anchor")), None)


def check_not_an_input(output: FilePath | None, **inputs: Any) -> None:
    for name, given in inputs.items():
        path = given.name if isinstance(given, FileTrace) else given
        is_file = isinstance(path, (str, os.PathLike)) and os.path.isfile(path)
        if is_file and output and os.path.isfile(output) and os.path.samefile(path, output):
            raise InputError(f"{output} is the {name} being read; write to another file")


def _shared(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in _SHARED_OPTIONS if name in options}


def _path(name: str, given: Any) -> FilePath:
    if not isinstance(given, (str, os.PathLike)):
        raise InputError(f"{name} must be a path, or what read_{name} returns, not {type(given).__name__}")
    return given
