"""The Mininet hosts that stand in for an inventory's equipment, and how each is set up. Nothing here needs root."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from anchor_core.network import edge_scripts
from anchor_core.network.inventory import GTPU_PORT, Inventory, Plug
from anchor_core.network.numbering import UE_POOLS

MTU = 1600  # Outer fragments would carry no TEID.
TUN = "ogstun"  # Open5GS's name, so that either UPF can attach to it.
# By IP version. Every site's edge server has the same address; the data network's server is behind the gateway.
EDGE_SERVER = {4: "198.18.1.1", 6: "fd00:ed9e::1"}
DATA_SERVER = {4: "198.18.2.1", 6: "fd00:da7a::1"}
PROBE_PORT = 5999
# All UPFs share one address, so each site stamps its G-PDUs with a source port of its own: this plus its number.
FIRST_SITE_PORT = 61000
_NO_IPV6 = {"ipv6/conf/all/disable_ipv6": 1}
_ACCEPT_LOCAL = {"ipv4/conf/all/accept_local": 1}  # A site's answer to a UE of its own comes back from the gateway.


@dataclass(frozen=True)
class HostSetup:
    """Interface `i` is `NAME-eth{i}` and goes to `plugs[i]`. `script` holds lines for a shell."""

    name: str
    plugs: tuple[Plug, ...] = ()
    address: str = ""
    script: Sequence[str] = ()
    sysctls: dict[str, int] = field(default_factory=_NO_IPV6.copy)


class Layout:
    """Mininet's names are short and numbered in the inventory's order: s1, gnb1, upf1, core, gateway, h1."""

    def __init__(self, inventory: Inventory, ipv6: bool = True) -> None:
        self.inventory = inventory
        self.switches = {switch: f"s{i}" for i, switch in enumerate(inventory.switches, 1)}
        self.gnbs = [f"gnb{i}" for i in range(1, len(inventory.gnbs) + 1)]
        self.upfs = (inventory.core, *inventory.upfs)
        self.sites = {upf.site: f"upf{i}" if i else "core" for i, upf in enumerate(self.upfs)}
        # By IP version. The lab's UEs need an IPv4 pool even where the inventory steers none.
        self.pools = {4: UE_POOLS[0]}
        self.pools.update({6 if ":" in pool else 4: pool for pool in reversed(inventory.ue_pools)})
        if not ipv6:
            self.pools.pop(6, None)
        self.has_data_network = bool(inventory.gateway and any(":" not in pool for pool in inventory.ue_pools))

    def hosts(self) -> Iterator[HostSetup]:
        """Each runs the script that `anchorctl edge` gives its role, and then what only the lab needs."""
        inventory = replace(self.inventory, ue_pools=tuple(self.pools.values()))
        for name, gnb in zip(self.gnbs, inventory.gnbs):
            script = [*edge_scripts.gnb(inventory, gnb, f"{name}-eth0", MTU, userspace=False)]
            yield HostSetup(name, (gnb.plug,), gnb.address, script)
        for number, upf in enumerate(self.upfs):
            name, plugs = self.sites[upf.site], tuple(dict.fromkeys((upf.n3, upf.n6)))
            n3, n6 = f"{name}-eth0", f"{name}-eth{len(plugs) - 1}"
            stamp = f"udp dport {GTPU_PORT} @th,72,8 255 udp sport set {FIRST_SITE_PORT + number}"
            script = [
                *edge_scripts.site(inventory, upf, n3, n6, TUN, MTU, userspace=False),
                *self._serve(EDGE_SERVER),
                f"ip link set {TUN} qlen 4096",
                f"nft 'table ip lab {{ chain stamp {{ type filter hook output priority 0; {stamp}; }}; }}'",
            ]
            yield HostSetup(name, plugs, inventory.n3_address, script, _ACCEPT_LOCAL)
        for number, host in enumerate(inventory.gateways, 1):
            name = f"gateway{number if number > 1 else ''}"
            script = [*edge_scripts.gateway(inventory, host, f"{name}-eth0", MTU, userspace=False)]
            yield HostSetup(name, (host.plug,), host.address, [*script, *self._serve(DATA_SERVER)], _ACCEPT_LOCAL)
        for number, host in enumerate(inventory.hosts, 1):
            yield HostSetup(f"h{number}", (host.plug,), host.address)

    def _serve(self, server: Mapping[int, str]) -> list[str]:
        return [f"ip address add {server[version]} dev lo" for version in self.pools]
