"""A session's rules as one merged list of IEs, which can be replayed to any UPF as an establishment."""

from __future__ import annotations

from typing import NamedTuple, Optional

from msgspec import Struct

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import SEND_END_MARKER, Action, Cause, Ie, Interface
from anchor_core.pfcp.wire import Ies, Refusal, find, find_all, pack, parse, replaced, require, without


class Kind(NamedTuple):
    create: int
    update: int
    remove: int
    id: int
    id_octets: int
    number: int  # As a Failed Rule ID names it.


PDR = Kind(Ie.CREATE_PDR, Ie.UPDATE_PDR, Ie.REMOVE_PDR, Ie.PDR_ID, 2, 0)
FAR = Kind(Ie.CREATE_FAR, Ie.UPDATE_FAR, Ie.REMOVE_FAR, Ie.FAR_ID, 4, 1)
QER = Kind(Ie.CREATE_QER, Ie.UPDATE_QER, Ie.REMOVE_QER, Ie.QER_ID, 4, 2)
URR = Kind(Ie.CREATE_URR, Ie.UPDATE_URR, Ie.REMOVE_URR, Ie.URR_ID, 4, 3)
BAR = Kind(Ie.CREATE_BAR, Ie.UPDATE_BAR, Ie.REMOVE_BAR, Ie.BAR_ID, 1, 4)
_KINDS = {ie: kind for kind in (PDR, FAR, QER, URR, BAR) for ie in kind[:3]}
_ONE_SHOT = frozenset({Ie.SMREQ_FLAGS, Ie.QUERY_URR, Ie.QUERY_URR_REFERENCE, Ie.SEREQ_FLAGS})
_NESTED = {
    Ie.UPDATE_FORWARDING_PARAMETERS: Ie.FORWARDING_PARAMETERS,
    Ie.UPDATE_DUPLICATING_PARAMETERS: Ie.DUPLICATING_PARAMETERS,
}


class SessionSummary(Struct, frozen=True, array_like=True, gc=False):
    """What steering needs to know of a session. msgspec evaluates these types, on Ryu's Python 3.9 too."""

    teids: tuple[int, ...]
    uplink_teids: tuple[int, ...]  # Those that gNBs send to.
    addresses: tuple[bytes, ...]
    gnb: Optional[bytes]  # noqa: UP045  # Absent while the UE is idle.
    buffering: bool
    pages: bool


def rule_id(kind: Kind, fields: Ies) -> bytes:
    return require(fields, kind.id, kind.id_octets)[: kind.id_octets]


def failed_rule(kind: Kind, name: bytes, reason: str) -> Refusal:
    ies = [(Ie.FAILED_RULE_ID, bytes([kind.number]) + name)]
    return Refusal(Cause.RULE_FAILURE, f"rule {values.number(name)}: {reason}", ies=ies)


def by_id(rules: Ies, kind: Kind) -> dict[bytes, Ies]:
    return {rule_id(kind, fields): fields for fields in map(parse, find_all(rules, kind.create))}


def merge(rules: Ies, changes: Ies) -> Ies:
    """`rules` after a modification. Removals apply first, then creations, then updates. One-shot IEs are dropped."""
    touched = {_KINDS[ie] for ie, _ in changes if ie in _KINDS}
    others = [ie for ie in changes if ie[0] not in _KINDS and ie[0] not in _ONE_SHOT]
    merged = replaced(without(rules, *(kind.create for kind in touched)), others)
    for kind in touched:
        known = by_id(rules, kind)
        for fields in map(parse, find_all(changes, kind.remove)):
            if known.pop(rule_id(kind, fields), None) is None:
                raise failed_rule(kind, rule_id(kind, fields), "there is no such rule to remove")
        for fields in map(parse, find_all(changes, kind.create)):
            known[rule_id(kind, fields)] = fields  # free5GC creates a rule again to replace it.
        for fields in map(parse, find_all(changes, kind.update)):
            name = rule_id(kind, fields)
            if name not in known:
                raise failed_rule(kind, name, "there is no such rule to update")
            known[name] = _updated(known[name], fields)
        merged += [(kind.create, pack(fields)) for fields in known.values()]
    return sorted(merged, key=lambda ie: ie[0])


def _updated(fields: Ies, changes: Ies) -> Ies:
    lasting = []
    for ie, value in changes:
        if ie in _NESTED:
            ie = _NESTED[ie]
            value = pack(replaced(parse(find(fields, ie) or b""), without(parse(value), Ie.SMREQ_FLAGS)))
        if ie not in _ONE_SHOT:
            lasting.append((ie, value))
    return replaced(fields, lasting)


