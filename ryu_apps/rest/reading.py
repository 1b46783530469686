"""Takes in a request's JSON body, within bounds on its size, its shape and the memory that all bodies hold together."""

from __future__ import annotations

import json
from typing import Any

import eventlet
import numpy as np
from webob import Request

from ryu_apps.rest.pacing import pacing_hook
from ryu_apps.rest.problems import Problem

MAX_BODY = 32 << 20
MAX_NESTING = 8
MAX_ITEMS = 250_000  # In one list.
MAX_CONTAINERS = 2 * MAX_ITEMS + 8  # Lists and objects, each of which takes about 100 octets of memory.
MAX_VALUES = 8 * MAX_ITEMS
_MOST_HELD = 2 * MAX_BODY  # Octets of all the large bodies that are being worked on.
_PIECE = 256 << 10  # Octets: a few milliseconds' work. A body above this is large.
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))

_held: dict[Request, int] = {}


def read_json(request: Request) -> dict[str, Any]:
    """Whatever its Content-Type, so that a plain `curl -d` works. The guard keeps other origins' forms out."""
    return parse_json(_read(request))


def release(request: Request) -> None:
    """Once a request is answered, its body no longer counts against the others."""
    _held.pop(request, None)


def parse_json(data: bytes) -> dict[str, Any]:
    """Uses the standard library, whose hook lets the event loop in. msgspec would keep the loop for all of 32 MiB."""
    _check_shape(data)
    pace = pacing_hook()
    hooks: Any = {"object_hook": pace, "parse_int": lambda digits: pace(int(digits))} if len(data) > _PIECE else {}
    try:
        body = json.loads(data.decode("utf-8-sig"), **hooks)
    except ValueError as error:
        raise Problem(400, f"body: it is not JSON in UTF-8: {error}") from None
    if not isinstance(body, dict):
        raise Problem(422, "body: it must be a JSON object")
    return body


def _read(request: Request) -> bytes:
    length, pieces, size = request.content_length or 0, [], 0
    has_body = length or "Transfer-Encoding" in request.headers  # Otherwise Ryu's eventlet would wait for one.
    try:
        while has_body and max(length, size) <= MAX_BODY and (piece := request.environ["wsgi.input"].read(_PIECE)):
            pieces.append(piece)
            size += len(piece)
            if size > _PIECE:
                _hold(request, size)
    except (OSError, ValueError):
        raise Problem(400, "body: it did not arrive whole, or not in time") from None
    if max(length, size) > MAX_BODY:
        raise Problem(413, f"body: it is above the limit of {MAX_BODY >> 20} MiB; send it in parts")
    if size < length:
        raise Problem(400, "body: it is shorter than its Content-Length")
    return b"".join(pieces)


def _hold(request: Request, size: int) -> None:
    _held[request] = size
    if sum(_held.values()) > _MOST_HELD:
        raise Problem(503, "body: other large bodies are being read; try again, or send it in parts", Retry_After="1")


def _check_shape(data: bytes) -> None:
    """Refuses, before the parser runs, what would make it recurse deeply, fill the memory or keep the event loop."""
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    in_text, depth, containers, values = False, 0, 0, 0
    unbroken = 0  # The values since the last object's end, which is where the parser can give way.
    for start in range(0, len(unescaped), _PIECE):
        if start:
            eventlet.sleep()
        parts = unescaped[start : start + _PIECE].translate(None, _NOT_STRUCTURE).split(b'"')
        marks = b"".join(parts[in_text::2])  # Every other part lies between quotes.
        in_text ^= len(parts) % 2 == 0
        brackets = np.frombuffer(marks.replace(b",", b""), np.uint8)
        steps = np.where(brackets & 2, 1, -1)  # Bit 1 is set in "[" and "{" alone.
        if depth + steps.cumsum().max(initial=0) > MAX_NESTING:
            raise Problem(400, f"body: it is nested more than {MAX_NESTING} deep")
        depth += int(steps.sum())
        containers += int((steps > 0).sum())
        commas = len(marks) - len(brackets)
        values, unbroken = values + commas, (0 if b"}" in marks else unbroken) + commas
        if containers > MAX_CONTAINERS or values > MAX_VALUES or unbroken > 2 * MAX_ITEMS:
            raise Problem(413, f"body: it has too many values; send it in parts of at most {MAX_ITEMS:,} entries")
