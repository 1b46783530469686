"""The lab's SMF. It sees one UPF, is as impatient as the real SMF that it stands for, and adds up the usage."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from ipaddress import ip_address

from anchor_core.network.inventory import PFCP_PORT, Endpoint, Inventory
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, find, parse, require
from anchor_lab.hosts.pfcp_peer import PfcpPeer
from anchor_lab.hosts.ues import Attachment, Ue
from anchor_lab.smf.habits import SmfHabits
from anchor_lab.smf.node import Done, is_accepted, report_response
from anchor_lab.smf.requests import USAGE_REPORTS, Requests, chosen_teid, user_id
from anchor_lab.upf.usage import Trigger
from mininet_topos.namespaces import LabError

REPORT_EVERY_BYTES = 2000  # Low, so that reports are due before, during and after relocations.
_ATTACHING = 64  # UEs at once. A whole city comes in the first slot, which is not meant as a storm.
_UE_RETRY_SECONDS = 1.0
_GIVE_UP_SECONDS = 120.0
_PASSING = (Cause.CONGESTION, Cause.NO_RESOURCES)

Procedure = Callable[[Callable[[], None]], None]  # It calls its argument when it is over.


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
        self._deleting: set[Ue] = set()
        self._billed: set[tuple[int, bytes]] = set()  # By the UE's number and the UR-SEQN.
        self._queues: dict[Ue, deque[Procedure]] = {}
        self._tried_again: Counter[str] = Counter()
        self._peer = PfcpPeer(habits, (address, PFCP_PORT), upf, self._reported, self._heartbeat_failed)
        self._wait_for(lambda: self._peer.node.associated)

    @staticmethod
    def name(_: str, number: int) -> str:
        return f"imsi-00101{number:010d}"

    def figures(self) -> dict[str, int]:
        node, again = self._peer.node, self._tried_again
        return {
            "requests_repeated": node.repeats,
            "requests_given_up": node.given_up,
            "attaches_retried": again["attach"],
            "path_switches_retried": again["path switch"],
        }

    def attach(self, attachments: Sequence[Attachment]) -> None:
        """As in a real core, the gNB's tunnel comes in a modification after the establishment."""
        waiting, attached = deque(attachments), set()

        def admit_next() -> None:
            if waiting:
                attachment = waiting.popleft()
                self._queue(attachment.ue, functools.partial(self._establish, attachment.ue))
                self._queue(attachment.ue, functools.partial(self._switch_path, attachment, None))
                self._queue(attachment.ue, functools.partial(finish, attachment.ue))

        def finish(ue: Ue, over: Callable[[], None]) -> None:
            attached.add(ue)
            over()
            admit_next()

        with self._peer.lock:
            for _ in range(_ATTACHING):
                admit_next()
        for attachment in attachments:
            self._wait_for(functools.partial(attached.__contains__, attachment.ue))

    def hand_over(self, attachments: Sequence[Attachment]) -> None:
        with self._peer.lock:
            for attachment in attachments:
                self._queue(attachment.ue, functools.partial(self._switch_path, attachment, time.time()))

    def release(self, ues: Sequence[Ue]) -> None:
        for ue in ues:
            self._wait_for(lambda: len(self._deleting) < _ATTACHING)
            with self._peer.lock:
                self._queue(ue, functools.partial(self._delete, ue))

    def wait(self) -> None:
        """Until every handover and release has been answered."""
        self._wait_for(lambda: not self._queues)

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        with self._peer.lock:
            if not self._peer.lock.wait_for(condition, _GIVE_UP_SECONDS):
                raise LabError(f"the controller has not served the SMF for {_GIVE_UP_SECONDS:.0f} s")

    def _queue(self, ue: Ue, procedure: Procedure) -> None:
        queue = self._queues.setdefault(ue, deque())
        queue.append(procedure)
        if len(queue) == 1:
            procedure(functools.partial(self._finish, ue))

    def _finish(self, ue: Ue) -> None:
        queue = self._queues[ue]
        queue.popleft()
        if queue:
            queue[0](functools.partial(self._finish, ue))
        else:
            del self._queues[ue]

    def _ask(self, kind: int, seid: int, ies: Ies, done: Done) -> None:
        """`done` gets None if the SMF gave up, or if the controller was too busy."""

        def answered(response: Ies | None) -> None:
            if response is not None and not is_accepted(response):
                if (cause := values.read_cause(response)) not in _PASSING:
                    raise LabError(f"the controller refused a PFCP request of type {kind} with cause {cause}")
                response = None
            done(response)

        self._peer.node.request(kind, seid, ies, answered)

    def _try_again(self, what: str, attempt: Callable[[], None]) -> None:
        self._tried_again[what] += 1
        self._peer.later(_UE_RETRY_SECONDS, attempt)

    def _establish(self, ue: Ue, over: Callable[[], None]) -> None:
        def established(response: Ies | None) -> None:
            if response is None:
                del self._sessions[own]
                self._try_again("attach", functools.partial(self._establish, ue, over))
            else:
                self._seids[ue], ue.teid = (own, values.read_f_seid(response)), chosen_teid(response, ue.number)
                over()

        own = next(self._own_seids)
        self._sessions[own] = ue
        threshold = (Ie.VOLUME_THRESHOLD, values.volumes([REPORT_EVERY_BYTES]))
        urr = self._requests.urr(Trigger.VOLUME_THRESHOLD, [threshold])
        rules = self._requests.establishment(own, ue.address.packed, ue.number, urr, qfi=ue.qfi)
        self._ask(Msg.ESTABLISHMENT, 0, [*rules, user_id(ue.name.partition("-")[2])], established)

    def _switch_path(self, attachment: Attachment, handed_over_at: float | None, over: Callable[[], None]) -> None:
        ue, gnb, gnb_teid = attachment

        def switched(response: Ies | None) -> None:
            if response is None:
                self._try_again("path switch", functools.partial(self._switch_path, attachment, handed_over_at, over))
                return
            for handover in ue.handovers if handed_over_at and not self._habits.asks_for_end_marker else ():
                if handover.end == math.inf and handover.start <= (handed_over_at or 0):
                    handover.end = time.time()
            over()

        changes = self._requests.switch_path((gnb_teid, self._gnbs[gnb]), handover=handed_over_at is not None)
        self._ask(Msg.MODIFICATION, self._seids[ue][1], changes, switched)

    def _delete(self, ue: Ue, over: Callable[[], None]) -> None:
        def deleted(response: Ies | None) -> None:
            self._deleting.remove(ue)
            del self._sessions[self._seids.pop(ue)[0]]
            self._bill(ue, response or [])
            over()

        self._deleting.add(ue)
        self._ask(Msg.DELETION, self._seids[ue][1], [], deleted)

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
