"""Which of the switch ports that UPFs, gNBs and other hosts are plugged into are down. Links are the fabric's."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from anchor_core.network.inventory import Host, Plug
from anchor_core.network.wiring import HostPort, Wiring

LOG = logging.getLogger(__name__)


class HostPorts:
    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._down: set[tuple[int, int]] = set()
        self.rewire()

    def rewire(self) -> None:
        wiring, inventory = self._wiring, self._wiring.inventory
        self._numbers: dict[int, set[int]] = defaultdict(set)  # By switch.
        for plug in inventory.plugs():
            self._numbers[wiring.index[plug.switch]].add(plug.port)
        self._hosts = [("gnb", gnb) for gnb in inventory.gnbs] + [("host", host) for host in inventory.hosts]
        self._hosts += [("gateway", gateway) for gateway in inventory.gateways]
        self._down = {(switch, number) for switch, number in self._down if number in self._numbers[switch]}

    def change(self, switch: int, ports: Mapping[int, bool], complete: bool) -> bool:
        """`ports` says which are up. If it is `complete`, one that it lacks is down. Returns whether that is news."""
        named = (number for number in self._numbers[switch] if complete or number in ports)
        changed = {(switch, number) for number in named if ((switch, number) in self._down) == bool(ports.get(number))}
        self._down ^= changed
        for role, host in self._hosts if changed else ():
            if (end := self._end(host.plug)) in changed:
                state = "down" if end in self._down else "up"
                where = host.plug.port, host.plug.switch
                LOG.warning("port %d of switch %s, to %s (%s), is %s", *where, host.name, role, state)
        return bool(changed)

    def is_down(self, host: HostPort) -> bool:
        return (host.switch, int.from_bytes(host.port, "big")) in self._down

    def hosts_down(self, silent: Collection[Host]) -> Iterator[tuple[str, Host]]:
        """Yields each host that is down, with its role. UPFs are left out: one may have no port until it starts."""
        for role, host in self._hosts if silent or self._down else ():
            if host in silent or self._end(host.plug) in self._down:
                yield role, host

    def _end(self, plug: Plug) -> tuple[int, int]:
        return self._wiring.index[plug.switch], plug.port
