"""The requests that an SMF would send for a plain session. Addresses are packed bytes."""

from __future__ import annotations

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import INTERFACE_TYPES, SEND_END_MARKER, Action, Ie, Interface
from anchor_core.pfcp.wire import Ies, pack

_UPLINK, _DOWNLINK = 1, 2  # Each names both a PDR and its FAR.
_FORWARD = (Ie.APPLY_ACTION, bytes([Action.FORWARD, 0]))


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
