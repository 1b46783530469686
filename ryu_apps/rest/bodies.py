"""Request bodies, checked field by field. Every refusal names its field.

422 is for what the contract rules out, and 409 for what it allows but this network cannot take.
"""

from __future__ import annotations

import json
import re
import socket
from collections.abc import Collection
from typing import Any

import numpy as np
from webob import Request

from anchor_core.control.messages import RestSession
from anchor_core.mobility.predictors import PREDICTORS
from anchor_core.network.wiring import Wiring
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.strategies import STRATEGIES
from ryu_apps.rest.pacing import paced, pacing_hook
from ryu_apps.rest.problems import Problem

MAX_BODY = 32 << 20
MAX_NESTING = 8
MAX_ITEMS = 250_000
MAX_NAME = 256
SHORTEST_SLOT = 0.1
READ_AT_ONCE = 256 << 10  # Octets: a few milliseconds.
_NAME = re.compile(r"[^\x00-\x1f\x7f-\x9f\ud800-\udfff]+")
_SESSION_FIELDS = ("ip", "teid", "gnb_teid", "cell")
_LISTED_FIELDS = {*_SESSION_FIELDS, "ue"}
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def read_json(request: Request) -> dict[str, Any]:
    """Whatever its Content-Type, so that a plain `curl -d` works. The guard keeps other origins' forms out."""
    return parse_json(read(request))


def parse_json(data: bytes) -> dict[str, Any]:
    try:
        text = data.decode("utf-8-sig")
        _check_nesting(data)
        body = json.loads(text, object_hook=pacing_hook() if len(data) > READ_AT_ONCE else None)
    except ValueError as error:
        raise Problem(400, f"body: it is not JSON in UTF-8: {error}") from None
    if not isinstance(body, dict):
        raise wrong("body", "must be a JSON object")
    return body


def read(request: Request) -> bytes:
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


def session(wiring: Wiring, ue: str, fields: dict[str, Any], place: str = "") -> RestSession:
    if fields.keys() != _LISTED_FIELDS:
        only(fields, (*_SESSION_FIELDS, "ue"), place, required=_SESSION_FIELDS)
    if text(ue, f"{place}ue") != fields.get("ue", ue):
        text(fields["ue"], f"{place}ue")
        raise wrong(f"{place}ue", "must be the name in the path, or absent", 409)
    teid, gnb_teid = _teid(fields["teid"], f"{place}teid"), _teid(fields["gnb_teid"], f"{place}gnb_teid")
    address = _address(fields["ip"], f"{place}ip")
    cell = wiring.station.get(text(fields["cell"], f"{place}cell"))
    if cell is None or cell not in wiring.gnb_address:
        raise wrong(f"{place}cell", f"is {fields['cell']!r}, which is not a cell; see /v1/topology", 409)
    if not any(address) or (address[0] >> 4 == 0xE if len(address) == 4 else address[0] == 0xFF):  # Multicast.
        raise wrong(f"{place}ip", "must be the address of one host", 409)
    if address in wiring.hosts or address in (wiring.n3, wiring.n6):
        raise wrong(f"{place}ip", "is the address of a host in the inventory", 409)
    return RestSession(ue, address, teid, gnb_teid, cell)


def sessions(wiring: Wiring, body: dict[str, Any]) -> tuple[list[RestSession], list[str]]:
    only(body, ("ues", "delete"), required=() if "delete" in body else ("ues",))
    given = []
    for i, fields in enumerate(paced(listed(body, "ues"))):
        if type(fields) is not dict or "ue" not in fields:
            only(fields, (), f"ues[{i}].", required=("ue",))
        given.append(session(wiring, fields["ue"], fields, f"ues[{i}]."))
    return given, [text(name, f"delete[{i}]") for i, name in enumerate(paced(listed(body, "delete")))]


def settings(body: dict[str, Any], configured: PlanSettings) -> dict[str, Any]:
    """Stricter than the configuration file, where everything is text and may name code or a file to load."""
    for key, built_in in (("strategy", list(STRATEGIES)), ("predictor", PREDICTORS)):
        if key in body and body[key] not in (getattr(configured, key), *built_in):
            raise wrong(key, f"must be one of {', '.join(built_in)}; a plug-in is set in the configuration file")
    if body.get("model", configured.model) != configured.model:
        raise wrong("model", "names a file to load, so only the configuration file may set it", 403)
    parsed = configured.updated(body).to_mapping()
    for key, value in body.items():
        is_alpha = key == "weights" and type(value) in (int, float)
        if not is_alpha and (value != parsed[key] or isinstance(value, bool) != isinstance(parsed[key], bool)):
            raise wrong(key, f"has the wrong type; write {json.dumps(parsed[key])}")
    if "slot_seconds" in body and parsed["slot_seconds"] < SHORTEST_SLOT:
        raise wrong("slot_seconds", f"must be at least {SHORTEST_SLOT}")
    return body


def only(fields: Any, allowed: Collection[str], place: str = "", required: Collection[str] = ()) -> None:
    if not isinstance(fields, dict):
        raise wrong(place.rstrip("."), "must be an object")
    for key in required:
        if key not in fields:
            raise wrong(place + key, "is missing")
    for key in fields:
        if key not in allowed:
            raise wrong(place + key[:MAX_NAME], f"is not a field here; use {', '.join(allowed)}")


def text(value: Any, field: str) -> str:
    if not isinstance(value, str) or len(value) > MAX_NAME or not _NAME.fullmatch(value):
        raise wrong(field, f"must be text of 1 to {MAX_NAME} characters, with no control character")
    return value


def _address(value: Any, field: str) -> bytes:
    try:
        return socket.inet_pton(socket.AF_INET6 if ":" in value else socket.AF_INET, value)
    except (OSError, TypeError, ValueError):
        raise wrong(field, "must be an IPv4 or IPv6 address") from None


def _teid(value: Any, field: str) -> int:
    if type(value) not in (int, float) or not 0 < value < 2**32 or value != int(value):
        raise wrong(field, "must be a whole number from 1 to 4294967295")
    return int(value)


def listed(body: dict[str, Any], key: str) -> list[Any]:
    items = body.get(key, [])
    if not isinstance(items, list):
        raise wrong(key, "must be a list")
    if len(items) > MAX_ITEMS:
        raise Problem(413, f"{key}: there are more than {MAX_ITEMS:,} entries; send them in parts")
    return items


def wrong(field: str, what: str, status: int = 422) -> Problem:
    return Problem(status, f"{field}: it {what}")
