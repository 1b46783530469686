"""Request bodies, checked field by field. Every refusal names its field.

422 is for what the contract rules out, and 409 for what it allows but this network cannot take.
"""

from __future__ import annotations

import json
import socket
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, TypeVar

import msgspec

from anchor_core.control.messages import RestSession
from anchor_core.mobility.predictors import PREDICTORS
from anchor_core.network.wiring import Wiring
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.strategies import STRATEGIES
from anchor_core.text.shapes import mismatch
from ryu_apps.rest.pacing import PIECE, pieces
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.reading import MAX_ITEMS

MAX_NAME = 256
SHORTEST_SLOT = 0.1
Name = Annotated[str, msgspec.Meta(max_length=MAX_NAME, pattern=r"\A[^\x00-\x1f\x7f-\x9f\ud800-\udfff]+\Z")]
_Teid = Annotated[float, msgspec.Meta(gt=0, lt=2**32, multiple_of=1)]  # To JSON Schema, 7.0 is a whole number too.
A_NAME = f"must be text of 1 to {MAX_NAME} characters, with no control character"
_Shape = TypeVar("_Shape")
_WANTED = {
    "ip": "must be an IPv4 or IPv6 address",
    **dict.fromkeys(("teid", "gnb_teid"), "must be a whole number from 1 to 4294967295"),
    **dict.fromkeys(("cell", "ue"), A_NAME),
}


class _Session(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    ip: str
    teid: _Teid
    gnb_teid: _Teid
    cell: Name
    ue: Name


def session(wiring: Wiring, body: dict[str, Any], ue: str) -> RestSession:
    """The session of the UE that the path names."""
    given = converted({"ue": text(ue, "ue"), **body}, _Session, _WANTED)
    if given.ue != ue:
        raise wrong("ue", "must be the name in the path, or absent", 409)
    return _checked(wiring, given, "")


def sessions(wiring: Wiring, body: dict[str, Any]) -> tuple[list[RestSession], list[str]]:
    """The sessions to create or change, and the UEs to delete."""
    only(body, ("ues", "delete"), required=() if "delete" in body else ("ues",))
    given = [_checked(wiring, one, f"ues[{i}].") for i, one in enumerate(listed(body, "ues", _Session, _WANTED))]
    return given, names(body, "delete")


def _checked(wiring: Wiring, given: _Session, place: str) -> RestSession:
    address, cell = _address(given.ip, place), wiring.station.get(given.cell)
    if cell is None or cell not in wiring.gnb_address:
        raise wrong(f"{place}cell", f"is {given.cell!r}, which is not a cell; see /v1/topology", 409)
    if not any(address) or (address[0] >> 4 == 0xE if len(address) == 4 else address[0] == 0xFF):  # Multicast.
        raise wrong(f"{place}ip", "must be the address of one host", 409)
    if address in wiring.hosts or address in (wiring.n3, wiring.n6):
        raise wrong(f"{place}ip", "is the address of a host in the inventory", 409)
    return RestSession(given.ue, address, int(given.teid), int(given.gnb_teid), cell)


def converted(value: Any, shape: type[_Shape], wanted: Mapping[str, str], place: str = "", first: int = 0) -> _Shape:
    """`wanted` says, for each key at any depth, what its value must be. A list may be a piece, from `first`."""
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        found = mismatch(error)
    except UnicodeError:  # Half of a surrogate pair, where msgspec needs real text: in a key, or for a number.
        raise wrong(place or "body", "holds half of a surrogate pair, which is not text") from None
    steps = [*found.path, *filter(None, (found.missing, found.unknown and found.unknown[:MAX_NAME]))]
    path = "".join(
        f".{step}" if isinstance(step, str) else f"[{step + first * (not i)}]" for i, step in enumerate(steps)
    )
    field, keys = (place + path).lstrip(".") or "body", [step for step in (place, *steps) if isinstance(step, str)]
    if found.unknown is not None:
        raise wrong(field, f"is not a field here; the fields are {', '.join(wanted)}")
    raise wrong(field, "is missing" if found.missing else wanted.get(keys[-1], "must be an object"))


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


def only(body: dict[str, Any], allowed: Collection[str], required: Collection[str] = ()) -> None:
    if missing := [key for key in required if key not in body]:
        raise wrong(missing[0], "is missing")
    if unknown := [key for key in body if key not in allowed]:
        raise wrong(unknown[0][:MAX_NAME], f"is not a field here; use {', '.join(allowed)}")


def text(value: Any, field: str) -> str:
    return converted(value, Name, {field: A_NAME}, field)


def names(body: dict[str, Any], key: str) -> list[str]:
    return list(listed(body, key, Name, {key: A_NAME}))


def _address(value: str, place: str) -> bytes:
    try:
        return socket.inet_pton(socket.AF_INET6 if ":" in value else socket.AF_INET, value)
    except (OSError, ValueError):
        raise wrong(f"{place}ip", _WANTED["ip"]) from None


def listed(body: dict[str, Any], key: str, shape: type[_Shape], wanted: Mapping[str, str]) -> Iterator[_Shape]:
    """The entries of a list, each as a `shape`. A long list is converted in pieces."""
    items = body.get(key, [])
    if not isinstance(items, list):
        raise wrong(key, "must be a list")
    if len(items) > MAX_ITEMS:
        raise Problem(413, f"{key}: there are more than {MAX_ITEMS:,} entries; send them in parts")
    for number, piece in enumerate(pieces(items)):
        yield from converted(piece, list[shape], wanted, key, number * PIECE)  # type: ignore[valid-type]


def wrong(field: str, what: str, status: int = 422) -> Problem:
    return Problem(status, f"{field}: it {what}")
