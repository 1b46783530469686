"""An SMF's request, brought into the one form that sessions keep: TEIDs chosen, SMFs' dialects evened out, and the
unsupported refused. It is the form that Open5GS's UPF needs, and `dialect.py` makes the others' from it.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from functools import lru_cache
from operator import itemgetter

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import INTERFACE_TYPES, Action, Cause, Ie, Interface
from anchor_core.pfcp.rules import FAR, KINDS, PDR, Kind, by_id, failed_rule, rule_id
from anchor_core.pfcp.tunnels import Role, destination_of, role_of
from anchor_core.pfcp.urr import read_urr
from anchor_core.pfcp.wire import Ies, Refusal, find, find_all, pack, parse, replaced, require, without

_FQ_CSID = 65
_HOP_BY_HOP = (Ie.NODE_ID, Ie.F_SEID, Ie.RECOVERY_TIME_STAMP, Ie.SEREQ_FLAGS, _FQ_CSID)
_PDR_CHANGES, _FAR_CHANGES = (Ie.CREATE_PDR, Ie.UPDATE_PDR), (Ie.CREATE_FAR, Ie.UPDATE_FAR)
_UNSUPPORTED = {
    Ie.CREATE_TRAFFIC_ENDPOINT: "traffic endpoints",
    Ie.CREATE_MAR: "multi-access sessions",
    Ie.CREATE_SRR: "session reporting rules",
    Ie.ETHERNET_PDU_SESSION: "Ethernet sessions",
    Ie.FRAMED_ROUTE: "framed routes",
    Ie.FRAMED_IPV6_ROUTE: "framed routes",
    Ie.REDUNDANT_TRANSMISSION: "redundant transmission",
}
# Open5GS and free5GC leave these out of an updated PDI and mean them to stay.
_KEPT_IN_PDI = (Ie.F_TEID, Ie.UE_IP_ADDRESS, Ie.QFI, Ie.NETWORK_INSTANCE)


class UnlistedGnb(Refusal):
    def __init__(self, far: bytes, address: bytes) -> None:
        refusal = failed_rule(FAR, far, f"the gNB {values.address_text(address)} is not in the inventory")
        super().__init__(refusal.cause, str(refusal), ies=refusal.ies)
        self.address = address


class Intake:
    """One request on its way in. `chosen` then holds the IEs that tell the SMF which TEIDs we picked.

    `shared` maps each CHOOSE ID to its TEID, and is added to. It lasts as long as the session, because Open5GS names
    the same id again for a later QoS flow, and tells the gNB of no new tunnel.
    """

    def __init__(
        self, rules: Ies, n3: bytes, reachable: Container[bytes], new_teid: Callable[[], int], shared: dict[int, int]
    ) -> None:
        self._rules = rules
        self._parsed: dict[Kind, dict[bytes, Ies]] = {}
        self._n3 = n3
        self._reachable = reachable
        self._new_teid = new_teid
        self._shared = shared
        self._request: Ies = []
        self._fars_from_gnbs: set[bytes | None] = set()  # The request's PDRs for gNBs' packets name these.
        self.chosen: Ies = []

    def adapt(self, request: Ies) -> Ies:
        _refuse_unsupported(request)
        pdn_type = find(request, Ie.PDN_TYPE)
        if pdn_type is not None and (not pdn_type or pdn_type[0] & 7 not in (1, 2, 3)):
            raise Refusal(Cause.NOT_SUPPORTED, "only IP sessions are supported", Ie.PDN_TYPE)
        changes, self._request = [], request
        for ie, value in sorted(without(request, *_HOP_BY_HOP), key=itemgetter(0)):  # PDRs before their FARs.
            if ie in _PDR_CHANGES:
                value = pack(self._pdr(parse(value), creating=ie == Ie.CREATE_PDR))
            elif ie in _FAR_CHANGES:
                value = pack(self._far(parse(value), creating=ie == Ie.CREATE_FAR))
            elif ie in (Ie.CREATE_URR, Ie.UPDATE_URR, Ie.QUERY_URR):
                value = _urr(value)
            elif ie in KINDS and ie == KINDS[ie].remove and not self._exists(KINDS[ie], parse(value)):
                continue  # Open5GS's SMF removes a PDR twice in back-to-back N2 handovers, and its UPF accepts it.
            changes.append((ie, value))
        return changes

    def _by_id(self, kind: Kind) -> dict[bytes, Ies]:
        if kind not in self._parsed:
            self._parsed[kind] = by_id(self._rules, kind)
        return self._parsed[kind]

    def _old(self, kind: Kind, name: bytes, part: int) -> Ies:
        return parse(find(self._by_id(kind).get(name, []), part) or b"")

    def _exists(self, kind: Kind, fields: Ies) -> bool:
        return rule_id(kind, fields) in self._by_id(kind)

    def _destination(self, far_id: bytes | None) -> int | None:
        """The Destination Interface that this FAR will have after the request."""
        for ie, value in self._request + self._rules:
            if ie in _FAR_CHANGES and find(far := parse(value), Ie.FAR_ID) == far_id:
                interface = destination_of(far)
                if interface is not None:
                    return interface
        return None

    def _forwards(self, far_id: bytes, new_action: bytes | None) -> bool:
        action = new_action or find(self._by_id(FAR).get(far_id, []), Ie.APPLY_ACTION) or b"\0"
        return bool(action[0] & Action.FORWARD)

    def _takes_from_a_gnb(self, far_id: bytes) -> bool:
        if far_id in self._fars_from_gnbs:
            return True
        pdis = (find(pdr, Ie.PDI) for pdr in self._by_id(PDR).values() if find(pdr, Ie.FAR_ID) == far_id)
        sources = (values.flags(parse(pdi or b""), Ie.SOURCE_INTERFACE) & 15 for pdi in pdis)
        return Interface.ACCESS in sources

    def _pdr(self, fields: Ies, creating: bool) -> Ies:
        name = rule_id(PDR, fields)
        if not creating and find(fields, Ie.PDI) is None:
            return fields
        pdi = parse(require(fields, Ie.PDI))
        _refuse_unsupported(pdi)
        _refuse_blank_addresses(pdi)
        if not creating:
            pdi = replaced([ie for ie in self._old(PDR, name, Ie.PDI) if ie[0] in _KEPT_IN_PDI], pdi)
        pdi, source = _with_interface(pdi, Ie.SOURCE_INTERFACE)
        far_id = find(fields, Ie.FAR_ID) or find(self._by_id(PDR).get(name, []), Ie.FAR_ID)
        if source == Interface.ACCESS:
            self._fars_from_gnbs.add(far_id)
        destination = self._destination(far_id) if source == Interface.ACCESS and _lacks_type(pdi, source) else None
        # On a PDR of type N3, Open5GS drops what does not come from the UE's address, as forwarded downlink does not.
        if _lacks_type(pdi, source) and role_of(source, destination) is not Role.INDIRECT_FORWARDING:
            pdi.append((Ie.INTERFACE_TYPE, bytes([INTERFACE_TYPES[source]])))
        tunnel = find(pdi, Ie.F_TEID)
        if tunnel is not None:
            if source == Interface.CORE:
                raise Refusal(Cause.NOT_SUPPORTED, "N9 tunnels from another UPF are not supported", Ie.F_TEID)
            pdi = replaced(pdi, [self._f_teid(name, values.read_f_teid(tunnel), creating)])
        elif source == Interface.ACCESS:
            raise Refusal(Cause.CONDITIONAL_IE_MISSING, "an uplink PDR needs an F-TEID", Ie.F_TEID)
        return replaced(fields, [(Ie.PDI, pack(pdi))])

    def _f_teid(self, pdr: bytes, asked: values.FTeid, creating: bool) -> tuple[int, bytes]:
        if not asked.ipv4:
            raise Refusal(Cause.NOT_SUPPORTED, "N3 runs over IPv4 only", Ie.F_TEID)
        if asked.teid is not None:
            if asked.address != self._n3 or not asked.teid:
                raise failed_rule(PDR, pdr, "its F-TEID needs a TEID above 0 and the inventory's n3_address")
            return values.f_teid(asked.teid, self._n3)
        if asked.choose_id is None:
            teid = self._new_teid()
        elif asked.choose_id in self._shared:
            teid = self._shared[asked.choose_id]
        else:
            teid = self._shared[asked.choose_id] = self._new_teid()
        f_teid = values.f_teid(teid, self._n3)
        self.chosen.append((Ie.CREATED_PDR if creating else Ie.UPDATED_PDR, pack([(Ie.PDR_ID, pdr), f_teid])))
        return f_teid

    def _far(self, fields: Ies, creating: bool) -> Ies:
        name = rule_id(FAR, fields)
        action = require(fields, Ie.APPLY_ACTION) if creating else find(fields, Ie.APPLY_ACTION)
        if action is not None:  # Open5GS ignores a request whose Apply Action has Release 15's single octet.
            fields = replaced(fields, [(Ie.APPLY_ACTION, action.ljust(2, b"\0"))])
        part = Ie.FORWARDING_PARAMETERS if creating else Ie.UPDATE_FORWARDING_PARAMETERS
        forwarding = parse(find(fields, part) or b"")
        if not forwarding and creating and name in self._fars_from_gnbs and action and action[0] & Action.FORWARD:
            forwarding = [(Ie.DESTINATION_INTERFACE, bytes([Interface.CORE]))]  # free5GC omits an uplink FAR's.
        if not forwarding:
            return fields
        if creating or find(forwarding, Ie.DESTINATION_INTERFACE) is not None:
            forwarding, destination = _with_interface(forwarding, Ie.DESTINATION_INTERFACE)
            if _lacks_type(forwarding, destination) and (
                destination == Interface.CORE or not self._takes_from_a_gnb(name)
            ):
                forwarding.append((Ie.INTERFACE_TYPE, bytes([INTERFACE_TYPES[destination]])))
        else:
            destination = values.flags(self._old(FAR, name, Ie.FORWARDING_PARAMETERS), Ie.DESTINATION_INTERFACE)
        for header in find_all(forwarding, Ie.OUTER_HEADER_CREATION):
            tunnel = values.read_outer_header(header)
            if tunnel is None or destination == Interface.CORE:
                raise Refusal(Cause.NOT_SUPPORTED, "only N3 tunnels over IPv4 are supported", Ie.OUTER_HEADER_CREATION)
            if not any(tunnel[1]) and not self._forwards(name, action):
                # pfcpsim gives a FAR the tunnel 0.0.0.0 until the gNB is known. Open5GS would open a path to that.
                forwarding = without(forwarding, Ie.OUTER_HEADER_CREATION)
            elif destination == Interface.ACCESS and tunnel[1] not in self._reachable:
                raise UnlistedGnb(name, tunnel[1])
        return replaced(fields, [(part, pack(forwarding))])


def pdn_type(addresses: tuple[bytes, ...]) -> tuple[int, bytes]:
    return Ie.PDN_TYPE, bytes([sum({1 if len(address) == 4 else 2 for address in addresses})])


def _with_interface(fields: Ies, kind: int) -> tuple[Ies, int]:
    """Open5GS forwards only between "Access" and "Core"."""
    interface = require(fields, kind)[0] & 15
    if interface == Interface.N6_LAN:
        interface = Interface.CORE
    if interface > Interface.CP_FUNCTION:
        raise Refusal(Cause.NOT_SUPPORTED, f"interface {interface} is not supported", kind)
    return replaced(fields, [(kind, bytes([interface]))]), interface


def _lacks_type(fields: Ies, interface: int) -> bool:
    """Open5GS forwards uplink only where the 3GPP interface type is given too."""
    return interface in INTERFACE_TYPES and find(fields, Ie.INTERFACE_TYPE) is None


@lru_cache(maxsize=1024)  # Most sessions have the same few URRs.
def _urr(group: bytes) -> bytes:
    """OAI's SMF sends the two octets of Reporting Triggers that Release 15 had, and Open5GS reads three."""
    read_urr(group)  # Refuses what is malformed.
    return pack((ie, value.ljust(3, b"\0") if ie == Ie.REPORTING_TRIGGERS else value) for ie, value in parse(group))


def _refuse_blank_addresses(pdi: Ies) -> None:
    """Huawei's SMF writes `::` for the UPF to fill in. Each copy would choose another, and no switch would know it."""
    for value in find_all(pdi, Ie.UE_IP_ADDRESS):
        if not all(map(any, values.read_ue_addresses(value))):
            reason = "the UE's address is all zeros, and the SMF must choose it"
            raise Refusal(Cause.NOT_SUPPORTED, reason, Ie.UE_IP_ADDRESS)


def _refuse_unsupported(ies: Ies) -> None:
    for ie, _ in ies:
        if ie in _UNSUPPORTED:
            raise Refusal(Cause.NOT_SUPPORTED, f"{_UNSUPPORTED[ie]} are not supported", ie)
