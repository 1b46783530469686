"""A flow statistics reply as rules. The library would take about ten seconds over Cologne's 90,000."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, repeat
from typing import Any, Optional

import numpy as np

from anchor_core.network.pipeline import CONTROLLER, COOKIE, COOKIE_MASK, SHAPES, Action, Match, port
from ryu_apps.openflow.fields import FIELDS, STRAY

_HEADER_WORDS = 6  # An entry's header, whose last word is its octets.
_KIND = struct.Struct("!HBx8xHI6xQ")  # Its length, table, priority, both timeouts and cookie.
_KIND_MASKS = np.frombuffer(_KIND.pack(2**16 - 1, 2**8 - 1, 2**16 - 1, 2**32 - 1, 2**64 - 1), np.uint64)[:, None]
_KIND_WORDS = np.arange(len(_KIND_MASKS))[:, None]
_PAIR = struct.Struct("!HH")
_REPLY_HEADER = 16
_GOTO_TABLE, _APPLY_ACTIONS, _OUTPUT, _SET_FIELD = 1, 4, 0, 25
_NAMES = {0x8000 << 7 | field.number: name for name, field in FIELDS.items()}
_ALTERED: Action = (b"altered",)  # Equals no action that we want, so the rule is written again.
_MOST_LAYOUTS = 256

_Head = tuple[int, int, int]  # Shape, table and priority.
_Rule = tuple[Match, Action]
_Layout = Callable[[np.ndarray], Optional[Iterable[_Rule]]]
_layouts: dict[tuple[Any, ...], _Layout | None] = {}  # By what `_KIND` reads.


def flow_entries(reply: bytes) -> tuple[Iterator[_Rule], np.ndarray]:
    """The rules with our cookie, and the octets that each has matched. A malformed reply raises at once."""
    rules: list[Iterable[_Rule]] = []
    counters = [np.empty(0, np.uint64)]
    for alike in _by_kind(reply):
        _, table, priority, timeouts, cookie = kind = _KIND.unpack_from(alike[0].tobytes())
        if cookie & COOKIE_MASK != COOKIE:
            continue
        head, bodies = (cookie & ~COOKIE_MASK, table, priority), alike.view(np.uint8)[:, 8 * _HEADER_WORDS :]
        if kind not in _layouts and len(_layouts) < _MOST_LAYOUTS and not timeouts:
            _layouts[kind] = _learn(head, bodies[0].tobytes())
        layout = _layouts.get(kind)
        rules.append((layout and layout(bodies)) or [_rule(*head, body.tobytes(), timeouts) for body in bodies])
        counters.append(alike[:, _HEADER_WORDS - 1].view(">u8"))
    return chain.from_iterable(rules), np.concatenate(counters)


def _by_kind(reply: bytes) -> Iterator[np.ndarray]:
    """The entries as rows of 64-bit words, in groups for which `_KIND` reads the same."""
    words = np.frombuffer(reply, np.uint64, offset=_REPLY_HEADER)
    steps, starts, at, size = (words.view(">u2")[::4] // 8).data, [], 0, len(words)
    while at < size and (step := steps[at]) > _HEADER_WORDS:
        starts.append(at)
        at += step
    if at != size:
        raise ValueError("a flow entry is shorter than its header, or runs past the end")
    if not starts:
        return
    places = np.array(starts)
    kinds = words[places + _KIND_WORDS] & _KIND_MASKS
    order = np.lexsort(kinds)
    places, kinds = places[order], kinds.take(order, axis=1)
    edges = [0, *((kinds[:, 1:] != kinds[:, :-1]).any(axis=0).nonzero()[0] + 1).tolist(), len(places)]
    for first, end in zip(edges, edges[1:]):
        width = steps[places[first]]
        from_each_word = np.ndarray((size - width + 1, width), np.uint64, words, strides=(8, 8))
        yield from_each_word[places[first:end]]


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
    mask, fields = np.full(len(sample), 0xFF, np.uint8), len(match) - 1
    for place in places:
        mask[place] = 0
    masks, constant = mask.tobytes(), (np.frombuffer(sample, np.uint8) & mask).tobytes()

    def read(bodies: np.ndarray) -> Iterable[_Rule] | None:
        if (bodies.ravel() & np.frombuffer(masks * len(bodies), np.uint8)).tobytes() != constant * len(bodies):
            return None
        columns = [_column(bodies[:, place]) for place in places]
        actions = zip(*columns[fields:]) if action else repeat(())
        return zip(zip(repeat(head[0], len(bodies)), *columns[:fields]), actions)

    return read


def _column(octets: np.ndarray) -> list[bytes]:
    """Each row. If all are the same, they are one object."""
    joined, (rows, size) = octets.tobytes(), octets.shape
    return [joined[:size]] * rows if joined == joined[:size] * rows else np.frombuffer(joined, f"V{size}").tolist()


def _rule(number: int, table: int, priority: int, rest: bytes, timeouts: int = 0) -> _Rule:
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
    fits = [name for name, _ in steps] == expected and not timeouts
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
