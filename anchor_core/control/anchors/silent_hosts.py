"""gNBs and gateways that have stopped answering ARP while their ports stay up.

A port's state is not enough: where the switch tags TEIDs, a veth pair stands between the gNB's cable and its port.
"""

from __future__ import annotations

import logging
import math
from collections import deque
from ipaddress import ip_address

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.ports import SwitchesPort
from anchor_core.network.inventory import Host
from anchor_core.network.path_probes import arp_answerer, arp_probe, return_rule
from anchor_core.network.wiring import HostPort, Rule, Wiring

LOG = logging.getLogger(__name__)
_PER_ROUND, _MISSES = 10, 3


class SilentHosts:
    """Each round asks a few in turn, and those that owe an answer. One that has never answered is not judged."""

    def __init__(self, clock: Clock, outbox: Outbox, wiring: Wiring, switches: SwitchesPort, seconds: float) -> None:
        self._clock, self._outbox, self._switches, self._seconds = clock, outbox, switches, seconds
        self._wiring = wiring
        self._ports: dict[Host, HostPort] = {}
        self._answering: set[Host] = set()
        self._misses: dict[Host, int] = {}
        self.silent: set[Host] = set()
        self.rewire()

    def rewire(self) -> None:
        wiring, old_rules = self._wiring, self._rules()
        hosts = (*wiring.inventory.gnbs, *wiring.inventory.gateways) if self._seconds else ()
        self._ports = {host: wiring.hosts[ip_address(host.address).packed] for host in hosts}
        self._by_mac = {port.mac: host for host, port in self._ports.items()}
        self._turns = deque(hosts)
        self._answering, self.silent = self._answering.intersection(hosts), self.silent.intersection(hosts)
        self._misses = {host: misses for host, misses in self._misses.items() if host in self._ports}
        self._ask_at = self._clock.now if hosts else math.inf
        self._switches.replace(old_rules, self._rules())

    def _rules(self) -> list[Rule]:
        return [return_rule(port.switch, port.port) for port in self._ports.values()]

    def frame_returned(self, frame: bytes) -> None:
        if host := self._by_mac.get(arp_answerer(frame) or b""):
            self._answering.add(host)
            self._misses.pop(host, None)
            if host in self.silent:
                self.silent.remove(host)
                LOG.warning("%s, at port %d of switch %s, answers again", host.name, host.plug.port, host.plug.switch)

    def tick(self) -> None:
        if self._clock.now < self._ask_at:
            return
        self._ask_at = self._clock.now + self._seconds
        self._turns.rotate(_PER_ROUND)
        for host in dict.fromkeys([*self._misses, *(self._turns[i] for i in range(min(_PER_ROUND, len(self._turns))))]):
            port = self._ports[host]
            if self._misses.get(host, 0) >= _MISSES and host not in self.silent:
                self.silent.add(host)
                LOG.error("%s, at port %d of switch %s, has fallen silent", host.name, host.plug.port, host.plug.switch)
            if self._switches.holds([return_rule(port.switch, port.port)]):
                self._outbox.send_frames([arp_probe(port, host.address)])
                if host in self._answering:
                    self._misses[host] = self._misses.get(host, 0) + 1

    def next_due(self) -> float:
        return self._ask_at
