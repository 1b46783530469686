"""A session's rules as one merged list of IEs, which can be replayed to any UPF as an establishment."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple, Optional

from msgspec import Struct

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import SEND_END_MARKER, Action, Cause, Ie, Interface
from anchor_core.pfcp.tunnels import Role, Tunnel, tunnel_of
from anchor_core.pfcp.wire import Ies, Refusal, find, find_all, pack, parse, replaced, require, without


class Kind(NamedTuple):
    """A kind of rule, by the types of its IEs."""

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
KINDS = {ie: kind for kind in (PDR, FAR, QER, URR, BAR) for ie in kind[:3]}
_ONE_SHOT = frozenset({Ie.SMREQ_FLAGS, Ie.QUERY_URR, Ie.QUERY_URR_REFERENCE, Ie.SEREQ_FLAGS})
_PREDEFINED = (Ie.ACTIVATE_PREDEFINED_RULES, Ie.DEACTIVATE_PREDEFINED_RULES)
_NESTED = {
    Ie.UPDATE_FORWARDING_PARAMETERS: Ie.FORWARDING_PARAMETERS,
    Ie.UPDATE_DUPLICATING_PARAMETERS: Ie.DUPLICATING_PARAMETERS,
}


class SessionSummary(Struct, frozen=True, array_like=True, gc=False):
    """What the controller needs to know of a session's rules, so that it seldom has to parse them.

    msgspec evaluates these types, on Ryu's Python 3.9 too.
    """

    teids: tuple[int, ...]  # Ours, of tunnels of every role.
    uplink_teids: tuple[int, ...]  # gNBs send to these: the uplink's, and any for indirect forwarding.
    addresses: tuple[bytes, ...]
    gnb: Optional[bytes]  # noqa: UP045  # With `gnb_teid`, the downlink's far end. None while the UE is idle.
    buffering: bool = False
    pages: bool = False
    gnb_teid: int = 0
    times_out: bool = False  # It has an inactivity timer.

    @property
    def reserve_differs(self) -> bool:
        """Whether a reserve copy needs other rules than a serving one."""
        return self.pages or self.times_out


def rule_id(kind: Kind, fields: Ies) -> bytes:
    return require(fields, kind.id, kind.id_octets)[: kind.id_octets]


def failed_rule(kind: Kind, name: bytes, reason: str) -> Refusal:
    ies = [(Ie.FAILED_RULE_ID, bytes([kind.number]) + name)]
    return Refusal(Cause.RULE_FAILURE, f"rule {values.number(name)}: {reason}", ies=ies)


def by_id(rules: Ies, kind: Kind) -> dict[bytes, Ies]:
    return {rule_id(kind, fields := parse(group)): fields for ie, group in rules if ie == kind.create}


def merge(rules: Ies, changes: Ies) -> Ies:
    """`rules` after a modification. Removals apply first, then creations, then updates. One-shot IEs are dropped."""
    if not rules and all(ie == KINDS[ie].create for ie, _ in changes if ie in KINDS):
        return _created(changes)
    groups: defaultdict[int, list[bytes]] = defaultdict(list)
    for ie, value in changes:
        groups[ie].append(value)
    touched = {KINDS[ie] for ie in groups if ie in KINDS}
    others = [ie for ie in changes if ie[0] not in KINDS and ie[0] not in _ONE_SHOT]
    merged = replaced(without(rules, *(kind.create for kind in touched)), others)
    for kind in touched:
        known = {rule_id(kind, parse(group)): group for group in find_all(rules, kind.create)}
        for group in groups[kind.remove]:
            known.pop(rule_id(kind, parse(group)), None)
        for group in groups[kind.create]:
            known[rule_id(kind, parse(group))] = group  # free5GC creates a rule again to replace it.
        for fields in map(parse, groups[kind.update]):
            name = rule_id(kind, fields)
            if name not in known:
                raise failed_rule(kind, name, "there is no such rule to update")
            known[name] = pack(_updated(parse(known[name]), fields))
        merged += [(kind.create, group) for group in known.values()]
    return sorted(merged, key=itemgetter(0))


def _created(changes: Ies) -> Ies:
    """`merge` for an establishment, which has nothing to remove or update."""
    found: dict[object, tuple[int, bytes]] = {}
    for place, (ie, value) in enumerate(changes):
        if ie not in _ONE_SHOT:
            found[(ie, rule_id(KINDS[ie], parse(value))) if ie in KINDS else place] = ie, value
    return sorted(found.values(), key=itemgetter(0))


def _updated(fields: Ies, changes: Ies) -> Ies:
    lasting = []
    for ie, value in changes:
        if ie in _NESTED:
            ie = _NESTED[ie]
            value = pack(replaced(parse(find(fields, ie) or b""), without(parse(value), Ie.SMREQ_FLAGS)))
        if ie not in _ONE_SHOT and ie not in _PREDEFINED:
            lasting.append((ie, value))
    # Predefined rules are switched on and off one by one, where any other IE replaces all of its kind (7.5.4.2).
    on, off = (find_all(changes, ie) for ie in _PREDEFINED)
    active = dict.fromkeys(find_all(fields, Ie.ACTIVATE_PREDEFINED_RULES) + on)
    kept = [(Ie.ACTIVATE_PREDEFINED_RULES, name) for name in active if name in on or name not in off]
    return replaced(without(fields, *_PREDEFINED), lasting) + kept


def summarise(rules: Ies, known_addresses: tuple[bytes, ...] = ()) -> SessionSummary:
    """OAI's SMF removes every PDR of an idle UE, which keeps its `known_addresses` all the same."""
    teids: dict[int, bool] = {}
    addresses: dict[bytes, None] = {}
    far_end, actions = None, 0
    for source, pdi, far in _detections(rules):
        for value in find_all(pdi, Ie.UE_IP_ADDRESS):
            addresses.update(dict.fromkeys(values.read_ue_addresses(value)))
        if source == Interface.CORE:
            actions |= values.flags(far, Ie.APPLY_ACTION)
        if tunnel := tunnel_of(source, pdi, far):
            if tunnel.teid is not None:
                teids[tunnel.teid] = teids.get(tunnel.teid, False) or tunnel.from_gnb
            far_end = far_end or (tunnel.far_end if tunnel.role is Role.DOWNLINK else None)
    return SessionSummary(
        tuple(teids),
        tuple(teid for teid, from_gnb in teids.items() if from_gnb),
        tuple(addresses) or known_addresses,
        far_end[1] if far_end else None,
        bool(actions & Action.BUFFER),
        bool(actions & Action.NOTIFY),
        far_end[0] if far_end else 0,
        find(rules, Ie.INACTIVITY_TIMER) is not None,
    )


