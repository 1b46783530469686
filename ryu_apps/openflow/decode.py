"""A flow statistics reply as rules. The library would take about ten seconds over Cologne's 90,000."""

from __future__ import annotations

import contextlib
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any, Optional

import numpy as np

from anchor_core.network.pipeline import CONTROLLER, COOKIE, COOKIE_MASK, SHAPES, Action, Match, port
from ryu_apps.openflow.fields import FIELDS, STRAY

_ENTRY = struct.Struct("!40xQ")  # An entry's header, which ends in its octets.
_KIND = struct.Struct("!HBx8xHI6xQ")  # Its length, table, priority, both timeouts and cookie.
_PAIR = struct.Struct("!HH")
_REPLY_HEADER = 16
_GOTO_TABLE, _APPLY_ACTIONS, _OUTPUT, _SET_FIELD = 1, 4, 0, 25
_NAMES = {0x8000 << 7 | field.number: name for name, field in FIELDS.items()}
_ALTERED: Action = (b"altered",)  # Equals no action that we want, so the rule is written again.
_MOST_LAYOUTS = 256

_Head = tuple[int, int, int]  # Shape, table and priority.
_Entry = tuple[Match, Action, int]
_Layout = Callable[[list[bytes]], Optional[Iterable[_Entry]]]
_layouts: dict[tuple[Any, ...], _Layout | None] = {}  # By what `_KIND` reads.


def flow_entries(reply: bytes) -> list[_Entry]:
    """Each rule with our cookie, and the octets that it has matched."""
    kinds: dict[tuple[Any, ...], list[bytes]] = defaultdict(list)
    at, size, kind_at = _REPLY_HEADER, len(reply), _KIND.unpack_from
    while at < size:
        kind = kind_at(reply, at)
        if kind[0] < _ENTRY.size + 8:
            raise ValueError("a flow entry is shorter than its header")
        kinds[kind].append(reply[at : (at := at + kind[0])])
    entries: list[_Entry] = []
    for kind, alike in kinds.items():
        _, table, priority, timeouts, cookie = kind
        if cookie & COOKIE_MASK != COOKIE:
            continue
        head = cookie & ~COOKIE_MASK, table, priority
        if kind not in _layouts and len(_layouts) < _MOST_LAYOUTS and not timeouts:
            _layouts[kind] = _learn(head, alike[0][_ENTRY.size :])
        layout = _layouts.get(kind)
        entries += (layout and layout(alike)) or (_entry(head, timeouts, one) for one in alike)
    return entries


def _entry(head: _Head, timeouts: int, data: bytes) -> _Entry:
    match, action = _rule(*head, data[_ENTRY.size :])
    return match, _ALTERED if timeouts else action, _ENTRY.unpack_from(data)[0]


def _learn(head: _Head, sample: bytes) -> _Layout | None:
    """A quick reader for many entries at once, if all differ from `sample` only in their values.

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
    places = [slice(starts[i], starts[i] + len(value)) for i, value in enumerate(values)]
    is_constant, fields = np.ones(len(sample), bool), len(match) - 1
    for place in places:
        is_constant[place] = False
    constant = np.frombuffer(sample, np.uint8)[is_constant]

    def read(alike: list[bytes]) -> Iterable[_Entry] | None:
        whole = np.frombuffer(b"".join(alike), np.uint8).reshape(len(alike), _ENTRY.size + len(sample))
        rest, octets = whole[:, _ENTRY.size :], _column(whole[:, _ENTRY.size - 8 : _ENTRY.size], ">u8")
        if (rest[:, is_constant] != constant).any():
            return None
        columns = [_column(rest[:, place], f"V{place.stop - place.start}") for place in places]
        actions = zip(*columns[fields:]) if action else repeat(())
        return zip(zip(repeat(head[0]), *columns[:fields]), actions, octets)

    return read


def _column(octets: np.ndarray, kind: str) -> list[Any]:
    return octets.copy().view(kind).ravel().tolist()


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
