"""ns-2 mobility, as `setdest`, BonnMotion and SUMO's traceExporter write it. We drive its nodes as ordered."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anchor_core.errors import InputError
from anchor_core.files import values
from anchor_core.files.streams import Source
from anchor_core.files.trace_formats.batch import Batch, Hints, Opened

_PUNCTUATION = bytes.maketrans(b'";\\()', b"     ")
_MOST_SECONDS = 1e7
_X, _Y, _Z, _SETDEST = range(4)


class _Node(NamedTuple):
    line: int
    start: tuple[float, float]
    orders: np.ndarray  # (k, 4) time, x, y, speed. A jump has one NaN, and infinite speed.


def recognises(source: Source) -> bool:
    return b"$" in source.text_head and bool(re.search(rb"(?m)^\s*\$(node_\(|ns_?\s+at\s)", source.text_head))


def read(source: Source, hints: Hints) -> Opened:
    batches = functools.partial(_batches, source, _nodes(source))
    return Opened("ns-2 mobility", batches, time_unit=1.0, likely_units="metres")


def _batches(source: Source, nodes: dict[str, _Node]) -> Iterator[Batch]:
    fixes = ((name, node.orders[:, :3]) for name, node in nodes.items())
    for name, path in fixes if _exported(nodes) else _driven(source, nodes):
        place = f"{source.name}, line {nodes[name].line}, node {name}"
        yield Batch(path[:, 0], np.full(len(path), name.encode()), path[:, 1:], functools.partial(_at, place, path))


def _exported(nodes: dict[str, _Node]) -> bool:
    """traceExporter sends each vehicle, in every step of its trip, to where it then is. Those are fixes already."""
    if not nodes or not all(len(node.orders) and tuple(node.orders[0, 1:3]) == node.start for node in nodes.values()):
        return False
    gaps = np.concatenate([np.diff(node.orders[:, 0]) for node in nodes.values()])
    return gaps.max(initial=0) <= 1.001 or np.isclose(gaps, gaps.min()).mean() > 0.9


def _at(place: str, path: np.ndarray, row: int) -> str:
    return f"{place} at {path[row, 0]:g} s"


def _nodes(source: Source) -> dict[str, _Node]:
    parts, line = [], 1
    for block in source.lines():
        parts.append(_orders(source, block, line))
        line += block.count(b"\n")
    names = pa.concat_arrays([part[0] for part in parts]).dictionary_encode()
    rows, codes = np.concatenate([part[1] for part in parts]), names.indices.to_numpy()
    nodes = {}
    for name, own in zip(
        names.dictionary.to_pylist(), np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum())
    ):
        lines, kind, time, first, second, speed = rows[own].T
        start, ordered = [], kind == _SETDEST
        for axis in (_X, _Y):
            sets = np.flatnonzero(kind == axis)
            if not len(sets):
                raise InputError(
                    f"{source.name}, line {lines[0]:.0f}: node {name} has no start; add `set X_` and `set Y_`"
                )
            start.append(first[max(sets[np.isnan(time[sets])], default=sets[0])])
            ordered[sets[1:]] = ~np.isnan(time[sets[1:]])
        x, y = np.where(kind == _Y, np.nan, first), np.where(kind == _Y, first, second)
        orders = np.column_stack([np.nan_to_num(time), x, y, np.where(kind == _SETDEST, speed, np.inf)])[ordered]
        nodes[name] = _Node(int(lines[0]), (start[0], start[1]), orders[orders[:, 0].argsort(kind="stable")])
    return nodes


def _orders(source: Source, block: bytes, first_line: int) -> tuple[Any, np.ndarray]:
    """The nodes' names, and (k, 6) line, kind, time and up to three numbers. What a line lacks is NaN.

    Without its punctuation, a line is `[$ns_ at TIME] $node_ NAME`, and then `set X_ VALUE` or `setdest X Y SPEED`.
    """
    lines = pc.ascii_trim_whitespace(
        pc.split_pattern(pa.array([block.translate(_PUNCTUATION)], pa.string()), "\n").values
    )
    split = pc.ascii_split_whitespace(lines)
    words, ends = split.values, split.offsets.to_numpy()

    def among(at: np.ndarray, *choices: str) -> np.ndarray:
        return pc.index_in(words.take(np.minimum(at, len(words) - 1)), pa.array(choices)).fill_null(-1).to_numpy()

    timed = among(ends[:-1], "$ns_", "$ns") >= 0
    node = ends[:-1] + 3 * timed
    verb, length = among(node + 2, "set", "setdest"), ends[1:] - node
    kind = np.where(verb == 1, _SETDEST, among(node + 3, "X_", "Y_", "Z_"))
    sound = (among(node, "$node_") == 0) & (verb >= 0) & (kind >= 0) & (length == 5 + verb)
    for row, text in zip(np.flatnonzero(~sound), lines.filter(~sound).to_pylist()):
        if text and not text.startswith("#") and "$god_" not in text:
            raise InputError(f"{source.name}, line {first_line + row}: it is neither `set X_` nor `setdest`; remove it")
    rows = np.full((len(node), 6), np.nan)
    rows[:, 0], rows[:, 1] = first_line + np.arange(len(node)), kind
    fields = ((timed, node - 1), (sound, node + 4 - verb), (verb == 1, node + 4), (verb == 1, node + 5))
    for column, (has, at) in enumerate(fields, 2):
        which = np.flatnonzero(has & sound)
        try:
            rows[which, column] = values.numbers(words.take(at[which]))
        except values.BadValue as error:
            raise InputError(
                f"{source.name}, line {first_line + which[error.args[0]]}: a value {error.args[1]}"
            ) from None
        if (lacking := np.isnan(rows[which, column])).any():
            raise InputError(
                f"{source.name}, line {first_line + which[lacking.argmax()]}: a value is NaN; give a number"
            )
    return words.take(node[sound] + 1), rows[sound]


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
    points = [(0.0, *node.start)]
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
