"""The Mininet hosts that stand in for an inventory's equipment, and how each is set up. Nothing here needs root."""

from __future__ import annotations

from dataclasses import dataclass, field

from anchor_core.network.inventory import GTPU_PORT, Host, Inventory, Plug, Upf
from anchor_core.network.numbering import UE_POOLS
from anchor_core.network.teid_tag import NFT_RULE

MTU = 1600  # Outer fragments would carry no TEID.
TUN = "ogstun"  # Open5GS's name, so that either UPF can attach to it.
# By IP version. Every site's edge server has the same address; the data network's server is behind the gateway.
EDGE_SERVER = {4: "198.18.1.1", 6: "fd00:ed9e::1"}
DATA_SERVER = {4: "198.18.2.1", 6: "fd00:da7a::1"}
PROBE_PORT = 5999
# All UPFs share one address, so each site stamps its G-PDUs with a source port of its own: this plus its number.
FIRST_SITE_PORT = 61000
_NEXT_HOP_V6 = "fe80::1"
_ROUTER = {
    "ipv4/ip_forward": 1,
    "ipv6/conf/all/forwarding": 1,
    "ipv4/conf/all/accept_local": 1,  # A site's answer to a UE of its own comes back from the gateway.
    **{f"ipv4/conf/{scope}/{name}": 0 for scope in ("all", "default") for name in ("rp_filter", "send_redirects")},
}


@dataclass(frozen=True)
class HostSetup:
    """Interface `i` is `NAME-eth{i}` and goes to `plugs[i]`. `ip` holds lines for `ip -batch`."""

    name: str
    plugs: tuple[Plug, ...]
    address: str
    ip: list[str]
    sysctls: dict[str, int] = field(default_factory=dict)
    nft: str = ""
    rules: list[list[str]] = field(default_factory=list)  # Arguments of `ip`: a batch cannot switch IP version.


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

    def hosts(self) -> list[HostSetup]:
        inventory = self.inventory
        return [
            *(_plain(name, gnb, _tagging(name)) for name, gnb in zip(self.gnbs, inventory.gnbs)),
            *(self._site(number, upf) for number, upf in enumerate(self.upfs)),
            *(self._gateway(f"gateway{i if i > 1 else ''}", host) for i, host in enumerate(inventory.gateways, 1)),
            *(_plain(f"h{i}", host) for i, host in enumerate(inventory.hosts, 1)),
        ]

    def _site(self, number: int, upf: Upf) -> HostSetup:
        inventory, name = self.inventory, self.sites[upf.site]
        plugs = tuple(dict.fromkeys((upf.n3, upf.n6)))
        n3, n6 = f"{name}-eth0", f"{name}-eth{len(plugs) - 1}"
        lines = [*_on_link(n3, inventory.n3_address), f"tuntap add {TUN} mode tun", f"link set {TUN} up qlen 4096"]
        if inventory.n6_address not in (None, inventory.n3_address):
            lines.append(f"address add {inventory.n6_address}/32 dev {n6}")
        for version, pool in self.pools.items():
            lines += [f"address add {EDGE_SERVER[version]} dev lo", f"route add {pool} dev {TUN}"]
            if inventory.gateway:
                # What a UE sends, even to another UE, goes to the gateway, which knows where the other one is.
                everything = "0.0.0.0/0" if version == 4 else "::/0"
                gateway = inventory.gateway
                lines += _route_via(f"{everything} table 100", version, gateway.address, gateway.plug, n6)
        rules = [[f"-{version}", "rule", "add", "iif", TUN, "lookup", "100"] for version in self.pools]
        if upf.server and inventory.gateway:
            neighbour = f"neighbour add {inventory.gateway.address} lladdr {inventory.gateway.plug.mac} dev {n6}"
            lines += [f"address add {upf.server} dev lo", neighbour, f"rule add from {upf.server} iif lo lookup 100"]
        stamp = f"udp dport {GTPU_PORT} @th,72,8 255 udp sport set {FIRST_SITE_PORT + number}"
        nft = f"table ip lab {{ chain stamp {{ type filter hook output priority 0; {stamp}; }}; }}"
        return HostSetup(name, plugs, inventory.n3_address, lines, _ROUTER, nft, rules)

    def _gateway(self, name: str, gateway: Host) -> HostSetup:
        inventory, device = self.inventory, f"{name}-eth0"
        lines = _on_link(device, gateway.address)
        for server in inventory.servers():
            lines += _route_via(server, 4, inventory.n6_address or inventory.n3_address, inventory.core.n6, device)
        for version, pool in self.pools.items():
            lines.append(f"address add {DATA_SERVER[version]} dev lo")
            lines += _route_via(pool, version, inventory.n6_address or inventory.n3_address, inventory.core.n6, device)
        sysctls = {**_ROUTER, f"ipv4/conf/{device}/send_redirects": 0}
        return HostSetup(name, (gateway.plug,), gateway.address, lines, sysctls)


def _plain(name: str, host: Host, nft: str = "") -> HostSetup:
    lines = _on_link(f"{name}-eth0", host.address)
    return HostSetup(name, (host.plug,), host.address, lines, {"ipv6/conf/all/disable_ipv6": 1}, nft)


def _tagging(name: str) -> str:
    hook = f'type filter hook egress device "{name}-eth0" priority 0'
    return f"table netdev anchor {{ chain tag {{ {hook}; {NFT_RULE}; }}; }}"


def _on_link(device: str, address: str) -> list[str]:
    """An inventory has no subnets, so a host asks by ARP for every address."""
    return ["link set lo up", f"address add {address}/32 dev {device}", f"route add default dev {device}"]


def _route_via(target: str, version: int, address: str, plug: Plug, device: str) -> list[str]:
    if version == 4:
        return [f"route add {target} via {address} dev {device} onlink"]
    return [
        f"neighbour add {_NEXT_HOP_V6} lladdr {plug.mac} dev {device}",
        f"route add {target} via {_NEXT_HOP_V6} dev {device}",
    ]