def tunnels_of(rules: Ies) -> list[Tunnel]:
    return [tunnel for detection in _detections(rules) if (tunnel := tunnel_of(*detection))]


def network_instances(rules: Ies, key: int | bytes) -> set[bytes]:
    """The network instances that the PDRs with this TEID or address name."""
    found: set[bytes] = set()
    for _, pdi, _ in _detections(rules):
        keys: list[object] = [values.read_f_teid(value).teid for value in find_all(pdi, Ie.F_TEID)]
        keys += [address for value in find_all(pdi, Ie.UE_IP_ADDRESS) for address in values.read_ue_addresses(value)]
        found.update(find_all(pdi, Ie.NETWORK_INSTANCE) if key in keys else ())
    return found


def downlink_pdr(rules: Ies) -> bytes | None:
    """The id of a PDR whose packets are buffered and reported."""
    fars = by_id(rules, FAR)
    for name, pdr in by_id(rules, PDR).items():
        if values.flags(fars.get(find(pdr, Ie.FAR_ID) or b"", []), Ie.APPLY_ACTION) & Action.NOTIFY:
            return name
    return None


def _detections(rules: Ies) -> Iterator[tuple[int, Ies, Ies]]:
    """For each PDR, its source interface, its PDI and its FAR, which is empty if it has none."""
    fars = by_id(rules, FAR)
    for name, pdr in by_id(rules, PDR).items():
        pdi, far_id = parse(require(pdr, Ie.PDI)), find(pdr, Ie.FAR_ID)
        if far_id is not None and far_id not in fars:
            raise failed_rule(PDR, name, "its FAR does not exist")
        yield require(pdi, Ie.SOURCE_INTERFACE)[0] & 15, pdi, [] if far_id is None else fars[far_id]


def without_end_marker(
    changes: Ies, nesting: tuple[int, ...] = (Ie.UPDATE_FAR, Ie.UPDATE_FORWARDING_PARAMETERS)
) -> Ies:
    """The same change for a copy that does not serve the session.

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


def for_reserve(ies: Ies) -> Ies:
    """The same rules or change for the core's reserve copy, which must not page or time the UE out."""
    return [
        (ie, _without_paging(value) if ie in (Ie.CREATE_FAR, Ie.UPDATE_FAR) else value)
        for ie, value in without(ies, Ie.INACTIVITY_TIMER)
    ]


def _without_paging(far: bytes) -> bytes:
    return pack(
        (ie, bytes([value[0] & ~Action.NOTIFY]) + value[1:] if ie == Ie.APPLY_ACTION and value else value)
        for ie, value in parse(far)
    )


def restated_fars(rules: Ies) -> Ies:
    """A modification that sets every FAR to what it is already, unless someone else has changed it."""
    renamed = {Ie.FORWARDING_PARAMETERS: Ie.UPDATE_FORWARDING_PARAMETERS}
    kept = (Ie.FAR_ID, Ie.APPLY_ACTION, Ie.FORWARDING_PARAMETERS)
    fars = by_id(rules, FAR).values()
    return [(Ie.UPDATE_FAR, pack((renamed.get(ie, ie), value) for ie, value in far if ie in kept)) for far in fars]


def role_change(rules: Ies, serving: bool) -> Ies:
    """What turns a reserve copy into a serving one, or back. Empty for most sessions."""
    changes: Ies = []
    for name, far in by_id(rules, FAR).items():
        if values.flags(far, Ie.APPLY_ACTION) & Action.NOTIFY:
            changes.append((Ie.UPDATE_FAR, pack([(Ie.FAR_ID, name), (Ie.APPLY_ACTION, require(far, Ie.APPLY_ACTION))])))
    timer = find(rules, Ie.INACTIVITY_TIMER)
    if serving:
        return changes + ([(Ie.INACTIVITY_TIMER, timer)] if timer else [])
    return for_reserve(changes) + ([(Ie.INACTIVITY_TIMER, bytes(4))] if timer else [])
