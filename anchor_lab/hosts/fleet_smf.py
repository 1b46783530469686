"""An SMF with Open5GS's habits for a fleet whose gNBs carry no packets, as in the demo and the benchmarks."""

from __future__ import annotations

import functools
import random
import time
from collections import Counter, deque
from ipaddress import ip_address, ip_network

from anchor_core.network.inventory import Endpoint, Inventory
from anchor_core.network.numbering import UE_POOLS
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Ies, Message
from anchor_lab.hosts.pfcp_peer import PfcpPeer
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.smf.node import is_accepted, report_response
from anchor_lab.smf.requests import Requests, user_id
from anchor_lab.upf.usage import Trigger

_ADDRESS, _HABITS, _POOL = "127.0.0.77", SMF_HABITS["open5gs"], ip_network(UE_POOLS[0])
_HANDOVERS_KEPT = 1_000_000


def supi(vehicle: int) -> str:
    return f"imsi-00101{vehicle:010}"


class FleetSmf:
    """Takes each vehicle to the cell where it is wanted, one request at a time. One that is refused tries again.

    Each has a volume threshold. Hold `peer.lock` to read the attributes.
    """

    def __init__(self, inventory: Inventory, controller: Endpoint) -> None:
        self._requests = Requests(_HABITS, _ADDRESS, ip_address(inventory.n3_address).packed)
        self._urr = self._requests.urr(Trigger.VOLUME_THRESHOLD, [(Ie.VOLUME_THRESHOLD, values.volumes([10**8]))])
        self._gnbs = {gnb.name: ip_address(gnb.address).packed for gnb in inventory.gnbs}
        self._wanted: dict[int, str] = {}
        self._cells: dict[int, str] = {}
        self._busy: set[int] = set()
        self._random = random.Random(0)
        self.seids: dict[int, int] = {}
        self.handovers: deque[float] = deque(maxlen=_HANDOVERS_KEPT)  # The seconds that each took.
        self.failures: Counter[str] = Counter()
        self.peer = PfcpPeer(_HABITS, (_ADDRESS, 0), controller, self._reported, lambda: None)
        with self.peer.lock:
            self.peer.lock.wait_for(lambda: self.peer.node.associated)

    def want(self, vehicle: int, cell: str | None) -> None:
        """With no cell, the vehicle leaves."""
        with self.peer.lock:
            if cell is None:
                self._wanted.pop(vehicle, None)
            else:
                self._wanted[vehicle] = cell
            self._step(vehicle)

    def wait(self, unanswered: int = 0) -> None:
        """Until no more than so many requests are."""
        with self.peer.lock:
            self.peer.lock.wait_for(lambda: len(self._busy) <= unanswered)

    def _step(self, vehicle: int) -> None:
        cell, number = self._wanted.get(vehicle), vehicle + 1
        if vehicle in self._busy or cell == self._cells.get(vehicle):
            return
        if cell is None:
            kind, ies = Msg.DELETION, []
        elif vehicle in self.seids:
            kind, ies = Msg.MODIFICATION, self._requests.switch_path((number, self._gnbs[cell]), handover=True)
        else:
            address, tunnel = _POOL[number].packed, (number, self._gnbs[cell])
            kind, ies = Msg.ESTABLISHMENT, self._requests.establishment(number, address, 0, self._urr, tunnel)
            ies.append(user_id(supi(vehicle).removeprefix("imsi-")))
        self._busy.add(vehicle)
        answered = functools.partial(self._answered, vehicle, cell, kind, time.monotonic())
        self.peer.node.request(kind, self.seids.get(vehicle, 0), ies, answered)

    def _answered(self, vehicle: int, cell: str | None, kind: int, began: float, response: Ies | None) -> None:
        self._busy.remove(vehicle)
        if kind == Msg.MODIFICATION:
            self.handovers.append(time.monotonic() - began)
        if response is None or not is_accepted(response):
            self.failures["attaches refused" if kind == Msg.ESTABLISHMENT else "other requests failed"] += 1
            self.peer.later(self._random.uniform(1, 10), functools.partial(self._step, vehicle))
            return
        if cell is None:
            del self.seids[vehicle], self._cells[vehicle]
        else:
            self._cells[vehicle] = cell
        if kind == Msg.ESTABLISHMENT:
            self.seids[vehicle] = values.read_f_seid(response)
        self._step(vehicle)

    def _reported(self, report: Message) -> Message:
        return report_response(report, self.seids.get((report.seid or 0) - 1))
