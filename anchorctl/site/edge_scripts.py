"""The shell scripts that make a Linux machine a switch, a gNB's host, a site or the gateway. Each may be run again."""

from __future__ import annotations

import hashlib
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from ipaddress import ip_network
from typing import NamedTuple

from anchor_core.network.inventory import GTPU_PORT, VXLAN_SETTINGS, Host, Inventory, Plug, Upf, Vxlan
from anchor_core.network.teid_tag import NFT_RULE, NFT_VLAN_RULE
from anchorctl.site.boot import Parts

Lines = Iterator[str]  # Interface names are checked by the caller, and addresses by the inventory's reader.
_TABLE = GTPU_PORT  # The routing table, and the priority of its rule. Any free number would do.
_N3_TABLE = _TABLE + 2
_STAND_INS = {4: ip_network("169.254.215.0/24"), 6: ip_network("100::2152:0/112")}  # See `_answer_pings`.
_NEXT_HOP_V6 = "fe80::1"
_OVS = "ovs-vsctl --timeout=30"


class Bridge(NamedTuple):
    switch: str
    device: str
    controllers: Sequence[str]  # Targets in Open vSwitch's form.
    mtu: int
    userspace: bool
    tags: bool  # Whether gNBs' TEIDs are tagged here.


def switch(inventory: Inventory, bridge: Bridge, devices: Mapping[int, str]) -> Parts:
    """`devices` are by OpenFlow port."""
    name, tunnels = bridge.switch, tunnel_ports(inventory, bridge.switch)
    gnb_ports = {gnb.plug.port for gnb in inventory.gnbs if gnb.plug.switch == name}
    whole, parts = list(_bridge(bridge, f"{inventory.switches[name]:016x}")), {}
    for port, what in sorted(ports(inventory, name).items()):
        if port in tunnels:
            device = f"vx{zlib.crc32(f'{bridge.device} {port}'.encode()):08x}"
            whole.append(f"# Port {port}, {what}, across routers. BFD sees a cut within 0.3 s.")
            whole += _add_tunnel(bridge.device, device, port, tunnels[port])
        elif port in devices:
            lines = _plug_into(bridge, devices[port], port, port in gnb_ports)
            parts[f"2-{devices[port]}"] = [f"# Port {port}, {what}.", *lines]
        else:
            whole.append(f"# Port {port}, {what}, is left as it is. To add it, give --port {port}=DEVICE.")
    return {f"1-{bridge.device}": whole, **parts}


def unlisted_switch(bridge: Bridge, gnbs: Sequence[str], others: Sequence[str]) -> Parts:
    """With no inventory. Open vSwitch numbers the devices, and a new bridge's datapath id follows from its name."""
    present = f"{_OVS} get bridge {bridge.device} other-config:datapath-id 2> /dev/null"
    dpid = f"$({present} || echo {hashlib.sha256(bridge.switch.encode()).hexdigest()[:16]})"
    parts = {f"2-{device}": _plug_into(bridge, device, None, device in gnbs) for device in (*gnbs, *others)}
    return {f"1-{bridge.device}": _bridge(bridge, dpid), **parts}


def _bridge(bridge: Bridge, dpid: str) -> Lines:
    yield "# In secure mode the rules stay, and traffic goes on, while the controller is away."
    description = re.sub(r"[^A-Za-z0-9_.-]", "_", bridge.switch)  # `discover` names the switch by it.
    settings = [
        f"protocols=OpenFlow13 fail_mode=secure other-config:dp-desc={description}",
        f"other-config:datapath-id={dpid} other-config:disable-in-band=true",
        *(["datapath_type=netdev"] if bridge.userspace else []),
    ]
    yield f"{_OVS} --may-exist add-br {bridge.device} -- set bridge {bridge.device} " + " \\\n    ".join(settings)
    targets = [
        f"-- --id=@c{n} create controller 'target=\"{target}\"' max_backoff=1000"
        for n, target in enumerate(bridge.controllers)
    ]
    names = ",".join(f"@c{n}" for n in range(len(targets)))
    yield " \\\n    ".join([_OVS, *targets, f"-- set bridge {bridge.device} controller={names} > /dev/null"])
    if bridge.controllers[0].startswith("ssl:"):
        yield "# TLS also needs: ovs-vsctl set-ssl KEY CERTIFICATE AUTHORITY"


