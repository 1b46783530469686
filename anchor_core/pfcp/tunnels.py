"""A session's GTP-U tunnels, and what each is for."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Action, Ie, Interface
from anchor_core.pfcp.wire import Ies, find, parse


class Role(Enum):
    UPLINK = "uplink"  # From a gNB to the data network.
    DOWNLINK = "downlink"  # From the data network to a gNB.
    INDIRECT_FORWARDING = "indirect forwarding"  # From the old gNB to the new one, during an N2 handover.
    N4_U = "N4-u"  # From or to the SMF, as for router advertisements.


class Tunnel(NamedTuple):
    """What one PDR and its FAR do with tunnels. At least one of the two ends is there."""

    role: Role
    teid: int | None  # Ours, which packets arrive with.
    from_gnb: bool
    far_end: tuple[int, bytes] | None  # The TEID and address that they are sent on to.


def destination_of(far: Ies) -> int | None:
    """The Destination Interface of a FAR, or of an update that names one."""
    forwarding = find(far, Ie.FORWARDING_PARAMETERS) or find(far, Ie.UPDATE_FORWARDING_PARAMETERS)
    interface = find(parse(forwarding or b""), Ie.DESTINATION_INTERFACE)
    return interface[0] & 15 if interface else None


def role_of(source: int, destination: int | None) -> Role:
    if Interface.CP_FUNCTION in (source, destination):
        return Role.N4_U
    if source != Interface.ACCESS:
        return Role.DOWNLINK
    return Role.INDIRECT_FORWARDING if destination == Interface.ACCESS else Role.UPLINK


def tunnel_of(source: int, pdi: Ies, far: Ies) -> Tunnel | None:
    forwarding, f_teid = parse(find(far, Ie.FORWARDING_PARAMETERS) or b""), find(pdi, Ie.F_TEID)
    header = find(forwarding, Ie.OUTER_HEADER_CREATION)
    forwards = header is not None and values.flags(far, Ie.APPLY_ACTION) & Action.FORWARD
    if f_teid is None and not forwards:
        return None
    destination = values.flags(forwarding, Ie.DESTINATION_INTERFACE) & 15 if forwarding else None
    return Tunnel(
        role_of(source, destination),
        None if f_teid is None else values.read_f_teid(f_teid).teid or 0,
        source == Interface.ACCESS,
        values.read_outer_header(header) if forwards and header is not None else None,
    )
