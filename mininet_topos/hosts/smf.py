"""The lab's SMF. It sees one UPF, lets it choose TEIDs, and adds up the usage that it reports."""

from __future__ import annotations

import contextlib
import itertools
import queue
import socket
import threading
import time
from collections import deque
from collections.abc import Sequence
from ipaddress import ip_address

from anchor_core.network.inventory import PFCP_PORT, Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import SEND_END_MARKER, Action, Cause, Ie, Interface, Msg
from anchor_core.pfcp.wire import Ies, Message, decode, find, find_all, pack, parse, require
from mininet_topos.hosts.ues import Attachment, Ue
from mininet_topos.namespaces import LabError, deepen

REPORT_EVERY_BYTES = 2000  # Low, so that reports are due before, during and after relocations.
_WINDOW, _RETRY_SECONDS, _PATIENCE_SECONDS = 64, 1.0, 120.0
_USAGE = (Ie.USAGE_IN_MODIFICATION, Ie.USAGE_IN_DELETION, Ie.USAGE_IN_REPORT)
_UPLINK, _DOWNLINK = 1, 2
_ONE = values.octets(1, 4)

Request = tuple[int, "int | None", Ies]  # Type, SEID and body.


class Smf:
    """`usage` has the uplink and downlink bytes reported for each UE's number, which is also our SEID."""

    def __init__(self, address: str, upf: Endpoint, gnbs: Sequence[str]) -> None:
        self.usage: dict[int, list[int]] = {}
        self.usage_reports = 0
        self._address, self._gnbs = address, [ip_address(gnb).packed for gnb in gnbs]
        self._socket = deepen(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._socket.bind((address, PFCP_PORT))
        self._upf = upf
        self._recovery = (Ie.RECOVERY_TIME_STAMP, values.time_stamp(time.time()))
        self._sequences = itertools.count(1)
        self._seids: dict[int, int] = {}
        self._responses: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._reports_seen: set[tuple[int | None, int]] = set()
        self._usage_lock = threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()
        self._exchange([(Msg.ASSOCIATION_SETUP, None, [values.node_id(address), self._recovery])])

    @staticmethod
    def name(_: str, number: int) -> str:
        return f"imsi-00101{number:010d}"

    def attach(self, attachments: Sequence[Attachment]) -> None:
        """As in a real core, the gNB's tunnel comes in a modification after the establishment."""
        answers = self._exchange([(Msg.ESTABLISHMENT, 0, self._session(ue)) for ue, _, _ in attachments])
        for (ue, _, _), ies in zip(attachments, answers):
            self._seids[ue.number] = values.read_f_seid(ies)
            chosen = [find(parse(pdr), Ie.F_TEID) for pdr in find_all(ies, Ie.CREATED_PDR)]
            ue.teid = next(values.read_f_teid(f_teid).teid or 0 for f_teid in chosen if f_teid)
        self._exchange([self._switch_path(attachment, 0) for attachment in attachments])

    def hand_over(self, attachments: Sequence[Attachment]) -> None:
        self._exchange([self._switch_path(attachment, SEND_END_MARKER) for attachment in attachments])

    def release(self, ues: Sequence[Ue]) -> None:
        self._exchange([(Msg.DELETION, self._seids.pop(ue.number), []) for ue in ues])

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

    def _switch_path(self, attachment: Attachment, flags: int) -> Request:
        ue, gnb, gnb_teid = attachment
        forwarding = [
            (Ie.DESTINATION_INTERFACE, bytes([Interface.ACCESS])),
            values.outer_header(gnb_teid, self._gnbs[gnb]),
            *([(Ie.SMREQ_FLAGS, bytes([flags]))] if flags else []),
        ]
        far = [*_far(ue, _DOWNLINK, Action.FORWARD), (Ie.UPDATE_FORWARDING_PARAMETERS, pack(forwarding))]
        return Msg.MODIFICATION, self._seids[ue.number], [(Ie.UPDATE_FAR, pack(far))]

    def _exchange(self, requests: Sequence[Request]) -> list[Ies]:
        """Send the requests, a window at a time and again until each is answered. All must be accepted."""
        messages = [Message(kind, next(self._sequences), seid, pack(ies)) for kind, seid, ies in requests]
        unsent, answers = deque(messages), {}
        due: dict[int, tuple[float, Message]] = {}
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while unsent or due:
            now = time.monotonic()
            if now > deadline:
                raise LabError(f"the controller left the SMF without an answer for {_PATIENCE_SECONDS:.0f} s")
            fresh = [unsent.popleft() for _ in range(min(len(unsent), _WINDOW - len(due)))]
            for message in fresh + [message for when, message in due.values() if when <= now]:
                due[message.sequence] = (now + _RETRY_SECONDS, message)
                self._socket.sendto(message.encode(), self._upf)
            with contextlib.suppress(queue.Empty):
                response = self._responses.get(timeout=0.1)
                if response.sequence in due:
                    answers[response.sequence] = self._accepted(due.pop(response.sequence)[1], response)
                    deadline = now + _PATIENCE_SECONDS
        return [answers[message.sequence] for message in messages]

    def _accepted(self, request: Message, response: Message) -> Ies:
        ies = response.ies()
        if values.read_cause(ies) != Cause.ACCEPTED:
            raise LabError(
                f"the controller refused a PFCP request of type {request.type}: cause {values.read_cause(ies)}"
            )
        self._count(response.seid or 0, ies)
        return ies

    def _listen(self) -> None:
        while True:
            datagram, peer = self._socket.recvfrom(65535)
            for message in decode(datagram):
                if message.type == Msg.HEARTBEAT:
                    self._socket.sendto(message._replace(type=2, body=pack([self._recovery])).encode(), peer)
                elif message.type == Msg.REPORT:
                    self._answer_report(message, peer)
                else:
                    self._responses.put(message)

    def _answer_report(self, report: Message, peer: Endpoint) -> None:
        if (report.seid, report.sequence) not in self._reports_seen:
            self._reports_seen.add((report.seid, report.sequence))
            self._count(report.seid or 0, report.ies())
        seid, accepted = self._seids.get(report.seid or 0, 0), pack([values.cause(Cause.ACCEPTED)])
        self._socket.sendto(Message(Msg.REPORT + 1, report.sequence, seid, accepted).encode(), peer)

    def _count(self, number: int, ies: Ies) -> None:
        for report in (parse(value) for kind, value in ies if kind in _USAGE):
            _, uplink, downlink, *_ = values.read_volumes(require(report, Ie.VOLUME_MEASUREMENT))
            with self._usage_lock:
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