def _plug_into(bridge: Bridge, device: str, port: int | None, is_gnb: bool) -> Lines:
    yield f"ip link set {device} up mtu {bridge.mtu}"
    if is_gnb and bridge.tags:
        yield from _tag_on_ingress(bridge.device, device, bridge.mtu)
        device = f"{_stem(device)}-ovs"
    else:
        yield f"{_OVS} --if-exists del-port {_stem(device)}-ovs"
        yield f"nft delete table netdev anchor_{device} 2> /dev/null || true"  # It may have been tagged before.
    if port:
        yield from _add_port(bridge.device, device, port)
        return
    yield f"{_OVS} --may-exist add-port {bridge.device} {device}"
    yield "# The port keeps the number that it was given."
    yield f'{_OVS} set interface {device} ofport_request="$({_OVS} get interface {device} ofport)"'


def tunnel_ports(inventory: Inventory, name: str) -> dict[int, Vxlan]:
    """In each, `a` is this switch's end."""
    links = [(link, link.vxlan) for link in inventory.links if link.vxlan]
    found = {link.a_port: vxlan for link, vxlan in links if link.a == name}
    return {**found, **{link.b_port: Vxlan(vxlan.b, vxlan.a, vxlan.vni) for link, vxlan in links if link.b == name}}


def _add_tunnel(bridge: str, device: str, port: int, vxlan: Vxlan) -> Lines:
    ends = f"options:local_ip={vxlan.a} options:remote_ip={vxlan.b} options:key={vxlan.vni}"
    yield from _add_port(bridge, device, port, ends, " ".join(VXLAN_SETTINGS))


def _add_port(bridge: str, device: str, port: int, *settings: str) -> Lines:
    add = f"{_OVS} --may-exist add-port {bridge} {device} -- set interface {device} ofport_request={port}"
    yield " \\\n    ".join([add, *settings])
    # ovs-vsctl succeeds even where the port could not be opened, or its number is taken.
    complaint = f"echo '{device} has not become port {port}: see ovs-vsctl show' >&2"
    yield f'[ "$({_OVS} get interface {device} ofport)" = {port} ] || {{ {complaint}; exit 1; }}'


def ports(inventory: Inventory, name: str) -> dict[int, str]:
    """What is plugged into each port of a switch. Names are escaped, so that none can end a comment."""
    plugged = [(host.plug, f"the host {host.name!r}") for host in inventory.named_hosts()]
    plugged += [(gnb.plug, f"the gNB of {gnb.name!r}") for gnb in inventory.gnbs]
    for upf in (inventory.core, *inventory.upfs):
        plugged += [(upf.n6, f"N6 of the UPF at {upf.site!r}"), (upf.n3, f"the UPF at {upf.site!r}")]
    found = {plug.port: what for plug, what in plugged if plug.switch == name}
    found.update({link.a_port: f"the link to {link.b!r}" for link in inventory.links if link.a == name})
    found.update({link.b_port: f"the link to {link.a!r}" for link in inventory.links if link.b == name})
    return found


def gnb(inventory: Inventory, host: Host, device: str, mtu: int, userspace: bool) -> Lines:
    yield from _plug_in(device, host.plug, mtu, userspace)
    yield f"ip route replace {inventory.n3_address} dev {device}"
    yield "# OpenFlow cannot see a TEID, so this copies it into the source MAC."
    yield from _nft(
        f"netdev anchor_{device}", [("tag", f'egress device "{device}" priority 0', [NFT_RULE, NFT_VLAN_RULE])]
    )