def summarise(rules: Ies, known_addresses: tuple[bytes, ...] = ()) -> SessionSummary:
    """OAI removes every PDR of an idle UE, which keeps its `known_addresses` all the same."""
    fars = by_id(rules, FAR)
    teids: dict[int, bool] = {}
    addresses: dict[bytes, None] = {}
    gnb, actions = None, 0
    for name, pdr in by_id(rules, PDR).items():
        pdi = parse(require(pdr, Ie.PDI))
        source = require(pdi, Ie.SOURCE_INTERFACE)[0] & 15
        for ie, value in pdi:
            if ie == Ie.F_TEID:
                teid = values.read_f_teid(value).teid or 0
                teids[teid] = teids.get(teid, False) or source == Interface.ACCESS
            elif ie == Ie.UE_IP_ADDRESS:
                addresses.update(dict.fromkeys(values.read_ue_addresses(value)))
        far_id = find(pdr, Ie.FAR_ID)
        if far_id is not None and far_id not in fars:
            raise failed_rule(PDR, name, "its FAR does not exist")
        if far_id is not None and source == Interface.CORE:
            actions |= values.flags(fars[far_id], Ie.APPLY_ACTION)
            gnb = gnb or _gnb_of(fars[far_id])
    uplink = tuple(teid for teid, from_gnb in teids.items() if from_gnb)
    buffering, pages = bool(actions & Action.BUFFER), bool(actions & Action.NOTIFY)
    return SessionSummary(tuple(teids), uplink, tuple(addresses) or known_addresses, gnb, buffering, pages)


def _gnb_of(far: Ies) -> bytes | None:
    forwarding = parse(find(far, Ie.FORWARDING_PARAMETERS) or b"")
    header = find(forwarding, Ie.OUTER_HEADER_CREATION)
    if header is None or not values.flags(far, Ie.APPLY_ACTION) & Action.FORWARD:
        return None
    tunnel = values.read_outer_header(header)
    to_gnb = values.flags(forwarding, Ie.DESTINATION_INTERFACE) & 15 == Interface.ACCESS
    return tunnel[1] if tunnel and to_gnb else None


def without_end_marker(
    changes: Ies, nesting: tuple[int, ...] = (Ie.UPDATE_FAR, Ie.UPDATE_FORWARDING_PARAMETERS)
) -> Ies:
    """The same change for a copy that does not own the downlink.

    A group is opened only where it belongs. Anywhere else nothing has checked it, and it passes as an unknown IE.
    """
    quiet = []
    for ie, value in changes:
        if ie in nesting[:1]:
            value = pack(without_end_marker(parse(value), nesting[1:]))
        elif ie == Ie.SMREQ_FLAGS and value and value[0] & SEND_END_MARKER:
            value = bytes([value[0] & ~SEND_END_MARKER]) + value[1:]
            if not any(value):
                continue
        quiet.append((ie, value))
    return quiet


def for_standby(ies: Ies) -> Ies:
    """The same rules or change for the core's standby copy, which must not page or time the UE out."""
    return [
        (ie, _without_paging(value) if ie in (Ie.CREATE_FAR, Ie.UPDATE_FAR) else value)
        for ie, value in without(ies, Ie.INACTIVITY_TIMER)
    ]


def _without_paging(far: bytes) -> bytes:
    return pack(
        (ie, bytes([value[0] & ~Action.NOTIFY]) + value[1:] if ie == Ie.APPLY_ACTION and value else value)
        for ie, value in parse(far)
    )


def role_change(rules: Ies, serving: bool) -> Ies:
    """What turns a standby copy into a serving one, or back. Empty for most sessions."""
    changes: Ies = []
    for name, far in by_id(rules, FAR).items():
        if values.flags(far, Ie.APPLY_ACTION) & Action.NOTIFY:
            changes.append((Ie.UPDATE_FAR, pack([(Ie.FAR_ID, name), (Ie.APPLY_ACTION, require(far, Ie.APPLY_ACTION))])))
    timer = find(rules, Ie.INACTIVITY_TIMER)
    if serving:
        return changes + ([(Ie.INACTIVITY_TIMER, timer)] if timer else [])
    queries = [(Ie.QUERY_URR, pack([(Ie.URR_ID, name)])) for name in by_id(rules, URR)]
    return for_standby(changes) + queries + ([(Ie.INACTIVITY_TIMER, bytes(4))] if timer else [])
