"""ns-2 mobility, as `setdest`, BonnMotion and SUMO's traceExporter write it. We drive its nodes as ordered."""

from __future__ import annotations

import functools
import math
import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.streams import Source
from anchor_core.files.trace_formats.batch import Batch, Hints, Opened

_PUNCTUATION = bytes.maketrans(b'";\\()', b"     ")
_MOST_SECONDS = 1e7


class _Node(NamedTuple):
    line: int
    start: list[float]  # x, y and z
    flat: array[float]  # the orders, as the file has them

    @property
    def orders(self) -> np.ndarray:
        """(k, 4) time, x, y, speed, in time order. A jump has one NaN, and infinite speed."""
        orders = np.reshape(self.flat, (-1, 4))
        return orders[orders[:, 0].argsort(kind="stable")]


def recognises(source: Source) -> bool:
    return b"$" in source.head and bool(re.search(rb"(?m)^\s*\$(node_\(|ns_?\s+at\s)", source.head))


def read(source: Source, hints: Hints) -> Opened:
    batches = functools.partial(_batches, source, _nodes(source))
    return Opened("ns-2 mobility", batches, time_unit=1.0, likely_units="metres")


def _batches(source: Source, nodes: dict[str, _Node]) -> Iterator[Batch]:
    fixes = ((name, node.orders[:, :3]) for name, node in nodes.items())
    for name, path in fixes if _exported(nodes) else _driven(source, nodes):
        where = f"{source.name}, line {nodes[name].line}, node {name} at second"
        yield Batch.of_one(where, path[:, 0], name, path)


def _exported(nodes: dict[str, _Node]) -> bool:
    """traceExporter sends each vehicle, in every step of its trip, to where it then is. Those are fixes already."""
    if not nodes or not all(
        len(node.orders) and list(node.orders[0, 1:3]) == node.start[:2] for node in nodes.values()
    ):
        return False
    gaps = np.concatenate([np.diff(node.orders[:, 0]) for node in nodes.values()])
    return gaps.max(initial=0) <= 1.001 or np.isclose(gaps, gaps.min()).mean() > 0.9


def _nodes(source: Source) -> dict[str, _Node]:
    nodes: dict[str, _Node] = {}
    lines = (text for block in source.lines() for text in block.translate(_PUNCTUATION).decode().split("\n")[:-1])
    for line, text in enumerate(lines, 1):
        words = text.partition("#")[0].split()
        try:
            _obey(nodes, line, words)
        except ValueError:
            if words and "$god_" not in text:
                cause = "it is neither `set X_ VALUE` nor `setdest X Y SPEED`, with finite numbers"
                raise InputError(f"{source.name}, line {line}: {cause}; correct or remove it") from None
    for name, node in nodes.items():
        if math.isnan(node.start[0] + node.start[1]):
            raise InputError(f"{source.name}, line {node.line}: node {name} has no start; add `set X_` and `set Y_`")
    return nodes


def _obey(nodes: dict[str, _Node], line: int, words: list[str]) -> None:
    """Without punctuation, a line is `[$ns_ at TIME] $node_ NAME`, then `set X_ VALUE` or `setdest X Y SPEED`."""
    timed = len(words) > 3 and words[0] in ("$ns_", "$ns")
    subject, name, verb, *rest = words[3:] if timed else words
    order = [float(words[2]) if timed else 0.0, *map(float, rest[1:] if verb == "set" else rest)]
    if subject != "$node_" or (verb, len(rest)) not in (("set", 2), ("setdest", 3)) or not math.isfinite(sum(order)):
        raise ValueError
    node = nodes.get(name) or nodes.setdefault(name, _Node(line, [math.nan] * 3, array("d")))
    if verb == "setdest":
        node.flat.extend(order)
    elif (axis := ("X_", "Y_", "Z_").index(rest[0])) == 2 or not timed or math.isnan(node.start[axis]):
        node.start[axis] = order[1]
    else:
        node.flat.extend((order[0], *(order[1] if axis == each else math.nan for each in (0, 1)), math.inf))


def _driven(source: Source, nodes: dict[str, _Node]) -> Iterator[tuple[str, np.ndarray]]:
    """Each node's time, x and y in every second. A run lasts until its last order, or until a node has none left."""
    waypoints = {name: _waypoints(node) for name, node in nodes.items()}
    moving = [name for name, node in nodes.items() if len(node.orders)]
    last_order = max((nodes[name].orders[-1][0] for name in moving), default=0)
    end = max(last_order, min((waypoints[name][-1, 0] for name in moving), default=0))
    if end > _MOST_SECONDS:
        raise InputError(f"{source.name}: it runs to {end:g} s; ns-2 counts seconds from 0, so shift its times")
    time = np.arange(math.ceil(end) + 1.0)
    for name, points in waypoints.items():
        yield name, np.column_stack([time, *(np.interp(time, points[:, 0], points[:, axis]) for axis in (1, 2))])


def _waypoints(node: _Node) -> np.ndarray:
    """(k, 3) time, x and y, between which the node drives straight. An order cuts short the one before it."""
    points = [(0.0, node.start[0], node.start[1])]
    for time, to_x, to_y, speed in node.orders.tolist():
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
