"""The bodies of TS 29.522's TrafficInfluence API. One that asks for what we would not do is refused."""

from __future__ import annotations

import json
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, Any, Literal

import msgspec

from anchor_core.control.influence import Subscription
from anchor_core.errors import InputError
from ryu_apps.notifications.notify_hosts import HostNotAllowed, NotifyHosts
from ryu_apps.rest.bodies import A_NAME, MAX_NAME, Name, converted, wrong
from ryu_apps.rest.problems import Problem

Json = dict[str, Any]
_URLLC = 1 << 2  # Feature 3 of TS 29.522 clause 5.4.4, which brings the acknowledgement.
_UES = ("anyUeInd", "ipv4Addr", "ipv6Addr")


class _Flags(msgspec.Struct, forbid_unknown_fields=True, rename="camel"):
    """msgspec has no literal booleans, so `_FIXED` has the flags of which only one value describes what we do."""

    af_ack_ind: bool = False
    expected_moves: bool = False  # Our own addition.
    addr_preser_ind: bool = True
    app_relo_ind: bool = True
    tfc_corr_ind: bool = False
    sim_conn_ind: bool = False
    eas_redis_ind: bool = False


class _Subscription(_Flags, kw_only=True):
    af_app_id: Name
    subscribed_events: Annotated[list[Literal["UP_PATH_CHANGE"]], msgspec.Meta(min_length=1)]
    notification_destination: str
    af_service_id: Name = ""
    af_trans_id: Name = ""
    any_ue_ind: bool = True
    ipv4_addr: Name = ""
    ipv6_addr: Name = ""
    dnai_chg_type: Literal["EARLY", "LATE", "EARLY_LATE"] = "EARLY_LATE"
    request_test_notification: bool = False
    supp_feat: Annotated[str, msgspec.Meta(pattern=r"\A[0-9A-Fa-f]*\Z")] = ""
    self: str = ""


class _Result(msgspec.Struct, forbid_unknown_fields=True, rename="camel"):
    af_status: Literal["SUCCESS", "TEMPORARY_CONGESTION", "RELOC_NO_ALLOWED", "OTHER"]
    up_buff_ind: bool = False


class _Acknowledgement(msgspec.Struct, forbid_unknown_fields=True, rename="camel"):
    ack_result: _Result
    af_trans_id: Any = None
    gpsi: Any = None


_FIXED = {
    **dict.fromkeys(("anyUeInd", "appReloInd"), True),
    **dict.fromkeys(("requestTestNotification", "tfcCorrInd", "simConnInd", "easRedisInd"), False),
}
_WANTED = {
    **dict.fromkeys(("afAppId", "afServiceId", "afTransId"), A_NAME),
    **{f"ipv{version}Addr": f"must be an IPv{version} address" for version in (4, 6)},
    "subscribedEvents": 'must be ["UP_PATH_CHANGE"]',
    "notificationDestination": "must be an http or https URL",
    "dnaiChgType": "must be one of EARLY, LATE, EARLY_LATE",
    **dict.fromkeys(("afAckInd", "expectedMoves", "addrPreserInd"), "must be true or false"),
    **{key: f"must be {json.dumps(value)} here, or left out" for key, value in _FIXED.items()},
    "suppFeat": "must be hexadecimal digits",
    "self": "must be text, or left out",
}
_WANTED_IN_AN_ACK = {
    "ackResult": 'must be an object, such as {"afStatus": "SUCCESS"}',
    "afStatus": "must be one of SUCCESS, TEMPORARY_CONGESTION, RELOC_NO_ALLOWED, OTHER",
    "upBuffInd": "must be false here, or left out",
}
_PATCHABLE = ("notificationDestination", *_Flags.__struct_encode_fields__)


def subscription(body: Json, af: str, name: str, url: str, hosts: NotifyHosts) -> Subscription:
    """Reads a TrafficInfluSub."""
    given = converted(body, _Subscription, _WANTED)
    if key := next((key for key, value in _FIXED.items() if body.get(key, value) != value), None):
        raise wrong(key, _WANTED[key])
    change = given.dnai_chg_type
    if given.af_ack_ind and change == "LATE":
        raise wrong("afAckInd", "needs dnaiChgType EARLY or EARLY_LATE: by a late notification the move is made")
    document = {**body, "subscribedEvents": given.subscribed_events[:1], "dnaiChgType": change, "self": url}
    if "suppFeat" in body:  # The response names the features that both sides have.
        document["suppFeat"] = f"{int(given.supp_feat[-1:] or '0', 16) & _URLLC:x}"
    address, destination = _address(body), _destination(given.notification_destination, hosts)
    hears = change != "LATE", change != "EARLY", given.af_ack_ind
    return Subscription(name, af, address, *hears, destination, url, json.dumps(document), expects=given.expected_moves)


def patched(document: str, patch: Json) -> Json:
    """With a TrafficInfluSubPatch applied, as RFC 7396 has it."""
    if key := next((key for key in patch if key not in _PATCHABLE), None):
        raise wrong(key[:MAX_NAME], f"is not supported here; use {', '.join(_PATCHABLE)}")
    return {key: value for key, value in {**json.loads(document), **patch}.items() if value is not None}


def is_approval(body: Json) -> bool:
    """Reads an AfAckInfo."""
    result = converted(body, _Acknowledgement, _WANTED_IN_AN_ACK).ack_result
    if result.up_buff_ind:
        raise wrong("ackResult.upBuffInd", _WANTED_IN_AN_ACK["upBuffInd"])
    return result.af_status == "SUCCESS"


def _address(body: Json) -> bytes | None:
    given = [key for key in _UES if key in body]
    if len(given) != 1:
        raise Problem(400, f"body: give exactly one of {', '.join(_UES)}")
    key, value = given[0], body[given[0]]
    if key == "anyUeInd":
        return None
    try:
        return IPv4Address(value).packed if key == "ipv4Addr" else IPv6Address(value).packed[:8]
    except ValueError:
        raise wrong(key, _WANTED[key]) from None


def _destination(url: str, hosts: NotifyHosts) -> str:
    try:
        hosts.target(url)
    except InputError as error:
        raise Problem(403 if isinstance(error, HostNotAllowed) else 400, f"notificationDestination: {error}") from None
    return url
