"""One PFCP session at a UPF: its rules, and what they say about a packet."""

from __future__ import annotations

from typing import NamedTuple

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import SEND_END_MARKER, Ie, Interface, InterfaceType
from anchor_core.pfcp.wire import Ies, Refusal, find, find_all, pack, parse, replaced, require, without
from anchor_lab.upf.habits import Habits
from anchor_lab.upf.usage import Meter

Tunnel = tuple[int, bytes]  # A TEID and a packed IPv4 address.

_ID_OF = {
    Ie.CREATE_PDR: Ie.PDR_ID,
    Ie.CREATE_FAR: Ie.FAR_ID,
    Ie.CREATE_URR: Ie.URR_ID,
    Ie.CREATE_QER: Ie.QER_ID,
    Ie.CREATE_BAR: Ie.BAR_ID,
}
_UPDATES = dict(zip((Ie.UPDATE_PDR, Ie.UPDATE_FAR, Ie.UPDATE_URR, Ie.UPDATE_QER, Ie.UPDATE_BAR), _ID_OF))
_REMOVALS = dict(zip((Ie.REMOVE_PDR, Ie.REMOVE_FAR, Ie.REMOVE_URR, Ie.REMOVE_QER, Ie.REMOVE_BAR), _ID_OF))


class Unparsable(Exception):
    """The UPF's decoder gives up on such a message, so it gets no answer at all."""


class Detection(NamedTuple):
    """A PDR joined with its FAR and QER."""

    precedence: int
    pdr_id: bytes
    teid: int | None  # None for packets from N6.
    match_qfi: int
    action: int
    tunnel: Tunnel | None
    to_n6: bool
    checks_source: bool  # It drops a packet that does not come from the UE's address.
    mark_qfi: int
    urrs: tuple[bytes, ...]


class Session:
    """Rules stay packed, by their Create IE's type and their id, until a packet needs them."""

    __slots__ = (
        "_detections",
        "_habits",
        "addresses",
        "buffered",
        "cp_seid",
        "meters",
        "paged",
        "peer",
        "rules",
        "seid",
        "teids",
        "typed",
    )

    def __init__(self, seid: int, cp_seid: int, peer: tuple[str, int], habits: Habits) -> None:
        self.seid, self.cp_seid, self.peer, self._habits = seid, cp_seid, peer, habits
        self.rules: dict[bytes, bytes] = {}
        self.teids: tuple[int, ...] = ()
        self.addresses: tuple[bytes, ...] = ()
        self.typed = False  # Without a PDN type Open5GS accepts the session, and gives it no address.
        self.buffered: tuple[bytes, ...] = ()
        self.paged = False
        self.meters: dict[bytes, Meter] = {}  # By URR ID.
        self._detections: list[Detection] | None = None

    def apply(self, ies: Ies) -> list[Tunnel]:
        """Create, update and remove rules. Returns the tunnels that are owed an end marker."""
        ended: list[Tunnel] = []
        self._detections = None
        for kind, value in ies:
            if kind in _REMOVALS and self._habits.forgives_removals:
                self.rules.pop(_key(_REMOVALS[kind], parse(value)), None)
            elif kind in _REMOVALS:
                del self.rules[self._known(_REMOVALS[kind], parse(value))]
        for kind, value in ies:
            if kind in _ID_OF:
                self.rules[_key(kind, _checked(parse(value), self._habits))] = value
        for kind, value in ies:
            if kind in _UPDATES:
                changes = _checked(parse(value), self._habits)
                key = self._known(_UPDATES[kind], changes)
                self.rules[key] = pack(_updated(parse(self.rules[key]), changes, ended))
        return ended

    def clear(self) -> None:
        self.restore({})

    def restore(self, rules: dict[bytes, bytes]) -> None:
        self.rules, self._detections = rules, None

    def of_kind(self, kind: int) -> dict[bytes, Ies]:
        """The rules that Create IEs of one type made, by id."""
        return {key[1:]: parse(value) for key, value in self.rules.items() if key[0] == kind}

    def detections(self) -> list[Detection]:
        if self._detections is None:
            fars, qers = self.of_kind(Ie.CREATE_FAR), self.of_kind(Ie.CREATE_QER)
            found = [_detection(pdr, fars, qers, self._habits) for pdr in self.of_kind(Ie.CREATE_PDR).values()]
            self._detections = sorted(found, key=lambda rule: rule.precedence)
        return self._detections

    def downlink_tunnel(self) -> Tunnel | None:
        for rule in self.detections():
            if rule.teid is None and rule.tunnel:
                return rule.tunnel
        return None

    def _known(self, kind: int, ies: Ies) -> bytes:
        key = _key(kind, ies)
        if key not in self.rules:
            raise Refusal(self._habits.unknown_rule_cause, "no such rule", _ID_OF[kind])
        return key