def site(inventory: Inventory, upf: Upf, n3: str, n6: str, tun: str, mtu: int, userspace: bool) -> Lines:
    for device, plug in {n3: upf.n3, n6: upf.n6}.items():
        yield from _plug_in(device, plug, mtu, userspace)
    yield "# Every UPF holds the same address. The switch answers ARP, so they never hear of each other."
    yield f"ip address replace {inventory.n3_address}/32 dev {n3}"
    if inventory.n6_address not in (None, inventory.n3_address):
        yield f"ip address replace {inventory.n6_address}/32 dev {n6}"
    yield "# What the UPF sends from that address leaves by N3, so a new gNB needs nothing here."
    yield f"ip route replace default dev {n3} table {_N3_TABLE}"
    for host in inventory.gateways:
        yield f"ip route replace {host.address} dev {n6}"
    for elsewhere in (*(host.address for host in inventory.gateways), *inventory.ue_pools):
        if ":" not in elsewhere:
            yield f"ip route replace throw {elsewhere} table {_N3_TABLE}"
    rule = f"priority {_N3_TABLE} from {inventory.n3_address} iif lo lookup {_N3_TABLE}"
    yield f"ip rule list {rule} | grep -q . || ip rule add {rule}"
    yield f"ip link show {tun} > /dev/null 2>&1 || ip tuntap add {tun} mode tun"
    yield f"ip link set {tun} up mtu {_largest_packet(inventory)}"
    yield from _forward(inventory, {n3, n6, tun})
    for pool in inventory.ue_pools:
        yield f"ip route replace {pool} dev {tun}"
    yield from _answer_pings(inventory, tun)
    if gateway := inventory.gateway:
        yield "# What a UE sends, even to another UE, goes to the gateway, unless it is for this machine. No NAT here."
        for version in _versions(inventory):
            everything = "0.0.0.0/0" if version == 4 else "::/0"
            yield from _route(f"{everything} table {_TABLE}", gateway.address, gateway.plug, n6)
            yield f"ip -{version} rule delete priority {_TABLE} iif {tun} 2> /dev/null || true"
            yield f"ip -{version} rule add priority {_TABLE} iif {tun} lookup {_TABLE}"
        if upf.server:
            yield "# The site's own address. What it sends goes to the gateway, whose switch knows each UE's anchor."
            yield f"ip address replace {upf.server}/32 dev lo"
            yield f"ip neighbour replace {gateway.address} lladdr {gateway.plug.mac} dev {n6}"
            yield f"echo 1 > /proc/sys/net/ipv4/conf/{n6}/accept_local"
            yield f"ip rule delete priority {_TABLE + 1} iif lo 2> /dev/null || true"
            yield f"ip rule add priority {_TABLE + 1} from {upf.server} iif lo lookup {_TABLE}"


def gateway(inventory: Inventory, host: Host, device: str, mtu: int, userspace: bool) -> Lines:
    yield from _plug_in(device, host.plug, mtu, userspace)
    yield from _forward(inventory, {device})
    yield "# While the controller is away, the switch answers only ARP requests from this device's address."
    yield f"echo 2 > /proc/sys/net/ipv4/conf/{device}/arp_announce"
    yield "# The pools lie behind the UPFs' shared address. The switch picks each UE's anchor."
    mtu_of_ues = f" mtu {_largest_packet(inventory)}"
    for pool in (*inventory.ue_pools, *inventory.servers()):
        yield from _route(pool, inventory.n6_address or inventory.n3_address, inventory.core.n6, device, mtu_of_ues)


def _largest_packet(inventory: Inventory) -> int:
    """Linux turns IPv6 off on a device whose MTU is below 1280."""
    return max(inventory.ue_mtu, 1280 * (6 in _versions(inventory)))


