"""With several gateways: which are alive, and which one each site's traffic leaves by.

A site always addresses the first gateway. Its switch hands the frame to the nearest that is alive, so a failover is one
rule for each site, and nothing changes on the sites themselves.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.fabric.switches import Switches
from anchor_core.network import pipeline
from anchor_core.network.path_probes import arp_answerer, arp_probe, return_rule
from anchor_core.network.wiring import HostPort, Rule, Wiring

LOG = logging.getLogger(__name__)
_ASK_SECONDS, _MISSES = 0.15, 3


class Gateways:
    """Each is asked by an ARP probe. One that has never answered may not know those, and counts as alive."""

    def __init__(self, clock: Clock, outbox: Outbox, wiring: Wiring, switches: Switches) -> None:
        self._clock, self._outbox, self._wiring, self._switches = clock, outbox, wiring, switches
        self._all: tuple[HostPort, ...] = ()
        self._misses: dict[int, int] = {}  # By position in the inventory, as are the next two.
        self._unplugged: set[int] = set()
        self._down: set[int] = set()
        self._rules: list[Rule] = []
        self.rewire()

    def rewire(self) -> None:
        old, self._all = self._all, self._wiring.gateways if len(self._wiring.gateways) > 1 else ()
        moved = {old.index(gateway): number for number, gateway in enumerate(self._all) if gateway in old}
        self._misses = {moved[number]: misses for number, misses in self._misses.items() if number in moved}
        self._unplugged, self._down = ({moved[n] for n in some if n in moved} for some in (self._unplugged, self._down))
        self._ask_at = self._clock.now if self._all else math.inf
        self._steer()

    def names_down(self) -> list[str]:
        return [self._wiring.inventory.gateways[number].name for number in sorted(self._down)]

    def ports_changed(self, switch: int, ports: Mapping[int, bool], complete: bool) -> None:
        for number, gateway in enumerate(self._all):
            port = int.from_bytes(gateway.port, "big")
            if gateway.switch == switch and (complete or port in ports):
                (self._unplugged.discard if ports.get(port) else self._unplugged.add)(number)

    def frame_returned(self, frame: bytes) -> None:
        for number, gateway in enumerate(self._all):
            if arp_answerer(frame) == gateway.mac:
                self._misses[number] = 0

    def tick(self) -> None:
        if not self._all:
            return
        is_due, links_down = self._clock.now >= self._ask_at, self._switches.down
        silent = {number for number, misses in self._misses.items() if misses >= _MISSES + (not is_due)}
        cut_off = {n for n, gateway in enumerate(self._all) if gateway.switch not in self._switches.awaited_gateways}
        down = self._unplugged | silent | cut_off
        for number in down ^ self._down:
            name, state = self._wiring.inventory.gateways[number].name, "down" if number in down else "up"
            LOG.warning("the gateway %s is %s", name, state)
        if (down, links_down) != (self._down, self._steered_without):
            self._down = down
            self._steer()
        if is_due:
            self._ask_at = self._clock.now + _ASK_SECONDS
            self._ask()

    def next_due(self) -> float:
        return self._ask_at

    def _ask(self) -> None:
        for number, gateway in enumerate(self._all):
            if self._switches.holds([return_rule(gateway.switch, gateway.port)]):
                self._outbox.send_frames([arp_probe(gateway, self._wiring.inventory.gateways[number].address)])
                if number in self._misses:
                    self._misses[number] += 1

    def _steer(self) -> None:
        self._steered_without, distance = self._switches.down, self._switches.routes.distance
        old, self._rules = self._rules, [return_rule(gateway.switch, gateway.port) for gateway in self._all]
        for site in self._wiring.sites.values() if self._all else ():
            away = [distance[site.n6.switch, gateway.switch] for gateway in self._all]
            best = min(range(len(away)), key=lambda n: (math.isinf(away[n]), n in self._down, away[n]))
            match = pipeline.TO_GATEWAY, site.n6.port, self._all[0].mac
            self._rules.append((site.n6.switch, match, (self._all[best].mac,)))
        self._switches.skip_gathering(self._switches.replace(old, self._rules))