def _key(kind: int, ies: Ies) -> bytes:
    return bytes([kind]) + require(ies, _ID_OF[kind])


def _checked(ies: Ies, habits: Habits) -> Ies:
    for kind, value in ies:
        if kind == Ie.APPLY_ACTION and habits.action_octets not in (None, len(value)):
            raise Unparsable
        if kind == Ie.REPORTING_TRIGGERS and habits.trigger_octets not in (None, len(value)):
            raise Unparsable
        if kind in (Ie.VOLUME_THRESHOLD, Ie.VOLUME_QUOTA):
            values.read_volumes(value, kind)
    for kind in (Ie.FORWARDING_PARAMETERS, Ie.UPDATE_FORWARDING_PARAMETERS):
        _tunnel(parse(find(ies, kind) or b""))
    return ies


def _tunnel(parameters: Ies) -> Tunnel | None:
    header = find(parameters, Ie.OUTER_HEADER_CREATION)
    return None if header is None else values.read_outer_header(header)


def _updated(rule: Ies, changes: Ies, ended: list[Tunnel]) -> Ies:
    update = find(changes, Ie.UPDATE_FORWARDING_PARAMETERS)
    if update is None:
        return replaced(rule, changes)
    old, new = parse(find(rule, Ie.FORWARDING_PARAMETERS) or b""), parse(update)
    tunnel = _tunnel(old)
    if tunnel and values.flags(new, Ie.SMREQ_FLAGS) & SEND_END_MARKER:
        ended.append(tunnel)
    merged = (Ie.FORWARDING_PARAMETERS, pack(replaced(old, without(new, Ie.SMREQ_FLAGS))))
    return replaced(rule, [*without(changes, Ie.UPDATE_FORWARDING_PARAMETERS), merged])


def _detection(pdr: Ies, fars: dict[bytes, Ies], qers: dict[bytes, Ies], habits: Habits) -> Detection:
    pdi = parse(find(pdr, Ie.PDI) or b"")
    far = fars.get(find(pdr, Ie.FAR_ID) or b"", [])
    parameters = parse(find(far, Ie.FORWARDING_PARAMETERS) or b"")
    f_teid = find(pdi, Ie.F_TEID)
    from_n6 = values.flags(pdi, Ie.SOURCE_INTERFACE) & 15 == Interface.CORE
    marks = [values.flags(qers.get(qer, []), Ie.QFI) for qer in find_all(pdr, Ie.QER_ID)]
    from_n3 = values.flags(pdi, Ie.INTERFACE_TYPE) == InterfaceType.N3
    typed = from_n3 and values.flags(parameters, Ie.INTERFACE_TYPE) == InterfaceType.N6
    to_core = values.flags(parameters, Ie.DESTINATION_INTERFACE) & 15 == Interface.CORE
    return Detection(
        precedence=values.number(find(pdr, Ie.PRECEDENCE) or b""),
        pdr_id=require(pdr, Ie.PDR_ID),
        teid=None if from_n6 else (values.read_f_teid(f_teid).teid if f_teid else None) or 0,
        match_qfi=values.flags(pdi, Ie.QFI) & 63,
        action=values.flags(far, Ie.APPLY_ACTION),
        tunnel=_tunnel(parameters),
        to_n6=to_core and (typed or not habits.needs_types),
        checks_source=from_n3 and habits.checks_n3_source,
        mark_qfi=max(marks, default=0) & 63,
        urrs=tuple(find_all(pdr, Ie.URR_ID)),
    )
