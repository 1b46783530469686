"""Which addresses and TEIDs a UE may have. The sites and the gateway route only the pools, and lose the rest."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from ipaddress import ip_address, ip_network

from anchor_core.network.inventory import Inventory
from anchor_core.pfcp.values import address_text

LOG = logging.getLogger(__name__)
_OWNED_OCTETS = 8  # A session owns all of an IPv4 address, and the /64 of an IPv6 one.


class Pools:
    """Addresses are as sessions hold them: four octets, or the eight of a /64."""

    def __init__(self, inventory: Inventory) -> None:
        self._refuses, self._listed, probe = inventory.refuses_outside_pools, inventory.ue_pools, inventory.probe
        self._ranges: dict[int, list[tuple[bytes, bytes]]] = {4: [], _OWNED_OCTETS: []}  # By an address's length.
        for pool in map(ip_network, inventory.ue_pools):
            first, last = pool[0].packed[:_OWNED_OCTETS], pool[-1].packed[:_OWNED_OCTETS]
            self._ranges[len(first)].append((first, last))
        self.reserved: set[int | bytes] = set()  # For the controller's own sessions.
        if probe:
            self.reserved.update(ip_address(ue).packed[:_OWNED_OCTETS] for ue in probe.ues)
            self.reserved.update(range(probe.teid, probe.teid + len(probe.ues)))
        self._warned: set[int] = set()

    def covers(self, address: bytes) -> bool:
        for first, last in self._ranges[len(address)]:  # noqa: SIM110 (a start asks this of every session)
            if first <= address <= last:
                return True
        return False

    def objection(self, key: int | bytes) -> str | None:
        """Why no session may be given this TEID or address. One that is only doubtful gets a warning."""
        if key in self.reserved:
            what = f"TEID {key}" if isinstance(key, int) else address_text(key)
            return f"{what} is set aside under the inventory's `probe`"
        if isinstance(key, int) or self.covers(key):
            return None
        if self._refuses and self._ranges[len(key)]:
            return f"{address_text(key)} is outside the inventory's ue_pools, {', '.join(self._listed)}"
        self.warn_of((key,))
        return None

    def warn_of(self, addresses: Iterable[bytes]) -> None:
        """Warns of the first address in each IP version that no pool covers."""
        for address in addresses:
            if len(address) not in self._warned and not self.covers(address):
                self._warned.add(len(address))
                LOG.warning(
                    "the UE address %s is outside ue_pools, so its packets may be lost; others like it are not logged",
                    address_text(address),
                )
