"""Plays the trace: vehicles arrive, hand over, report their positions and leave."""

from __future__ import annotations

import functools
import itertools
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import TypeVar

from anchor_lab.emulation.controller import Controller
from anchor_lab.emulation.experiment import Traffic
from anchor_lab.emulation.ledger import Ledger
from anchor_lab.emulation.prober import Prober
from anchor_lab.emulation.reactions import ARRIVAL, HANDOVER, ReactionTimes
from anchor_lab.emulation.rest_sessions import RestSessions
from anchor_lab.hosts.gnbs import Gnbs
from anchor_lab.hosts.smf import Smf
from anchor_lab.hosts.ues import Attachment, Ue
from mininet_topos.namespaces import LabError

_STEPS = 10  # A slot's arrivals, handovers and positions come in this many parts.
_IPV6_EVERY, _4G_EVERY = 10, 3
_POSITIONS_PER_REQUEST = 2000
T = TypeVar("T")


class Driver:
    """The radio side never waits for the core: what the core must hear is queued, in order, for another thread.

    Handovers have a queue of their own, since an old gNB will not forward for as long as other UEs take to attach.
    """

    def __init__(
        self,
        pools: dict[int, str],
        gnbs: Gnbs,
        prober: Prober,
        ledger: Ledger,
        controller: Controller,
        sessions: Smf | RestSessions,
    ) -> None:
        self.everyone: list[Ue] = []
        self.reactions = ReactionTimes()
        self.named: dict[str, Ue] = {}  # Those that the controller may know, by its name for them.
        self._present: dict[str, Ue] = {}  # By their name in the trace.
        self._gnbs, self._prober, self._ledger = gnbs, prober, ledger
        self._controller, self._sessions = controller, sessions
        self._pools = {version: ip_network(pool) for version, pool in pools.items()}
        self._places = {version: itertools.count() for version in pools}
        self._addresses: set[IPv4Address | IPv6Address] = set()
        self._jobs: queue.Queue[Callable[[], object]] = queue.Queue()
        self._handovers: queue.Queue[Callable[[], object]] = queue.Queue()
        self._behind: Counter[Ue] = Counter()  # How many of each UE's attaches and handovers wait in `_jobs`.
        for jobs in (self._jobs, self._handovers):
            threading.Thread(target=_signal, args=(jobs,), daemon=True).start()

    def play(self, traffic: Traffic, start: float, seconds: float) -> None:
        """Spread one slot's events over the `seconds` from `start`, on the monotonic clock."""
        with self._prober.lock:
            leaving = [self._present.pop(vehicle) for vehicle in traffic.left]
        self._silence(leaving)
        arriving, new = self._arrive(traffic.arrived), {vehicle for vehicle, _ in traffic.arrived}
        positions = [row for row in traffic.positions if row[0] not in new]
        first_positions = [row for row in traffic.positions if row[0] in new]
        for step in range(_STEPS):
            time.sleep(max(0.0, start + seconds * step / _STEPS - time.monotonic()))
            with self._prober.lock:
                moved = [self._gnbs.connect(self._present[ue], gnb) for ue, gnb in traffic.handed_over[step::_STEPS]]
                late = [attachment for attachment in moved if self._behind[attachment.ue]]
                prompt = [attachment for attachment in moved if not self._behind[attachment.ue]]
                self._behind.update(attachment.ue for attachment in late)
            self._handovers.put(functools.partial(self._hand_over, prompt))
            if late:
                self._jobs.put(functools.partial(self._hand_over_late, late))
            if step == _STEPS // 2:
                self._jobs.put(functools.partial(self._release, leaving))
            # The last arrivals and positions leave a step early, so as to be in before the slot ends.
            if attachments := _part(arriving, step, _STEPS - 1):
                self._jobs.put(functools.partial(self._attach, attachments))
            self._report([*_part(positions, step, _STEPS - 1), *(first_positions if step == _STEPS - 2 else ())])

    def wait(self) -> None:
        """Until the core has heard everything."""
        self._jobs.join()
        self._handovers.join()
        self._sessions.wait()

    def release_all(self) -> None:
        leaving = list(self._present.values())
        self._silence(leaving)
        self._release(leaving)
        self._sessions.wait()

    def _arrive(self, arrived: Sequence[tuple[str, int]]) -> list[Attachment]:
        attachments = []
        with self._prober.lock:
            for vehicle, gnb in arrived:
                number = len(self.everyone) + 1
                address = self._address(6 if 6 in self._pools and number % _IPV6_EVERY == 0 else 4)
                ue = Ue(self._sessions.name(vehicle, number), number, address, qfi=9 if number % _4G_EVERY else 0)
                self._present[vehicle] = ue
                self.everyone.append(ue)
                self._behind[ue] += 1
                attachments.append(self._gnbs.connect(ue, gnb))
        return attachments

    def _address(self, version: int) -> IPv4Address | IPv6Address:
        """An IPv6 UE has a /64. The first two places of a pool are left for its network and gateway."""
        pool, stride = self._pools[version], 1 if version == 4 else 2**64
        places = pool.num_addresses // stride - 3
        for place in itertools.islice(self._places[version], max(0, min(places, len(self._addresses) + 1))):
            address = pool[(2 + place % places) * stride + (version == 6)]
            if address not in self._addresses:
                self._addresses.add(address)
                return address
        if version == 6:
            return self._address(4)
        raise LabError(f"the pool {pool} has no address left for another UE: widen `ue_pools` in the inventory")

    def _attach(self, attachments: Sequence[Attachment]) -> None:
        with self._prober.lock:
            for ue, _, _ in attachments:
                self.named[ue.name] = ue
                self._ledger.restart(ue.name, time.time())
        self.reactions.telling(ARRIVAL, attachments)
        self._sessions.attach(attachments)
        with self._prober.lock:
            present = set(self._present.values())
            for ue, _, _ in attachments:
                ue.attached = ue in present
                self._behind[ue] -= 1
            self._prober.fill_sample(self._present.values())

    def _hand_over(self, attachments: Sequence[Attachment]) -> None:
        self.reactions.telling(HANDOVER, attachments)
        self._sessions.hand_over(attachments)

    def _hand_over_late(self, attachments: Sequence[Attachment]) -> None:
        self._hand_over(attachments)
        with self._prober.lock:
            self._behind.subtract(attachment.ue for attachment in attachments)

    def _silence(self, ues: list[Ue]) -> None:
        with self._prober.lock:
            for ue in ues:
                ue.attached = False

    def _release(self, ues: list[Ue]) -> None:
        while any(ue.in_flight for ue in ues):
            time.sleep(0.01)
        self._handovers.join()
        self._sessions.release(ues)
        with self._prober.lock:
            for ue in ues:
                del self.named[ue.name]
                self._addresses.discard(ue.address)

    def _report(self, rows: Sequence[tuple[str, float, float, float]]) -> None:
        positions = [{"ue": self._present[ue].name, "x": x, "y": y, "time": when} for ue, x, y, when in rows]
        for start in range(0, len(positions), _POSITIONS_PER_REQUEST):
            body = {"positions": positions[start : start + _POSITIONS_PER_REQUEST]}
            self._jobs.put(functools.partial(self._controller.call, "POST", "/v1/positions", body))


def _signal(jobs: queue.Queue[Callable[[], object]]) -> None:
    while True:
        jobs.get()()
        jobs.task_done()


def _part(items: Sequence[T], index: int, parts: int) -> Sequence[T]:
    return items[len(items) * index // parts : len(items) * (index + 1) // parts]
