"""The lab's SMF. It sees one UPF, is as impatient as the real SMF that it stands for, and adds up the usage."""

from __future__ import annotations

import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from functools import partial
from ipaddress import ip_address
from typing import Optional

from anchor_core.network.inventory import PFCP_PORT, Endpoint, Inventory
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, find, parse, require
from anchor_lab.hosts.pfcp_peer import PfcpPeer
from anchor_lab.hosts.ues import Attachment, Ue
from anchor_lab.smf.habits import SmfHabits
from anchor_lab.smf.node import is_accepted, report_response
from anchor_lab.smf.requests import USAGE_REPORTS, Requests, chosen_teid, user_id
from anchor_lab.upf.usage import Trigger
from mininet_topos.namespaces import LabError

REPORT_EVERY_BYTES = 2000  # Low, so that reports are due before, during and after relocations.
_AT_ONCE = 64  # UEs that attach, or leave. A whole city comes in the first slot, which is not meant as a storm.
_UE_RETRY_SECONDS = 1.0
_GIVE_UP_SECONDS = 120.0
_PASSING = (Cause.CONGESTION, Cause.NO_RESOURCES)

# A procedure yields each request, as its type, SEID and IEs, and is resumed with the response. That is None if the SMF
# gave up, or the controller was too busy. It yields None to wait for as long as a UE does before it tries again.
Procedure = Generator[Optional[tuple[int, int, Ies]], Optional[Ies], None]


