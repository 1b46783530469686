"""Numbered probes: steadily for a sample of UEs, and densely for UEs that relocate."""

from __future__ import annotations

import contextlib
import itertools
import math
import random
import socket
import threading
import time
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterable
from ipaddress import ip_address

from anchor_lab.emulation.experiment import Experiment
from anchor_lab.hosts.gnbs import Downlink, Gnbs
from anchor_lab.hosts.ues import Ue, udp_packet, udp_payload
from mininet_topos.layout import DATA_SERVER, EDGE_SERVER, FIRST_SITE_PORT, PROBE_PORT, Layout
from mininet_topos.namespaces import inside, udp_socket

EDGE, DATA_NETWORK, PEER = "edge", "data_network", "peer"
DENSE_UES, DENSE_RATE, DENSE_TOTAL = 200, 20.0, 1500.0  # At most so many UEs, and probes a second for each and all.
# A port of userspace Open vSwitch queues about 208 kB, and each packet takes some 800 bytes more than its size.
_QUEUE_BYTES, _PACKET_OVERHEAD = 160_000, 900
_OVERTAKEN_SECONDS, _GIVEN_UP_SECONDS = 0.25, 3.0
_EDGE_SERVERS = {version: ip_address(address).packed for version, address in EDGE_SERVER.items()}


class Probe:
    """To an edge server and back, or one way to `ue`, from the data network or from the UE `sender`."""

    __slots__ = ("carrier", "forwarded_for", "kind", "received", "sampled", "sender", "sent", "ue")

    def __init__(self, kind: str, ue: Ue, sender: Ue | None, sent: float, sampled: bool = True) -> None:
        self.kind, self.ue, self.sender, self.sent = kind, ue, sender, sent
        self.sampled = sampled  # As against dense.
        self.received = math.inf
        self.carrier: str | None = None  # The site that sent it to the gNB.
        self.forwarded_for = 0.0  # Seconds since the UE had left that gNB.


class _Round:
    """UEs that are probed in turn."""

    def __init__(self) -> None:
        self.ues: deque[Ue] = deque()
        self.credit = 0.0