def _answer_pings(inventory: Inventory, tun: str) -> Lines:
    """Open5GS keeps a pool's first address as its gateway, but free5GC gives it to a UE. So the site cannot hold it."""
    yield "# A UE's ping to the first address of its pool is answered here. A stand-in address takes only the pings."
    inwards, outwards = [], []
    for number, pool in enumerate(map(ip_network, inventory.ue_pools), 1):
        if pool.num_addresses > 2 and number < _STAND_INS[pool.version].num_addresses:
            ip, icmp = ("ip", "icmp") if pool.version == 4 else ("ip6", "icmpv6")
            stand_in = _STAND_INS[pool.version][number]
            yield f"ip address replace {stand_in} dev lo" + " scope host" * (pool.version == 4)
            inwards.append(f'iifname "{tun}" {ip} daddr {pool[1]} {icmp} type echo-request {ip} daddr set {stand_in}')
            outwards.append(f"{ip} saddr {stand_in} {icmp} type echo-reply {ip} saddr set {pool[1]}")
    chains = [("ask", "prerouting priority raw", inwards), ("answer", "output priority raw", outwards)]
    yield from _nft(f"inet anchor_{tun}", chains)


def _plug_in(device: str, plug: Plug, mtu: int, userspace: bool) -> Lines:
    complaint = f'echo "{device} is not {plug.mac}, as the inventory says: check the machine and --device" >&2'
    yield f"ip link show {device} | grep -q 'ether {plug.mac}' || {{ {complaint}; exit 1; }}"
    yield "# A fragment carries no TEID, so a UE's largest packet must fit with its tunnel's headers."
    yield f"ip link set {device} up mtu {mtu}"
    if userspace:
        yield f"ethtool -K {device} tx off > /dev/null"


def _tag_on_ingress(bridge: str, device: str, mtu: int) -> Lines:
    outer, inner = f"{_stem(device)}-tag", f"{_stem(device)}-ovs"
    yield "# OpenFlow cannot see a TEID, so nftables copies it into the source MAC. On a port of the bridge itself"
    yield "# the rule would come too late, hence the veth pair."
    yield f"{_OVS} --if-exists del-port {bridge} {device}"
    yield f"ip link show {outer} > /dev/null 2>&1 || ip link add {outer} type veth peer name {inner}"
    yield f"ip link set {outer} up mtu {mtu}"
    yield f"ip link set {inner} up mtu {mtu}"
    yield f"ip link set {device} promisc on"
    yield f"ethtool -K {outer} tx off > /dev/null"
    inwards = "tag", f'ingress device "{device}" priority 0', [NFT_RULE, f'fwd to "{outer}"']
    outwards = "back", f'ingress device "{outer}" priority 0', [f'fwd to "{device}"']
    yield from _nft(f"netdev anchor_{device}", [inwards, outwards])


def _nft(table: str, chains: Iterable[tuple[str, str, Sequence[str]]]) -> Lines:
    """Replaces the table in one transaction, so that no packet slips through. A chain is its name, hook and rules."""
    yield f"nft -f - <<'EOF'\nadd table {table}\ndelete table {table}"
    for name, hook, rules in chains:
        yield f"table {table} {{\n    chain {name} {{"
        yield from (f"        {line}" for line in (f"type filter hook {hook}", *rules))
        yield "    }\n}"
    yield "EOF"


def _forward(inventory: Inventory, devices: set[str]) -> Lines:
    yield "echo 1 > /proc/sys/net/ipv4/ip_forward"
    if 6 in _versions(inventory):
        yield "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding"
    yield "# Traffic between UEs leaves by the way that it came."
    for scope in ("all", *sorted(devices)):
        yield f"echo 0 | tee /proc/sys/net/ipv4/conf/{scope}/rp_filter > /proc/sys/net/ipv4/conf/{scope}/send_redirects"


def _route(target: str, address: str, plug: Plug, device: str, options: str = "") -> Lines:
    if ":" in target:
        yield f"ip neighbour replace {_NEXT_HOP_V6} lladdr {plug.mac} dev {device}"  # The switches answer only ARP.
        yield f"ip route replace {target} via {_NEXT_HOP_V6} dev {device}{options}"
    else:
        yield f"ip route replace {target} via {address} dev {device} onlink{options}"


def _versions(inventory: Inventory) -> list[int]:
    return sorted({6 if ":" in pool else 4 for pool in inventory.ue_pools})


def _stem(device: str) -> str:
    """A name has 15 characters at most, and the veth pair's add four."""
    return device if len(device) <= 11 else f"gnb{zlib.crc32(device.encode()):08x}"
