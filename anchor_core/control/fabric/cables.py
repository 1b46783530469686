"""Cables that are not where the inventory says. Their ports are up, so nothing else would notice them.

One switch is swept in each round, and a few more whose ports have changed. A sweep sends a link frame out of every
port, and asks each host's port for its host. A port that did not answer as it should is also asked for the hosts that
are missing from their own. Only an answer from the wrong place counts: silence is for others to judge.
"""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import islice

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.fabric.switches import Switches
from anchor_core.network import cable_probes, pipeline
from anchor_core.network.cable_probes import CONTROLLER_MAC, Answer, End
from anchor_core.network.inventory import Plug
from anchor_core.network.path_probes import Frame
from anchor_core.network.wiring import Rule, Wiring

LOG = logging.getLogger(__name__)
_CHANGED_PER_ROUND, _MISSING_PER_PORT = 4, 8
_SWEEPS_AFTER_A_CHANGE = 3  # One finds the port unexplained, the next asks further, and a host may be slow to come up.
_LAST_PORT = 0xFFFFFF00  # Higher numbers are OpenFlow's own.


class Cables:
    """`ports` says which ports of each connected switch are up. The fabric keeps it current."""

    def __init__(
        self,
        clock: Clock,
        outbox: Outbox,
        wiring: Wiring,
        switches: Switches,
        ports: Mapping[int, Mapping[int, bool]],
        seconds: float,
    ) -> None:
        self._clock, self._outbox, self._wiring, self._switches = clock, outbox, wiring, switches
        self._ports, self._seconds = ports, seconds
        self._rules: dict[int, Rule] = {}
        self._due = clock.now if seconds else math.inf
        self.rewire()

    def rewire(self) -> None:
        wiring, inventory = self._wiring, self._wiring.inventory
        self._names = {dpid: name for name, dpid in inventory.switches.items()}
        self._far_end: dict[End, End] = {}
        for link in inventory.links:
            a, b = End(inventory.switches[link.a], link.a_port), End(inventory.switches[link.b], link.b_port)
            self._far_end.update({a: b, b: a})
        hosts = [(gnb.plug, f"the gNB of {gnb.name}", gnb.address) for gnb in inventory.gnbs]
        hosts += [(host.plug, host.name, host.address) for host in (*inventory.gateways, *inventory.hosts)]
        for upf in (inventory.core, *inventory.upfs):
            hosts.append((upf.n6, f"N6 of the UPF at {upf.site}", inventory.n6_address or inventory.n3_address))
            hosts.append((upf.n3, f"the UPF at {upf.site}", inventory.n3_address))
        self._hosts = {plug.mac: (self._end(plug), what) for plug, what, _ in hosts}
        self._address_at = {self._end(plug): address for plug, _, address in hosts}
        self._turns = deque(wiring.index.values())
        self._changed = dict.fromkeys(self._ports, _SWEEPS_AFTER_A_CHANGE)  # How many more sweeps each is owed.
        self._unexplained: set[End] = set()  # Asked, and the right answer has not come.
        self._missing: dict[End, str] = {}  # The addresses of those hosts, the one asked for longest ago first.
        self._faults: dict[End, tuple[End | Answer, bool]] = {}  # What answered, and whether in the latest sweep.
        old, match = self._rules, (pipeline.CABLE_RETURN, CONTROLLER_MAC)
        self._rules = {at: (at, match, (pipeline.port(pipeline.CONTROLLER),)) for at in self._turns if self._seconds}
        self._switches.replace(old.values(), list(self._rules.values()))

    def ports_changed(self, switch: int, ports: Mapping[int, bool], complete: bool) -> None:
        self._changed[switch] = _SWEEPS_AFTER_A_CHANGE
        dpid = self._dpid(switch)
        for end in [end for end in self._faults if end.dpid == dpid and not self._ports[switch].get(end.port)]:
            del self._faults[end]
        for end in (End(dpid, port) for port, is_up in ports.items() if not is_up):
            if end in self._address_at:
                self._missing[end] = self._address_at[end]

    def frame_returned(self, frame: bytes) -> None:
        heard = cable_probes.read(frame) if frame.startswith(CONTROLLER_MAC) else None
        if heard is None or (here := cable_probes.arrival(frame)).dpid not in self._names:
            return
        if isinstance(heard, End) and heard.dpid in self._names:
            self._judge(heard, here, self._far_end.get(heard) == here)
        elif isinstance(heard, Answer) and (heard.mac in self._hosts or here in self._address_at):
            self._judge(here, heard, heard.mac in self._hosts and self._hosts[heard.mac][0] == here)

    def tick(self) -> None:
        if self._clock.now < self._due:
            return
        self._due = self._clock.now + self._seconds
        self._turns.rotate(-1)
        changed = list(islice(filter(self._can_sweep, self._changed), _CHANGED_PER_ROUND))
        for switch in changed:
            if owed := self._changed.pop(switch) - 1:
                self._changed[switch] = owed
        for switch in filter(self._can_sweep, dict.fromkeys((self._turns[0], *changed))):
            self._outbox.send_frames(self._sweep(switch))

    def next_due(self) -> float:
        return self._due

    def misplaced(self) -> list[tuple[str, int, str]]:
        """Each is a switch, a port, and what is wrong there. A link is named once."""
        found = []
        for end, (heard, _) in sorted(self._faults.items()):
            is_echo = isinstance(heard, End) and heard < end and self._faults.get(heard, (None,))[0] == end
            if not is_echo and (fault := self._fault(end, heard)):
                found.append((self._names[end.dpid], end.port, fault))
        return found

    def _can_sweep(self, switch: int) -> bool:
        return switch in self._ports and switch in self._rules and self._switches.holds([self._rules[switch]])

    def _sweep(self, switch: int) -> Iterator[Frame]:
        for end in (End(self._dpid(switch), port) for port, is_up in self._ports[switch].items() if is_up):
            if end.port > _LAST_PORT:
                continue
            addresses = [self._address_at[end]] if end in self._address_at else []
            heard, is_fresh = self._faults.pop(end, (None, False))
            if heard and is_fresh:
                self._faults[end] = heard, False
            if isinstance(heard, Answer):
                addresses.append(heard.address)
            elif end in self._unexplained and heard is None:
                for other in list(islice(self._missing, _MISSING_PER_PORT)):
                    addresses.append(self._missing.pop(other))
                    self._missing[other] = addresses[-1]
            self._unexplained.add(end)
            if end in self._address_at:
                self._missing[end] = self._address_at[end]
            frames = [cable_probes.arp_question(CONTROLLER_MAC, address) for address in dict.fromkeys(addresses)]
            for frame in (cable_probes.link_frame(CONTROLLER_MAC, end), *frames):
                yield Frame(switch, pipeline.port(end.port), frame)

    def _judge(self, end: End, heard: End | Answer, is_right: bool) -> None:
        if is_right:
            self._unexplained.discard(end)
            self._missing.pop(end, None)
            self._faults.pop(end, None)
        elif end in self._unexplained:  # A stranger behind the same port is no fault, once the right host has answered.
            if self._faults.get(end, (None,))[0] != heard and (fault := self._fault(end, heard)):
                LOG.error("%s %s", self._port(end), fault)
            self._faults[end] = heard, True

    def _fault(self, end: End, heard: End | Answer) -> str:
        """It is empty for a spare cable between two ports that the inventory does not use."""
        if isinstance(heard, Answer) and heard.mac in self._hosts:
            home, what = self._hosts[heard.mac]
            return f"has {what}, which belongs in {self._port(home)}"
        if isinstance(heard, Answer):
            return f"has {heard.address} with the MAC {heard.mac}, which is not in the inventory"
        for one in (end, heard):
            if one in self._far_end:
                return (
                    f"leads to {self._port(heard)}, but {self._port(one)} belongs to {self._port(self._far_end[one])}"
                )
        is_a_hosts = end in self._address_at or heard in self._address_at
        return f"leads to {self._port(heard)}, and one of them is a host's port" if is_a_hosts else ""

    def _port(self, end: End) -> str:
        return f"port {end.port} of switch {self._names[end.dpid]}"

    def _end(self, plug: Plug) -> End:
        return End(self._wiring.inventory.switches[plug.switch], plug.port)

    def _dpid(self, switch: int) -> int:
        return self._wiring.inventory.switches.get(self._wiring.names[switch], 0)
