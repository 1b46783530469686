"""The requests that an SMF would send for a plain session. Addresses are packed bytes."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import cache
from itertools import groupby

from anchor_core.pfcp import values
from anchor_core.pfcp.intake import pdn_type
from anchor_core.pfcp.numbers import INTERFACE_TYPES, SEND_END_MARKER, Action, Ie, Interface
from anchor_core.pfcp.wire import Ies, pack

_UPLINK, _DOWNLINK = 1, 2  # Each names both a PDR and its FAR.
_FORWARD = (Ie.APPLY_ACTION, bytes([Action.FORWARD, 0]))
pack_tunnel = struct.Struct("!I4s").pack  # From the gNB's TEID and its address.


def session_rules(ue: bytes, teid: int, n3: bytes, gnb_teid: int, gnb: bytes, dnn: str = "internet") -> Ies:
    instance = (Ie.NETWORK_INSTANCE, b"".join(bytes([len(label)]) + label for label in dnn.encode().split(b".")))
    uplink = [*_source(Interface.ACCESS), values.f_teid(teid, n3), instance, values.ue_address(ue, False)]
    downlink = [*_source(Interface.CORE), instance, values.ue_address(ue, True)]
    return [
        _pdr(_UPLINK, uplink, [(Ie.OUTER_HEADER_REMOVAL, b"\0")]),
        _pdr(_DOWNLINK, downlink, []),
        _far(_UPLINK, [*_destination(Interface.CORE), instance]),
        _far(_DOWNLINK, [*_destination(Interface.ACCESS), values.outer_header(gnb_teid, gnb)]),
    ]


def handover(gnb_teid: int, gnb: bytes) -> Ies:
    forwarding = [
        *_destination(Interface.ACCESS),
        values.outer_header(gnb_teid, gnb),
        (Ie.SMREQ_FLAGS, bytes([SEND_END_MARKER])),
    ]
    return [(Ie.UPDATE_FAR, pack([_far_id(_DOWNLINK), _FORWARD, (Ie.UPDATE_FORWARDING_PARAMETERS, pack(forwarding))]))]


def plain_session(ue: bytes, teid: int, n3: bytes, tunnel: bytes, dnn: str) -> bytes:
    """`session_rules` and the PDN type, packed."""
    return _session_pattern(len(ue), n3, dnn) % (values.octets(teid, 4), ue, ue, tunnel)


def plain_handover(tunnel: bytes) -> bytes:
    """`handover`, packed, without the cost of building it."""
    return _handover_pattern() % tunnel


@cache
def _session_pattern(address_octets: int, n3: bytes, dnn: str) -> bytes:
    def build(ue: bytes, teid: bytes, tunnel: bytes) -> bytes:
        rules = session_rules(ue, values.number(teid), n3, values.number(tunnel[:4]), tunnel[4:], dnn)
        return pack([pdn_type((ue,)), *rules])

    return _pattern(build, address_octets, 4, 8)


@cache
def _handover_pattern() -> bytes:
    return _pattern(lambda tunnel: pack(handover(values.number(tunnel[:4]), tunnel[4:])), 8)


def _pattern(build: Callable[..., bytes], *sizes: int) -> bytes:
    """What `build` makes, with `%b` wherever it puts an argument."""
    low, high = (build(*(bytes([octet]) * size for size in sizes)) for octet in (1, 2))
    runs = groupby(zip(low, high), key=lambda pair: pair[0] == pair[1])
    return b"".join(bytes(octet for octet, _ in run).replace(b"%", b"%%") if same else b"%b" for same, run in runs)


def _source(interface: int) -> Ies:
    return [(Ie.SOURCE_INTERFACE, bytes([interface])), (Ie.INTERFACE_TYPE, bytes([INTERFACE_TYPES[interface]]))]


def _destination(interface: int) -> Ies:
    return [(Ie.DESTINATION_INTERFACE, bytes([interface])), (Ie.INTERFACE_TYPE, bytes([INTERFACE_TYPES[interface]]))]


def _far_id(number: int) -> tuple[int, bytes]:
    return Ie.FAR_ID, values.octets(number, 4)


def _pdr(number: int, pdi: Ies, more: Ies) -> tuple[int, bytes]:
    head = [(Ie.PDR_ID, values.octets(number, 2)), (Ie.PRECEDENCE, values.octets(255, 4)), (Ie.PDI, pack(pdi))]
    return Ie.CREATE_PDR, pack([*head, *more, _far_id(number)])


def _far(number: int, forwarding: Ies) -> tuple[int, bytes]:
    return Ie.CREATE_FAR, pack([_far_id(number), _FORWARD, (Ie.FORWARDING_PARAMETERS, pack(forwarding))])
