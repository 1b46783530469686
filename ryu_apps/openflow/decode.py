"""A flow statistics reply as rules. The library would take about ten seconds over Cologne's 90,000."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Callable, Iterator
from typing import Any, Optional

from anchor_core.network.pipeline import CONTROLLER, COOKIE, COOKIE_MASK, SHAPES, Action, Match, port
from ryu_apps.openflow.fields import FIELDS, STRAY

_ENTRY = struct.Struct("!HBx8xHHH6xQ8xQ")  # Length, table, priority, two timeouts, cookie, octets.
_PAIR = struct.Struct("!HH")
_REPLY_HEADER = 16
_GOTO_TABLE, _APPLY_ACTIONS, _OUTPUT, _SET_FIELD = 1, 4, 0, 25
_NAMES = {0x8000 << 7 | field.number: name for name, field in FIELDS.items()}
_ALTERED: Action = (b"altered",)  # Equals no action that we want, so the rule is written again.
_MOST_LAYOUTS = 256

_Head = tuple[int, int, int]  # Shape, table and priority.
_Layout = Callable[[bytes], Optional[tuple[Match, Action]]]
_layouts: dict[tuple[_Head, int], _Layout | None] = {}


def flow_entries(reply: bytes) -> Iterator[tuple[Match, Action, int]]:
    """Each rule with our cookie, and the octets that it has matched."""
    at = _REPLY_HEADER
    while at < len(reply):
        length, table, priority, idle, hard, cookie, octets = _ENTRY.unpack_from(reply, at)
        if length < _ENTRY.size + 8:
            raise ValueError("a flow entry is shorter than its header")
        if cookie & COOKIE_MASK == COOKIE:
            head, rest = (cookie & ~COOKIE_MASK, table, priority), reply[at + _ENTRY.size : at + length]
            if (head, length) not in _layouts and len(_layouts) < _MOST_LAYOUTS:
                _layouts[head, length] = _learn(head, rest)
            layout = _layouts.get((head, length))
            match, action = (layout and layout(rest)) or _rule(*head, rest)
            yield match, _ALTERED if idle or hard else action, octets
        at += length


def _learn(head: _Head, sample: bytes) -> _Layout | None:
    """A quick reader for entries that differ from `sample` only in their values.

    Each switch orders fields in its own way, so their places are found by changing a byte at a time.
    """
    match, action = _rule(*head, sample)
    if match[0] == STRAY or action is _ALTERED:
        return None
    values, starts = (*match[1:], *action), {}
    for at in range(len(sample)):
        with contextlib.suppress(ValueError, IndexError, struct.error, StopIteration):
            other = _rule(*head, sample[:at] + bytes([sample[at] ^ 1]) + sample[at + 1 :])
            for i, (old, new) in enumerate(zip(values, (*other[0][1:], *other[1]))):
                if new == bytes([old[0] ^ 1]) + old[1:] and sample.startswith(old, at):
                    starts[i] = at
    if len(starts) < len(values):
        return None
    order = sorted(starts, key=starts.__getitem__)
    edges = [0, *(edge for i in order for edge in (starts[i], starts[i] + len(values[i]))), len(sample)]
    split = struct.Struct("".join(f"{end - start}s" for start, end in zip(edges, edges[1:]))).unpack
    constant, places, fields = split(sample)[::2], [2 * order.index(i) + 1 for i in range(len(values))], len(match)

    def read(rest: bytes) -> tuple[Match, Action] | None:
        pieces = split(rest)
        found: tuple[Any, ...] = (head[0], *map(pieces.__getitem__, places))
        return (found[:fields], found[fields:]) if pieces[::2] == constant else None

    return read


def _rule(number: int, table: int, priority: int, rest: bytes) -> tuple[Match, Action]:
    length = _PAIR.unpack_from(rest)[1]
    end = (length + 7) // 8 * 8
    found = dict(_oxm_fields(rest[4:length]))
    shape = SHAPES.get(number)
    if shape is None or (table, priority, len(found)) != (*shape[:2], len(shape.fields) + len(shape.fixed)):
        return (STRAY, table, priority, rest[:end]), ()
    values = [found.get(name) or _with_full_mask(found, name) for name in shape.fields]
    if not all(values) or any(found.get(name) != value for name, value in shape.fixed):
        return (STRAY, table, priority, rest[:end]), ()
    steps: list[tuple[str, bytes]] = []
    for kind, body in _items(rest[end:]):
        if kind != _APPLY_ACTIONS:
            steps.append((f"goto {body[0]}" if kind == _GOTO_TABLE else "other", b""))
            continue
        for verb, argument in _items(body[4:]):
            plain = ("output" if verb == _OUTPUT else "other", argument[:4])
            if shape.mirrors and plain == ("output", port(CONTROLLER)):
                plain = ("mirror", b"")
            steps.append(next(_oxm_fields(argument)) if verb == _SET_FIELD else plain)
    expected = [
        *shape.sets,
        *["output"] * shape.outputs,
        *["mirror"] * shape.mirrors,
        *([] if shape.goto is None else [f"goto {shape.goto}"]),
    ]
    fits = [name for name, _ in steps] == expected
    return (number, *values), tuple(value for _, value in steps if value) if fits else _ALTERED


def _with_full_mask(found: dict[str, bytes], name: str) -> bytes | None:
    """A switch reports a mask of all ones as no mask."""
    value = found.get(name[:-1]) if name.endswith("/") else None
    return value and value + b"\xff" * len(value)


def _oxm_fields(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while at + 4 <= len(data):
        header = int.from_bytes(data[at : at + 4], "big")
        at += 4 + (header & 0xFF)
        name = _NAMES.get(header >> 9, str(header >> 9))
        yield name + "/" if header & 0x100 else name, data[at - (header & 0xFF) : at]


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        kind, length = _PAIR.unpack_from(data, at)
        if length < 8:
            raise ValueError("an instruction or action is shorter than its header")
        yield kind, data[at + 4 : at + length]
        at += length
