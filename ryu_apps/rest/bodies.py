"""Request bodies, checked field by field. Every refusal names its field.

422 is for what the contract rules out, and 409 for what it allows but this network cannot take.
"""

from __future__ import annotations

import contextlib
import json
import re
import time
from collections.abc import Collection
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

import numpy as np
from webob import Request

from anchor_core.control.provisioning import Given
from anchor_core.control.state import State
from anchor_core.mobility.predictors import PREDICTORS
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.strategies import STRATEGIES
from ryu_apps.rest.pacing import PIECE, paced, pacing_hook
from ryu_apps.rest.problems import Problem

MAX_BODY = 32 << 20
MAX_NESTING = 8
MAX_ITEMS = 250_000
MAX_NAME = 256
SHORTEST_SLOT = 0.1
_READ_AT_ONCE = 256 << 10  # Octets: a few milliseconds.
_LARGEST = 1e12  # Metres or seconds.
_NAME = re.compile(r"[^\x00-\x1f\x7f-\x9f\ud800-\udfff]+")
_SESSION_FIELDS = ("ip", "teid", "gnb_teid", "cell")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def read_json(request: Request) -> dict[str, Any]:
    """Whatever its Content-Type, so that a plain `curl -d` works. The guard keeps other origins' forms out."""
    data = _read(request)
    try:
        text = data.decode("utf-8-sig")
        _check_nesting(data)
        body = json.loads(text, object_hook=pacing_hook() if len(data) > _READ_AT_ONCE else None)
    except ValueError as error:
        raise Problem(400, f"body: it is not JSON in UTF-8: {error}") from None
    if not isinstance(body, dict):
        raise _wrong("body", "must be a JSON object")
    return body


def _read(request: Request) -> bytes:
    chunked, length = "Transfer-Encoding" in request.headers, request.content_length or 0
    try:
        data = b"" if length > MAX_BODY else request.environ["wsgi.input"].read(MAX_BODY + 1 if chunked else length)
    except (OSError, ValueError):
        raise Problem(400, "body: it did not arrive whole, or not in time") from None
    if max(length, len(data)) > MAX_BODY:
        raise Problem(413, f"body: it is above the limit of {MAX_BODY >> 20} MiB; send it in parts")
    if len(data) < length:
        raise Problem(400, "body: it is shorter than its Content-Length")
    return data


def _check_nesting(data: bytes) -> None:
    """Before parsing, which would recurse that deep."""
    marks = np.frombuffer(data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~is_quote & ~np.logical_xor.accumulate(is_quote)]
    if np.where(brackets & 2, 1, -1).cumsum().max(initial=0) > MAX_NESTING:  # Bit 1 is set in "[" and "{" alone.
        raise Problem(400, f"body: it is nested more than {MAX_NESTING} deep")


def session(state: State, ue: str, fields: Any, place: str = "") -> Given:
    only(fields, (*_SESSION_FIELDS, "ue"), place, required=_SESSION_FIELDS)
    if text(ue, f"{place}ue") != text(fields.get("ue", ue), f"{place}ue"):
        raise _wrong(f"{place}ue", "must be the name in the path, or absent", 409)
    teid, gnb_teid = (_teid(fields[key], place + key) for key in ("teid", "gnb_teid"))
    address = _address(fields["ip"], f"{place}ip")
    cell = state.topology.index.get(text(fields["cell"], f"{place}cell"))
    if cell is None or cell not in state.wiring.gnb_address:
        raise _wrong(f"{place}cell", f"is {fields['cell']!r}, which is not a cell; see /v1/topology", 409)
    if address.is_unspecified or address.is_multicast:
        raise _wrong(f"{place}ip", "must be the address of one host", 409)
    if address.packed in state.wiring.hosts or address.packed in (state.wiring.n3, state.wiring.n6):
        raise _wrong(f"{place}ip", "is the address of a host in the inventory", 409)
    return Given(ue, address.packed, teid, gnb_teid, cell)


def sessions(state: State, body: dict[str, Any]) -> tuple[list[Given], list[str]]:
    only(body, ("ues", "delete"), required=() if "delete" in body else ("ues",))
    given = []
    for i, fields in enumerate(paced(_items(body, "ues"))):
        only(fields, (*_SESSION_FIELDS, "ue"), f"ues[{i}].", required=("ue",))
        given.append(session(state, fields["ue"], fields, f"ues[{i}]."))
    return given, [text(name, f"delete[{i}]") for i, name in enumerate(paced(_items(body, "delete")))]


