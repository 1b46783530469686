"""The bodies of TS 29.522's TrafficInfluence API. What asks for something that we would not do is refused.

Every refusal is a 400 that names its field, as that API has no 422.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from anchor_core.control.influence import Subscription
from anchor_core.errors import InputError
from ryu_apps.notifications.notify_hosts import HostNotAllowed, NotifyHosts
from ryu_apps.rest import bodies
from ryu_apps.rest.problems import Problem

Json = dict[str, Any]
_URLLC = 1 << 2  # Feature 3 of TS 29.522 clause 5.4.4, which brings the acknowledgement.
_LABELS = ("afAppId", "afServiceId", "afTransId")
_UES = ("anyUeInd", "ipv4Addr", "ipv6Addr")
_CHANGES = ("EARLY", "LATE", "EARLY_LATE")
_STATUSES = ("SUCCESS", "TEMPORARY_CONGESTION", "RELOC_NO_ALLOWED", "OTHER")
# Each flag, with the values that describe what we do anyway.
_FLAGS = {
    "afAckInd": (True, False),
    "expectedMoves": (True, False),  # Our own addition.
    "addrPreserInd": (True, False),
    "appReloInd": (True,),
    **dict.fromkeys(("requestTestNotification", "tfcCorrInd", "simConnInd", "easRedisInd"), (False,)),
}
_FIELDS = (*_LABELS, *_UES, "subscribedEvents", "notificationDestination", "dnaiChgType", *_FLAGS, "suppFeat", "self")
_PATCHABLE = ("notificationDestination", *(flag for flag in _FLAGS if flag != "requestTestNotification"))


def subscription(body: Json, af: str, name: str, url: str, hosts: NotifyHosts) -> Subscription:
    """From a TrafficInfluSub."""
    _only(body, _FIELDS, required=("afAppId", "subscribedEvents", "notificationDestination"))
    for key in body.keys() & _LABELS:
        label(body[key], key)
    for key in body.keys() & _FLAGS.keys():
        if not any(body[key] is allowed for allowed in _FLAGS[key]):
            raise _wrong(key, f"must be {' or '.join(map(json.dumps, _FLAGS[key]))} here, or left out")
    events = body["subscribedEvents"]
    if not (isinstance(events, list) and events and all(event == "UP_PATH_CHANGE" for event in events)):
        raise _wrong("subscribedEvents", 'must be ["UP_PATH_CHANGE"]')
    change, acknowledges = body.get("dnaiChgType", "EARLY_LATE"), body.get("afAckInd", False)
    if change not in _CHANGES:
        raise _wrong("dnaiChgType", f"must be one of {', '.join(_CHANGES)}")
    if acknowledges and change == "LATE":
        raise _wrong("afAckInd", "needs dnaiChgType EARLY or EARLY_LATE: by a late notification the move is made")
    if not isinstance(body.get("self", ""), str):
        raise _wrong("self", "must be text, or left out")
    document = {**body, "subscribedEvents": events[:1], "dnaiChgType": change, "self": url, **_features(body)}
    address, destination = _address(body), _destination(body["notificationDestination"], hosts)
    early, late = change != "LATE", change != "EARLY"
    expects = body.get("expectedMoves", False)
    return Subscription(
        name, af, address, early, late, acknowledges, destination, url, json.dumps(document), "", expects
    )


def patched(document: str, patch: Json) -> Json:
    """With a TrafficInfluSubPatch applied, as RFC 7396 has it."""
    _only(patch, _PATCHABLE)
    return {key: value for key, value in {**json.loads(document), **patch}.items() if value is not None}


def is_approval(body: Json) -> bool:
    """From an AfAckInfo."""
    _only(body, ("ackResult", "afTransId", "gpsi"), required=("ackResult",))
    result = body["ackResult"]
    if not isinstance(result, dict):
        raise _wrong("ackResult", 'must be an object, such as {"afStatus": "SUCCESS"}')
    _only(result, ("afStatus", "upBuffInd"), required=("afStatus",), place="ackResult.")
    if result.get("upBuffInd", False) is not False:
        raise _wrong("ackResult.upBuffInd", "must be false here, or left out")
    if result["afStatus"] not in _STATUSES:
        raise _wrong("ackResult.afStatus", f"must be one of {', '.join(_STATUSES)}")
    return bool(result["afStatus"] == "SUCCESS")


def label(value: Any, field: str) -> str:
    try:
        return bodies.text(value, field)
    except Problem as problem:
        raise Problem(400, problem.detail) from None


def _address(body: Json) -> bytes | None:
    given = [key for key in _UES if key in body]
    if len(given) != 1:
        raise Problem(400, f"body: give exactly one of {', '.join(_UES)}")
    key, value = given[0], body[given[0]]
    if key == "anyUeInd":
        if value is not True:
            raise _wrong(key, "must be true; for one UE, give ipv4Addr or ipv6Addr in its place")
        return None
    try:
        return IPv4Address(label(value, key)).packed if key == "ipv4Addr" else IPv6Address(label(value, key)).packed[:8]
    except ValueError:
        raise _wrong(key, f"must be an IPv{key[3]} address") from None


def _destination(url: Any, hosts: NotifyHosts) -> str:
    try:
        hosts.target(url if isinstance(url, str) else "")
    except InputError as error:
        raise Problem(403 if isinstance(error, HostNotAllowed) else 400, f"notificationDestination: {error}") from None
    return str(url)


def _features(body: Json) -> Json:
    """The response names those that both sides have."""
    if "suppFeat" not in body:
        return {}
    if not (isinstance(offered := body["suppFeat"], str) and re.fullmatch(r"[0-9A-Fa-f]*", offered)):
        raise _wrong("suppFeat", "must be hexadecimal digits")
    return {"suppFeat": f"{int(offered[-1:] or '0', 16) & _URLLC:x}"}


def _only(fields: Json, allowed: Collection[str], required: Collection[str] = (), place: str = "") -> None:
    for key in fields:
        if key not in allowed:
            raise _wrong(place + key[: bodies.MAX_NAME], f"is not supported here; use {', '.join(allowed)}")
    for key in required:
        if key not in fields:
            raise _wrong(place + key, "is missing")


def _wrong(field: str, what: str) -> Problem:
    return bodies.wrong(field, what, 400)
