"""ns-2 mobility, as `setdest`, BonnMotion and SUMO's traceExporter write it. We drive its nodes as ordered."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.streams import Source
from anchor_core.files.trace_formats.batch import Batch, Hints, Opened
from anchor_core.text.decoding import decode
from anchor_core.text.fields import number

_ORDER = re.compile(
    r'(?:\$ns_?\s+at\s+(\S+)\s+"\s*)?\\?\$node_\((.+?)\)\s+(?:set\s+([XYZ])_\s+(\S+?)|setdest\s+(\S+)\s+(\S+)\s+(\S+?))\s*"?;?'
)
_MOST_SECONDS = 1e7


class _Node(NamedTuple):
    line: int
    start: dict[str, float]  # X and Y
    orders: list[tuple[float, float, float, float]]  # time, x, y, speed. A jump has one NaN, and infinite speed.


def recognises(source: Source) -> bool:
    return bool(re.search(rb"(?m)^\s*\$(node_\(|ns_?\s+at\s)", source.text_head))


def read(source: Source, hints: Hints) -> Opened:
    return Opened("ns-2 mobility", functools.partial(_batches, source), time_unit=1.0, likely_units="metres")


def _batches(source: Source) -> Iterator[Batch]:
    nodes = _nodes(source)
    # traceExporter sends each vehicle, in every step of its trip, to where it then is. Those are fixes already.
    exported = all(node.orders and node.orders[0][1:3] == (node.start["X"], node.start["Y"]) for node in nodes.values())
    if exported and all(
        np.diff([order[0] for order in node.orders]).max(initial=0) <= 1.001 for node in nodes.values()
    ):
        paths = {name: np.array(node.orders)[:, :3] for name, node in nodes.items()}
    else:
        paths = _driven(source, nodes)
    for name, path in paths.items():
        place = f"{source.name}, line {nodes[name].line}, node {name}"
        yield Batch(path[:, 0], np.full(len(path), name.encode()), path[:, 1:], functools.partial(_at, place, path))


def _at(place: str, path: np.ndarray, row: int) -> str:
    return f"{place} at {path[row, 0]:g} s"


def _nodes(source: Source) -> dict[str, _Node]:
    nodes: dict[str, _Node] = {}
    lines = (text.strip() for block in source.lines() for text in decode(block).split("\n")[:-1])
    for line, text in enumerate(lines, 1):
        if not text or text.startswith("#") or "$god_" in text:
            continue
        try:
            if not (found := _ORDER.fullmatch(text)):
                raise ValueError("is neither `set X_` nor `setdest`; remove the line")
            time, name, axis, value, *target = found.groups()
            node = nodes.setdefault(name, _Node(line, {}, []))
            if not axis:
                x, y, speed = map(number, target)
                node.orders.append((number(time or "0"), x, y, speed))
            elif time is None or axis not in node.start:
                node.start[axis] = number(value)
            elif axis != "Z":
                x, y = (number(value) if axis == each else math.nan for each in "XY")
                node.orders.append((number(time), x, y, math.inf))
        except ValueError as error:
            raise InputError(f"{source.name}, line {line}: {text[:80]!r} {error}") from None
    for name, node in nodes.items():
        if not node.start.keys() >= {"X", "Y"}:
            raise InputError(f"{source.name}, line {node.line}: node {name} has no start; add `set X_` and `set Y_`")
        node.orders.sort(key=lambda order: order[0])
    return nodes


def _driven(source: Source, nodes: dict[str, _Node]) -> dict[str, np.ndarray]:
    """Each node's time, x and y in every second. A run lasts until its last order, or until a node has none left."""
    waypoints = {name: _waypoints(node) for name, node in nodes.items()}
    moving = [name for name, node in nodes.items() if node.orders]
    last_order = max((nodes[name].orders[-1][0] for name in moving), default=0)
    end = max(last_order, min((waypoints[name][-1, 0] for name in moving), default=0))
    if end > _MOST_SECONDS:
        raise InputError(f"{source.name}: it runs to {end:g} s; ns-2 counts seconds from 0, so shift its times")
    time = np.arange(math.ceil(end) + 1.0)
    return {
        name: np.column_stack([time, *(np.interp(time, points[:, 0], points[:, axis]) for axis in (1, 2))])
        for name, points in waypoints.items()
    }


def _waypoints(node: _Node) -> np.ndarray:
    """(k, 3) time, x and y, between which the node drives straight. An order cuts short the one before it."""
    points = [(0.0, node.start["X"], node.start["Y"])]
    for time, to_x, to_y, speed in node.orders:
        arrival, x, y = points[-1]
        if arrival > time and len(points) > 1:
            points.pop()
            began, from_x, from_y = points[-1]
            share = (time - began) / (arrival - began)
            x, y = from_x + share * (x - from_x), from_y + share * (y - from_y)
        points.append((time, x, y))
        if speed > 0:
            to_x, to_y = x if math.isnan(to_x) else to_x, y if math.isnan(to_y) else to_y
            points.append((time + math.hypot(to_x - x, to_y - y) / speed, to_x, to_y))
    return np.array(points)