class Prober:
    """`run` has a thread of its own. Whoever changes a UE or a gNB meanwhile holds `lock`."""

    def __init__(self, experiment: Experiment, layout: Layout, gnbs: Gnbs, gateway_pid: int | None) -> None:
        self.lock = threading.RLock()
        self.probes: list[Probe] = []
        self.duplicates = 0
        self.sending = True
        self.deliver_other: Callable[[bytes], object] = bool  # What is no probe, and has reached its UE.
        self._experiment, self._gnbs = experiment, gnbs
        self._carriers = {FIRST_SITE_PORT + number: upf.site for number, upf in enumerate(layout.upfs)}
        self._random = random.Random(experiment.seed)
        self._sample, self._dense = _Round(), _Round()
        self._dense_until: dict[Ue, float] = {}
        self._turns: Counter[Ue] = Counter()
        self._in_flight: OrderedDict[int, Probe] = OrderedDict()
        self._window = _QUEUE_BYTES // (_PACKET_OVERHEAD + 2 * experiment.probe_bytes)
        self._newest_answered = 0.0
        self._data_server: dict[int, socket.socket] = {}
        self._kinds: tuple[str, ...] = (EDGE,)
        if gateway_pid and layout.has_data_network:
            self._kinds = (EDGE, DATA_NETWORK, EDGE, PEER)
            with inside(gateway_pid):
                self._data_server = {version: udp_socket(DATA_SERVER[version], PROBE_PORT) for version in layout.pools}

    def fill_sample(self, ues: Iterable[Ue]) -> None:
        """Draw replacements for the sampled UEs that have left."""
        with self.lock:
            kept = [ue for ue in self._sample.ues if ue.attached]
            taken = set(kept)
            others = [ue for ue in ues if ue.attached and ue not in taken]
            drawn = self._random.sample(others, min(len(others), self._experiment.probed - len(kept)))
            self._sample.ues = deque(kept + drawn)

    def probe_densely(self, ue: Ue, until: float, room: int = DENSE_UES) -> None:
        with self.lock:
            if ue in self._dense_until:
                self._dense_until[ue] = until
            elif len(self._dense_until) < room:
                self._dense_until[ue] = until
                self._dense.ues.appendleft(ue)

    def is_quiet(self) -> bool:
        return not self._in_flight

    def run(self) -> None:
        before = time.time()
        while True:
            self._gnbs.wait(0.004)
            with self.lock:
                now = time.time()
                for downlink in self._gnbs.receive():
                    self._receive(downlink, now)
                self._give_up(now)
                if self.sending:
                    elapsed = now - before
                    self._take_turns(self._sample, elapsed * self._experiment.probe_rate * len(self._sample.ues), now)
                    self._take_turns(self._dense, elapsed * min(DENSE_RATE * len(self._dense.ues), DENSE_TOTAL), now)
                before = now

    def _take_turns(self, turn: _Round, credit: float, now: float) -> None:
        turn.credit = min(turn.credit + credit, len(turn.ues), self._window / 2)
        while turn.credit >= 1 and turn.ues and self._has_room(now):
            turn.credit -= 1
            ue = turn.ues.popleft()
            if ue.attached:
                self._send(ue, turn is self._sample)
            if turn is self._sample or self._dense_until[ue] > now:
                turn.ues.append(ue)
            else:
                del self._dense_until[ue]

    def _has_room(self, now: float) -> bool:
        """A window that is full of lost probes lets one more through now and then, whose answer frees it.

        Without faults the probes are rather queued than lost, and more of them would overflow Open vSwitch's queue.
        """
        if len(self._in_flight) < self._window:
            return True
        return bool(self._experiment.faults) and self.probes[-1].sent < now - _OVERTAKEN_SECONDS

    def _send(self, ue: Ue, sampled: bool) -> None:
        self._turns[ue] += 1
        kind = self._kinds[(self._turns[ue] + ue.number) % len(self._kinds)]
        sender = self._peer_of(ue) if kind == PEER else None if kind == DATA_NETWORK else ue
        if kind == PEER and sender is None:
            kind = DATA_NETWORK
        number = len(self.probes)
        # Dense probes stay small, or the load that they add would itself make the controller move the UE.
        payload = number.to_bytes(8, "big").ljust(self._experiment.probe_bytes if sampled else 0, b"\0")
        probe = self._in_flight[number] = Probe(kind, ue, sender, time.time(), sampled)
        self.probes.append(probe)
        ue.in_flight += 1
        if sender is None:
            with contextlib.suppress(OSError):
                self._data_server[ue.address.version].sendto(payload, (str(ue.address), PROBE_PORT))
            return
        sender.in_flight += 1
        destination = ue.address.packed if kind == PEER else _EDGE_SERVERS[ue.address.version]
        self._gnbs.send(sender, udp_packet(sender.address.packed, destination, payload))

    def _peer_of(self, ue: Ue) -> Ue | None:
        peers = itertools.islice(self._sample.ues, 20)
        return next((p for p in peers if p.attached and p is not ue and p.address.version == ue.address.version), None)

    def _receive(self, downlink: Downlink, now: float) -> None:
        payload = udp_payload(downlink.packet, downlink.ue.address.packed) or b""
        if not payload and downlink.delivered:
            self.deliver_other(downlink.packet)
        number = int.from_bytes(payload[:8], "big")
        if len(payload) < 8 or number >= len(self.probes):
            return
        probe = self.probes[number]
        if probe.carrier is not None:
            self.duplicates += 1
        elif not downlink.delivered:
            probe.forwarded_for = downlink.forwarded_for
        elif probe.ue is downlink.ue:
            probe.received, probe.carrier = now, self._carriers.get(downlink.source_port, "unknown")
            probe.forwarded_for = downlink.forwarded_for
            self._newest_answered = max(self._newest_answered, probe.sent)
        self._land(number)

    def _give_up(self, now: float) -> None:
        """Free the window of probes that are probably lost. One that does come later still counts."""
        while self._in_flight:
            number, probe = next(iter(self._in_flight.items()))
            if probe.sent > max(self._newest_answered - _OVERTAKEN_SECONDS, now - _GIVEN_UP_SECONDS):
                return
            self._land(number)

    def _land(self, number: int) -> None:
        probe = self._in_flight.pop(number, None)
        for ue in (probe.ue, probe.sender) if probe else ():
            if ue:
                ue.in_flight -= 1
