"""The quick way round a dead edge anchor: one rule for each gNB and gateway hands its frames to the core.

Its UEs' own rules are changed too, but a switch can take seconds over thousands of them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from anchor_core.control.clock import Clock
from anchor_core.control.fabric.switches import Switches
from anchor_core.network import pipeline
from anchor_core.network.wiring import CORE, Rule, Wiring

_LONGEST_SECONDS = 10.0  # A switch that is away never confirms, and the site must become usable again.


class _Bypass(NamedTuple):
    until: float
    sessions: set[int]  # The sessions that some switch may still steer to the dead anchor.
    links_down: frozenset[int]  # Its rules name ports, so it ends when routes change.
    rules: list[Rule]


class Bypasses:
    def __init__(self, clock: Clock, wiring: Wiring, switches: Switches) -> None:
        self._clock, self._wiring, self._switches = clock, wiring, switches
        self._open: dict[int, _Bypass] = {}

    def __bool__(self) -> bool:
        return bool(self._open)

    def open(self, site: int, sessions: Iterable[int]) -> None:
        now = self._clock.now
        if site not in self._open and not self._switches.routes.changing:
            self._open[site] = _Bypass(now + _LONGEST_SECONDS, set(sessions), self._switches.down, [*self._rules(site)])
            self._switches.put(self._open[site].rules)

    def note(self, seid: int, in_use: Iterable[int]) -> None:
        """The session is now steered only to the anchors `in_use`."""
        for site in self._open.keys() - in_use if self._open else ():
            self._open[site].sessions.discard(seid)

    def tick(self, core_serves: bool) -> None:
        for site, bypass in list(self._open.items()):
            is_over = self._clock.now >= bypass.until or not bypass.sessions
            if is_over or not core_serves or bypass.links_down != self._switches.down:
                self._switches.replace(self._open.pop(site).rules, [])

    def close_all(self) -> None:
        while self._open:
            self._switches.replace(self._open.popitem()[1].rules, [])

    def hold_open(self) -> list[Rule]:
        """While nothing can be stored, the sessions' own rules cannot follow. Returns the rules of every bypass."""
        self._open = {
            site: bypass._replace(until=self._clock.now + _LONGEST_SECONDS) for site, bypass in self._open.items()
        }
        return [rule for bypass in self._open.values() for rule in bypass.rules]

    def next_due(self) -> float:
        return min((bypass.until for bypass in self._open.values()), default=math.inf)

    def _rules(self, site: int) -> Iterator[Rule]:
        """Rules where frames enter, and at the core's switch, which would steer them back. So they cannot loop."""
        wiring = self._wiring
        dead, core = wiring.sites[site], wiring.sites[CORE]
        for link_port in wiring.core_links:
            yield wiring.core_switch, (pipeline.BYPASS, link_port, dead.n3.mac), (core.n3.mac, core.n3.port)
        entries = [(wiring.hosts[address], dead.n3, core.n3) for address in wiring.gnb_address.values()]
        for host, old, new in entries + [(gateway, dead.n6, core.n6) for gateway in wiring.gateways]:
            onward = self._switches.routes.port(host.switch, new.switch)
            port = new.port if host.switch == new.switch else pipeline.port(onward)
            if onward or host.switch == new.switch:
                yield host.switch, (pipeline.BYPASS, host.port, old.mac), (new.mac, port)
