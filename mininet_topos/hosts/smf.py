"""The lab's SMF. It sees one UPF, lets it choose TEIDs, and adds up the usage that it reports."""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import Future
from ipaddress import ip_address

from anchor_core.network.inventory import PFCP_PORT, Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import SEND_END_MARKER, Action, Cause, Ie, Interface, Msg
from anchor_core.pfcp.wire import Ies, Message, find, find_all, pack, parse, require
from mininet_topos.hosts.pfcp_peer import PfcpPeer
from mininet_topos.hosts.ues import Attachment, Ue
from mininet_topos.namespaces import LabError

REPORT_EVERY_BYTES = 2000  # Low, so that reports are due before, during and after relocations.
_USAGE = (Ie.USAGE_IN_MODIFICATION, Ie.USAGE_IN_DELETION, Ie.USAGE_IN_REPORT)
_UPLINK, _DOWNLINK = 1, 2
_ONE = values.octets(1, 4)


class Smf:
    """`usage` has the uplink and downlink bytes reported for each UE's number, which is also our SEID."""

    def __init__(self, address: str, upf: Endpoint, gnbs: Sequence[str]) -> None:
        self.usage: dict[int, list[int]] = {}
        self.usage_reports = 0
        self._address, self._gnbs = address, [ip_address(gnb).packed for gnb in gnbs]
        self._recovery = (Ie.RECOVERY_TIME_STAMP, values.time_stamp(time.time()))
        self._seids: dict[int, int] = {}
        self._reports_seen: set[tuple[int | None, int]] = set()
        self._peer = PfcpPeer((address, PFCP_PORT), upf, self._answer, self._note_response)
        self._peer.ask(0, Msg.ASSOCIATION_SETUP, None, [values.node_id(address), self._recovery]).result()

    @staticmethod
    def name(_: str, number: int) -> str:
        return f"imsi-00101{number:010d}"

    def attach(self, attachments: Sequence[Attachment]) -> None:
        """As in a real core, the gNB's tunnel comes in a modification after the establishment."""
        asked = [self._peer.ask(ue.number, Msg.ESTABLISHMENT, 0, self._session(ue)) for ue, _, _ in attachments]
        switched = []
        for attachment, answer in zip(attachments, asked):
            ue, ies = attachment.ue, answer.result()
            self._seids[ue.number] = values.read_f_seid(ies)
            chosen = [find(parse(pdr), Ie.F_TEID) for pdr in find_all(ies, Ie.CREATED_PDR)]
            ue.teid = next(values.read_f_teid(f_teid).teid or 0 for f_teid in chosen if f_teid)
            switched.append(self._switch_path(attachment, 0))
        for answer in switched:
            answer.result()

    def hand_over(self, attachments: Sequence[Attachment]) -> None:
        for attachment in attachments:
            self._switch_path(attachment, SEND_END_MARKER)

    def release(self, ues: Sequence[Ue]) -> None:
        for ue in ues:
            self._peer.ask(ue.number, Msg.DELETION, self._seids[ue.number], [])

    def wait(self) -> None:
        """Until every handover and release has been answered."""
        self._peer.wait()

    def _session(self, ue: Ue) -> Ies:
        digits = ue.name.partition("-")[2] + "f"
        imsi = bytes.fromhex("".join(low + high for high, low in zip(digits[::2], digits[1::2])))
        instance, address = (Ie.NETWORK_INSTANCE, b"\x08internet"), ue.address.packed
        qfi = [(Ie.QFI, bytes([ue.qfi]))] if ue.qfi else []
        uplink = [_interface(Interface.ACCESS), (Ie.F_TEID, b"\5"), instance, values.ue_address(address, False), *qfi]
        to_n6 = pack([(Ie.DESTINATION_INTERFACE, bytes([Interface.CORE])), instance])
        threshold = values.volumes([REPORT_EVERY_BYTES])
        measure = [(Ie.MEASUREMENT_METHOD, b"\2"), (Ie.REPORTING_TRIGGERS, b"\2\0\0"), (Ie.VOLUME_THRESHOLD, threshold)]
        return [
            values.node_id(self._address),
            values.f_seid(ue.number, ip_address(self._address).packed),
            _pdr(_UPLINK, uplink, [(Ie.OUTER_HEADER_REMOVAL, b"\0")]),
            _pdr(_DOWNLINK, [_interface(Interface.CORE), instance, values.ue_address(address, True)], []),
            (Ie.CREATE_FAR, pack([*_far(ue, _UPLINK, Action.FORWARD), (Ie.FORWARDING_PARAMETERS, to_n6)])),
            (Ie.CREATE_FAR, pack(_far(ue, _DOWNLINK, Action.BUFFER))),
            (Ie.CREATE_URR, pack([(Ie.URR_ID, _ONE), *measure])),
            (Ie.CREATE_QER, pack([(Ie.QER_ID, _ONE), (Ie.GATE_STATUS, b"\0"), *qfi])),
            (Ie.PDN_TYPE, b"\1" if ue.address.version == 4 else b"\2"),
            (Ie.USER_ID, bytes([1, len(imsi)]) + imsi),
        ]

    def _switch_path(self, attachment: Attachment, flags: int) -> Future[Ies]:
        ue, gnb, gnb_teid = attachment
        forwarding = [
            (Ie.DESTINATION_INTERFACE, bytes([Interface.ACCESS])),
            values.outer_header(gnb_teid, self._gnbs[gnb]),
            *([(Ie.SMREQ_FLAGS, bytes([flags]))] if flags else []),
        ]
        far = [*_far(ue, _DOWNLINK, Action.FORWARD), (Ie.UPDATE_FORWARDING_PARAMETERS, pack(forwarding))]
        return self._peer.ask(ue.number, Msg.MODIFICATION, self._seids[ue.number], [(Ie.UPDATE_FAR, pack(far))])

    def _note_response(self, response: Message) -> None:
        ies = response.ies()
        if (cause := values.read_cause(ies)) != Cause.ACCEPTED:
            raise LabError(f"the controller refused a PFCP request of type {response.type - 1} with cause {cause}")
        self._count(response.seid or 0, ies)

    def _answer(self, request: Message) -> Message:
        if request.type == Msg.HEARTBEAT:
            return Message(request.type + 1, request.sequence, None, pack([self._recovery]))
        if (request.seid, request.sequence) not in self._reports_seen:
            self._reports_seen.add((request.seid, request.sequence))
            self._count(request.seid or 0, request.ies())
        seid = self._seids.get(request.seid or 0, 0)
        return Message(request.type + 1, request.sequence, seid, pack([values.cause(Cause.ACCEPTED)]))

    def _count(self, number: int, ies: Ies) -> None:
        for report in (parse(value) for kind, value in ies if kind in _USAGE):
            _, uplink, downlink, *_ = values.read_volumes(require(report, Ie.VOLUME_MEASUREMENT))
            totals = self.usage.setdefault(number, [0, 0])
            totals[0] += uplink or 0
            totals[1] += downlink or 0
            self.usage_reports += 1


def _interface(source: int) -> tuple[int, bytes]:
    return Ie.SOURCE_INTERFACE, bytes([source])


def _pdr(number: int, pdi: Ies, more: Ies) -> tuple[int, bytes]:
    head = [(Ie.PDR_ID, values.octets(number, 2)), (Ie.PRECEDENCE, values.octets(255, 4)), (Ie.PDI, pack(pdi))]
    links = [(Ie.FAR_ID, values.octets(number, 4)), (Ie.URR_ID, _ONE), (Ie.QER_ID, _ONE)]
    return Ie.CREATE_PDR, pack([*head, *more, *links])


def _far(ue: Ue, number: int, action: int) -> Ies:
    """Every other UE gets the one-octet Apply Action of free5GC and OAI."""
    return [(Ie.FAR_ID, values.octets(number, 4)), (Ie.APPLY_ACTION, bytes([action]) + bytes(ue.number % 2))]
