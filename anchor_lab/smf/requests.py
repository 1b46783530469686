"""The bodies of an SMF's requests, each in that SMF's dialect. Addresses are packed bytes."""

from __future__ import annotations

from ipaddress import ip_address

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import QUERY_ALL_URRS, SEND_END_MARKER, Action, Ie, Interface, InterfaceType
from anchor_core.pfcp.wire import Ies, find, find_all, pack, parse
from anchor_lab.smf.habits import SmfHabits
from anchor_lab.upf.usage import VOLUME

Tunnel = tuple[int, bytes]  # A TEID and an IPv4 address.

USAGE_REPORTS = (Ie.USAGE_IN_MODIFICATION, Ie.USAGE_IN_DELETION, Ie.USAGE_IN_REPORT)
_UPLINK, _DOWNLINK = 1, 2  # Each names both a PDR and its FAR.
_URR = (Ie.URR_ID, values.octets(1, 4))
_QER = (Ie.QER_ID, values.octets(1, 4))
_INSTANCE = (Ie.NETWORK_INSTANCE, b"\x08internet")
_CHOOSE = (Ie.F_TEID, b"\5")
_TYPES = {Interface.ACCESS: InterfaceType.N3, Interface.CORE: InterfaceType.N6}


class Requests:
    """`n3` is the UPF's address for GTP-U. A method's `teid` is used only if this SMF chooses its own."""

    def __init__(self, habits: SmfHabits, address: str, n3: bytes) -> None:
        self._habits, self._address, self._n3 = habits, ip_address(address).packed, n3
        self.node_id = values.node_id(address)

    def establishment(
        self, seid: int, address: bytes, teid: int, urr: Ies, tunnel: Tunnel | None = None, qfi: int = 0
    ) -> Ies:
        """Without `tunnel` the downlink is buffered, as in a real core until the gNB has answered."""
        marks = [(Ie.QFI, bytes([qfi]))] if qfi else []
        uplink = [self._f_teid(teid), _INSTANCE, values.ue_address(address, False), *marks]
        downlink = [_INSTANCE, values.ue_address(address, True)]
        to_n6 = [*self._interface(Ie.DESTINATION_INTERFACE, Interface.CORE), _INSTANCE]
        to_gnb = [(Ie.FORWARDING_PARAMETERS, pack(self._to_gnb(tunnel)))] if tunnel else []
        return [
            self.node_id,
            values.f_seid(seid, self._address),
            _pdr(_UPLINK, self._interface(Ie.SOURCE_INTERFACE, Interface.ACCESS) + uplink, [_URR, _QER]),
            _pdr(_DOWNLINK, self._interface(Ie.SOURCE_INTERFACE, Interface.CORE) + downlink, [_URR, _QER]),
            (Ie.CREATE_FAR, pack([*self._far(_UPLINK, Action.FORWARD), (Ie.FORWARDING_PARAMETERS, pack(to_n6))])),
            (Ie.CREATE_FAR, pack([*self._far(_DOWNLINK, Action.FORWARD if tunnel else Action.BUFFER), *to_gnb])),
            (Ie.CREATE_URR, pack(urr)),
            (Ie.CREATE_QER, pack([_QER, (Ie.GATE_STATUS, b"\0"), *marks])),
            (Ie.PDN_TYPE, b"\1" if len(address) == 4 else b"\2"),
        ]

    def urr(self, triggers: int, limits: Ies, method: int = VOLUME) -> Ies:
        wanted = values.octets(triggers, 3)[: self._habits.trigger_octets]
        return [_URR, (Ie.MEASUREMENT_METHOD, bytes([method])), (Ie.REPORTING_TRIGGERS, wanted), *limits]

    def grant(self, octets: int) -> Ies:
        return [(Ie.UPDATE_URR, pack([_URR, (Ie.VOLUME_QUOTA, values.volumes([octets]))]))]

    def query(self, everything: bool) -> Ies:
        return [(Ie.SMREQ_FLAGS, bytes([QUERY_ALL_URRS])) if everything else (Ie.QUERY_URR, pack([_URR]))]

    def switch_path(self, tunnel: Tunnel, handover: bool) -> Ies:
        marker = [(Ie.SMREQ_FLAGS, bytes([SEND_END_MARKER]))] * (handover and self._habits.asks_for_end_marker)
        forwarding = (Ie.UPDATE_FORWARDING_PARAMETERS, pack([*self._to_gnb(tunnel), *marker]))
        return [(Ie.UPDATE_FAR, pack([*self._far(_DOWNLINK, Action.FORWARD), forwarding]))]

    def buffer_and_page(self) -> Ies:
        return [(Ie.UPDATE_FAR, pack(self._far(_DOWNLINK, Action.BUFFER | Action.NOTIFY)))]

    def create_forwarding(self, rule: int, teid: int, target: Tunnel) -> Ies:
        """An N2 handover's indirect tunnel, from the source gNB through the UPF. It names no 3GPP interface type."""
        access = bytes([Interface.ACCESS])
        forwarding = (
            Ie.FORWARDING_PARAMETERS,
            pack([(Ie.DESTINATION_INTERFACE, access), values.outer_header(*target)]),
        )
        return [
            _pdr(rule, [(Ie.SOURCE_INTERFACE, access), self._f_teid(teid)], []),
            (Ie.CREATE_FAR, pack([*self._far(rule, Action.FORWARD), forwarding])),
        ]

    def remove_forwarding(self, rule: int) -> Ies:
        return [
            (Ie.REMOVE_PDR, pack([(Ie.PDR_ID, values.octets(rule, 2))])),
            (Ie.REMOVE_FAR, pack([(Ie.FAR_ID, values.octets(rule, 4))])),
        ]

    def _f_teid(self, teid: int) -> tuple[int, bytes]:
        return values.f_teid(teid, self._n3) if self._habits.chooses_teids else _CHOOSE

    def _interface(self, kind: int, interface: int) -> Ies:
        typed = [(Ie.INTERFACE_TYPE, bytes([_TYPES[interface]]))] * self._habits.names_interface_types
        return [(kind, bytes([interface])), *typed]

    def _to_gnb(self, tunnel: Tunnel) -> Ies:
        return [*self._interface(Ie.DESTINATION_INTERFACE, Interface.ACCESS), values.outer_header(*tunnel)]

    def _far(self, number: int, action: int) -> Ies:
        octets = bytes([action]).ljust(self._habits.action_octets, b"\0")
        return [(Ie.FAR_ID, values.octets(number, 4)), (Ie.APPLY_ACTION, octets)]


def chosen_teid(response: Ies, own: int) -> int:
    """The TEID that the UPF chose, or else the SMF's `own`."""
    f_teids = (find(parse(pdr), Ie.F_TEID) for pdr in find_all(response, Ie.CREATED_PDR))
    return next((values.read_f_teid(f_teid).teid or 0 for f_teid in f_teids if f_teid), own)


def user_id(imsi: str) -> tuple[int, bytes]:
    digits = imsi + "f" * (len(imsi) % 2)
    packed = bytes.fromhex("".join(low + high for high, low in zip(digits[::2], digits[1::2])))
    return Ie.USER_ID, bytes([1, len(packed)]) + packed


def _pdr(number: int, pdi: Ies, links: Ies) -> tuple[int, bytes]:
    head = [(Ie.PDR_ID, values.octets(number, 2)), (Ie.PRECEDENCE, values.octets(255, 4)), (Ie.PDI, pack(pdi))]
    removal = [(Ie.OUTER_HEADER_REMOVAL, b"\0")] * (number != _DOWNLINK)
    return Ie.CREATE_PDR, pack([*head, *removal, (Ie.FAR_ID, values.octets(number, 4)), *links])