def positions(state: State, body: dict[str, Any]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Names, (m,) times and (m, 2) metres. Other keys of a position, such as a feed's `speed`, are ignored."""
    only(body, ("positions",), required=("positions",))
    items, now = _items(body, "positions"), time.time()
    if plain := _plain_positions(items, now):
        return plain
    names, in_degrees = [], []
    rows: list[float] = []
    for i, item in enumerate(paced(items)):
        if type(item) is not dict:
            raise _wrong(f"positions[{i}]", "must be an object")
        keys = ("lat", "lon") if "x" not in item and "y" not in item and ("lat" in item or "lon" in item) else "xy"
        name = item.get("ue")
        row: tuple[Any, ...] = item.get("time", now), item.get(keys[0]), item.get(keys[1])
        if type(name) is not str:
            raise _wrong(f"positions[{i}].ue", "must be text")
        for value in row:
            if (type(value) is not float and type(value) is not int) or not -_LARGEST <= value <= _LARGEST:
                key = next(key for key, other in zip(("time", *keys), row) if other is value)
                raise _wrong(f"positions[{i}].{key}", f"must be a finite number of {_unit(key)}, at most {_LARGEST:g}")
        if keys != "xy":
            if abs(row[1]) > 90 or abs(row[2]) > 180:
                raise _wrong(f"positions[{i}].{'lat' if abs(row[1]) > 90 else 'lon'}", "is not on the globe")
            in_degrees.append(i)
        names.append(name)
        rows += row
    table = np.array(rows, float).reshape(-1, 3)
    if in_degrees:
        if state.topology.projection is None:
            raise _wrong(
                f"positions[{in_degrees[0]}].lat", "cannot be placed, as the topology is not in degrees; send x, y", 409
            )
        table[in_degrees, 1:] = state.topology.projection.to_metres(table[in_degrees, 1], table[in_degrees, 2])
    return names, table[:, 0], table[:, 1:]


def _plain_positions(items: list[Any], now: float) -> tuple[list[str], np.ndarray, np.ndarray] | None:
    """The usual body, checked by the column. None if it is long, in degrees or wrong, and must be read one by one."""
    if len(items) > 2 * PIECE:
        return None
    try:
        names, x, y = ([item[key] for item in items] for key in ("ue", "x", "y"))
        numbers = [*(item.get("time", now) for item in items), *x, *y]
        if set(map(type, names)) != {str} or not set(map(type, numbers)) <= {int, float}:
            return None
        table = np.array(numbers, float).reshape(3, -1)
    except (KeyError, TypeError, OverflowError):
        return None
    return (names, table[0], table[1:].T) if (np.abs(table) <= _LARGEST).all() else None


def settings(body: dict[str, Any], configured: PlanSettings) -> dict[str, Any]:
    """Stricter than the configuration file, where everything is text and may name code or a file to load."""
    for key, built_in in (("strategy", list(STRATEGIES)), ("predictor", PREDICTORS)):
        if key in body and body[key] not in (getattr(configured, key), *built_in):
            raise _wrong(key, f"must be one of {', '.join(built_in)}; a plug-in is set in the configuration file")
    if body.get("model", configured.model) != configured.model:
        raise _wrong("model", "names a file to load, so only the configuration file may set it", 403)
    parsed = configured.updated(body).to_mapping()
    for key, value in body.items():
        is_alpha = key == "weights" and type(value) in (int, float)
        if not is_alpha and (value != parsed[key] or isinstance(value, bool) != isinstance(parsed[key], bool)):
            raise _wrong(key, f"has the wrong type; write {json.dumps(parsed[key])}")
    if "slot_seconds" in body and parsed["slot_seconds"] < SHORTEST_SLOT:
        raise _wrong("slot_seconds", f"must be at least {SHORTEST_SLOT}")
    return body


def only(fields: Any, allowed: Collection[str], place: str = "", required: Collection[str] = ()) -> None:
    if not isinstance(fields, dict):
        raise _wrong(place.rstrip("."), "must be an object")
    for key in required:
        if key not in fields:
            raise _wrong(place + key, "is missing")
    for key in fields:
        if key not in allowed:
            raise _wrong(place + key[:MAX_NAME], f"is not a field here; use {', '.join(allowed)}")


def text(value: Any, field: str) -> str:
    if not isinstance(value, str) or len(value) > MAX_NAME or not _NAME.fullmatch(value):
        raise _wrong(field, f"must be text of 1 to {MAX_NAME} characters, with no control character")
    return value


def _address(value: Any, field: str) -> IPv4Address | IPv6Address:
    with contextlib.suppress(ValueError):
        if isinstance(value, str) and "%" not in value:
            return ip_address(value)
    raise _wrong(field, "must be an IPv4 or IPv6 address")


def _teid(value: Any, field: str) -> int:
    if type(value) not in (int, float) or not 0 < value < 2**32 or value != int(value):
        raise _wrong(field, "must be a whole number from 1 to 4294967295")
    return int(value)


def _items(body: dict[str, Any], key: str) -> list[Any]:
    items = body.get(key, [])
    if not isinstance(items, list):
        raise _wrong(key, "must be a list")
    if len(items) > MAX_ITEMS:
        raise Problem(413, f"{key}: there are more than {MAX_ITEMS:,} entries; send them in parts")
    return items


def _unit(key: str) -> str:
    return {"time": "seconds", "x": "metres", "y": "metres"}.get(key, "degrees")


def _wrong(field: str, what: str, status: int = 422) -> Problem:
    return Problem(status, f"{field}: it {what}")