class Smf:
    """`usage` has the uplink and downlink bytes reported for each UE's number.

    Each UE has one procedure under way at most. A UE whose attach or path switch has failed tries again.
    """

    def __init__(self, habits: SmfHabits, address: str, upf: Endpoint, inventory: Inventory) -> None:
        self.usage: dict[int, list[int]] = {}
        self.usage_reports = 0
        self._habits, self._requests = habits, Requests(habits, address, ip_address(inventory.n3_address).packed)
        self._gnbs = [ip_address(gnb.address).packed for gnb in inventory.gnbs]
        self._own_seids = itertools.count(1)
        self._sessions: dict[int, Ue] = {}  # By our SEID. Each attempt to attach has a new one.
        self._seids: dict[Ue, tuple[int, int]] = {}  # Ours and the UPF's.
        self._attaching: set[Ue] = set()
        self._deleting: set[Ue] = set()
        self._billed: set[tuple[int, bytes]] = set()  # By the UE's number and the UR-SEQN.
        self._queues: dict[Ue, deque[Procedure]] = {}
        self._retries = {"attaches_retried": 0, "path_switches_retried": 0}
        self._peer = PfcpPeer(habits, (address, PFCP_PORT), upf, self._reported, self._heartbeat_failed)
        self._wait_for(lambda: self._peer.node.associated)

    @staticmethod
    def name(_: str, number: int) -> str:
        return f"imsi-00101{number:010d}"

    def figures(self) -> dict[str, int]:
        node = self._peer.node
        return {"requests_repeated": node.repeats, "requests_given_up": node.given_up, **self._retries}

    def attach(self, attachments: Sequence[Attachment]) -> None:
        for attachment in attachments:
            self._wait_for(lambda: len(self._attaching) < _AT_ONCE)
            self._queue(attachment.ue, self._attach(attachment))
        self._wait_for(lambda: not self._attaching)

    def hand_over(self, attachments: Sequence[Attachment]) -> None:
        for attachment in attachments:
            self._queue(attachment.ue, self._hand_over(attachment, time.time()))

    def release(self, ues: Sequence[Ue]) -> None:
        for ue in ues:
            self._wait_for(lambda: len(self._deleting) < _AT_ONCE)
            self._queue(ue, self._delete(ue))

    def wait(self) -> None:
        """Until every handover and release has been answered."""
        self._wait_for(lambda: not self._queues)

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        with self._peer.lock:
            if not self._peer.lock.wait_for(condition, _GIVE_UP_SECONDS):
                raise LabError(f"the controller has not served the SMF for {_GIVE_UP_SECONDS:.0f} s")

    def _queue(self, ue: Ue, procedure: Procedure) -> None:
        with self._peer.lock:
            queue = self._queues.setdefault(ue, deque())
            queue.append(procedure)
            if len(queue) == 1:
                self._resume(ue)

    def _resume(self, ue: Ue, response: Ies | None = None) -> None:
        """Runs the UE's procedures in order, until one has to wait."""
        queue = self._queues[ue]
        while queue:
            try:
                request = queue[0].send(response)
            except StopIteration:
                queue.popleft()
                response = None
                continue
            if request is None:
                self._peer.later(_UE_RETRY_SECONDS, partial(self._resume, ue))
            else:
                self._peer.node.request(*request, partial(self._answered, ue, request[0]))
            return
        del self._queues[ue]

    def _answered(self, ue: Ue, kind: int, response: Ies | None) -> None:
        if response is None or is_accepted(response):
            self._resume(ue, response)
        elif (cause := values.read_cause(response)) in _PASSING:
            self._resume(ue)
        else:
            raise LabError(f"the controller refused a PFCP request of type {kind} with cause {cause}")

    def _attach(self, attachment: Attachment) -> Procedure:
        """As in a real core, the gNB's tunnel comes in a modification after the establishment."""
        ue, threshold = attachment.ue, (Ie.VOLUME_THRESHOLD, values.volumes([REPORT_EVERY_BYTES]))
        urr = self._requests.urr(Trigger.VOLUME_THRESHOLD, [threshold])
        self._attaching.add(ue)
        for own in self._own_seids:
            self._sessions[own] = ue
            rules = self._requests.establishment(own, ue.address.packed, ue.number, urr, qfi=ue.qfi)
            if response := (yield Msg.ESTABLISHMENT, 0, [*rules, user_id(ue.name.partition("-")[2])]):
                self._seids[ue], ue.teid = (own, values.read_f_seid(response)), chosen_teid(response, ue.number)
                break
            del self._sessions[own]
            self._retries["attaches_retried"] += 1
            yield None
        yield from self._switch_path(attachment, handover=False)
        self._attaching.remove(ue)

    def _hand_over(self, attachment: Attachment, told_at: float) -> Procedure:
        yield from self._switch_path(attachment, handover=True)
        if not self._habits.asks_for_end_marker:
            for handover in attachment.ue.handovers:
                if handover.end == math.inf and handover.start <= told_at:
                    handover.end = time.time()

    def _switch_path(self, attachment: Attachment, handover: bool) -> Procedure:
        ue, gnb, gnb_teid = attachment
        changes = self._requests.switch_path((gnb_teid, self._gnbs[gnb]), handover=handover)
        while not (yield Msg.MODIFICATION, self._seids[ue][1], changes):
            self._retries["path_switches_retried"] += 1
            yield None

    def _delete(self, ue: Ue) -> Procedure:
        self._deleting.add(ue)
        response = yield Msg.DELETION, self._seids[ue][1], []
        self._deleting.remove(ue)
        del self._sessions[self._seids.pop(ue)[0]]
        self._bill(ue, response or [])

    def _reported(self, report: Message) -> Message | None:
        ue = self._sessions.get(report.seid or 0)
        if ue is None:
            return report_response(report, None)
        if ue in self._deleting and self._habits.ignores_reports_while_deleting:
            return None
        self._bill(ue, report.ies())
        return report_response(report, self._seids.get(ue, (0, 0))[1])

    def _heartbeat_failed(self) -> None:
        if self._habits.silence_ends_sessions:
            raise LabError(
                f"a heartbeat was unanswered for {self._habits.patience:g} s, so the SMF ended every session"
            )

    def _bill(self, ue: Ue, ies: Ies) -> None:
        """Usage whose acknowledgement was lost comes again under the same UR-SEQN, and is billed once."""
        for report in (parse(value) for kind, value in ies if kind in USAGE_REPORTS):
            key = ue.number, require(report, Ie.UR_SEQN)
            if key not in self._billed:
                self._billed.add(key)
                _, uplink, downlink, *_ = values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT) or b"\0")
                totals = self.usage.setdefault(ue.number, [0, 0])
                totals[0] += uplink or 0
                totals[1] += downlink or 0
                self.usage_reports += 1
