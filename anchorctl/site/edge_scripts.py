"""The shell scripts that make a Linux machine a switch, a gNB's host, a site or the gateway. Each may be run again."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence

from anchor_core.network.inventory import GTPU_PORT, VXLAN_SETTINGS, Host, Inventory, Plug, Upf, Vxlan
from anchor_core.network.teid_tag import NFT_RULE, NFT_VLAN_RULE

Lines = Iterator[str]  # Interface names are checked by the caller, and addresses by the inventory's reader.
_TABLE = GTPU_PORT  # Of routes, and the priority of its rule. Any free number would do.
_NEXT_HOP_V6 = "fe80::1"
_OVS = "ovs-vsctl --timeout=30"


def switch(
    inventory: Inventory,
    name: str,
    bridge: str,
    controllers: Sequence[str],
    devices: Mapping[int, str],
    *,
    mtu: int,
    userspace: bool,
    tag_here: bool,
) -> Lines:
    """`devices` are by OpenFlow port. `controllers` are targets in Open vSwitch's form."""
    yield "# In secure mode the rules stay, and traffic goes on, while the controller is away."
    settings = [
        "protocols=OpenFlow13 fail_mode=secure",
        f"other-config:datapath-id={inventory.switches[name]:016x} other-config:disable-in-band=true",
        *(["datapath_type=netdev"] if userspace else []),
    ]
    yield f"{_OVS} --may-exist add-br {bridge} -- set bridge {bridge} " + " \\\n    ".join(settings)
    targets = [
        f"-- --id=@c{n} create controller 'target=\"{target}\"' max_backoff=1000"
        for n, target in enumerate(controllers)
    ]
    names = ",".join(f"@c{n}" for n in range(len(controllers)))
    yield " \\\n    ".join([_OVS, *targets, f"-- set bridge {bridge} controller={names} > /dev/null"])
    if controllers[0].startswith("ssl:"):
        yield "# TLS also needs: ovs-vsctl set-ssl KEY CERTIFICATE AUTHORITY"
    gnb_ports = {gnb.plug.port for gnb in inventory.gnbs if gnb.plug.switch == name}
    tunnels = tunnel_ports(inventory, name)
    for port, what in sorted(ports(inventory, name).items()):
        yield ""
        if port in tunnels:
            yield f"# Port {port}, {what}, across routers. BFD sees a cut within 0.3 s."
            yield from _add_tunnel(bridge, f"vx{zlib.crc32(f'{bridge} {port}'.encode()):08x}", port, tunnels[port])
            continue
        device = devices.get(port)
        if device is None:
            yield f"# Port {port}, {what}, is left as it is. To add it, give --port {port}=DEVICE."
            continue
        yield f"# Port {port}, {what}."
        yield f"ip link set {device} up mtu {mtu}"
        if port in gnb_ports and tag_here:
            yield from _tag_on_ingress(bridge, device, mtu)
            device = f"{_stem(device)}-ovs"
        elif port in gnb_ports:
            yield f"{_OVS} --if-exists del-port {_stem(device)}-ovs"
            yield from _nft(device, [])
        yield from _add_port(bridge, device, port)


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
    yield from _nft(device, [("tag", "egress", device, f"{NFT_RULE}\n        {NFT_VLAN_RULE}")])


def site(inventory: Inventory, upf: Upf, n3: str, n6: str, tun: str, mtu: int, userspace: bool) -> Lines:
    for device, plug in {n3: upf.n3, n6: upf.n6}.items():
        yield from _plug_in(device, plug, mtu, userspace)
    yield "# Every UPF holds the same address. The switch answers ARP, so they never hear of each other."
    yield f"ip address replace {inventory.n3_address}/32 dev {n3}"
    if inventory.n6_address not in (None, inventory.n3_address):
        yield f"ip address replace {inventory.n6_address}/32 dev {n6}"
    for host in inventory.named_hosts():
        yield f"ip route replace {host.address} dev {n6 if host in inventory.gateways else n3}"
    if inventory.probe:
        yield f"ip route replace {inventory.probe.address} dev {n3}"
    yield f"ip link show {tun} > /dev/null 2>&1 || ip tuntap add {tun} mode tun"
    yield f"ip link set {tun} up"
    yield from _forward(inventory, {n3, n6, tun})
    for pool in inventory.ue_pools:
        yield f"ip route replace {pool} dev {tun}"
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
    for pool in (*inventory.ue_pools, *inventory.servers()):
        yield from _route(pool, inventory.n6_address or inventory.n3_address, inventory.core.n6, device)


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
    inwards, outwards = f'{NFT_RULE}\n        fwd to "{outer}"', f'fwd to "{device}"'
    yield from _nft(device, [("tag", "ingress", device, inwards), ("back", "ingress", outer, outwards)])


def _nft(device: str, chains: Iterable[tuple[str, str, str, str]]) -> Lines:
    """Replaces the device's table in one transaction, so that no packet passes untagged meanwhile."""
    table = f"table netdev anchor_{device}"
    yield f"nft -f - <<'EOF'\nadd {table}\ndelete {table}"
    for name, hook, where, rules in chains:
        yield f"{table} {{\n    chain {name} {{"
        yield f'        type filter hook {hook} device "{where}" priority 0\n        {rules}\n    }}\n}}'
    yield "EOF"


def _forward(inventory: Inventory, devices: set[str]) -> Lines:
    yield "echo 1 > /proc/sys/net/ipv4/ip_forward"
    if 6 in _versions(inventory):
        yield "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding"
    yield "# Traffic between UEs leaves by the way that it came."
    for scope in ("all", *sorted(devices)):
        yield f"echo 0 | tee /proc/sys/net/ipv4/conf/{scope}/rp_filter > /proc/sys/net/ipv4/conf/{scope}/send_redirects"


def _route(target: str, address: str, plug: Plug, device: str) -> Lines:
    if ":" in target:
        yield f"ip neighbour replace {_NEXT_HOP_V6} lladdr {plug.mac} dev {device}"  # The switches answer only ARP.
        yield f"ip route replace {target} via {_NEXT_HOP_V6} dev {device}"
    else:
        yield f"ip route replace {target} via {address} dev {device} onlink"


def _versions(inventory: Inventory) -> list[int]:
    return sorted({6 if ":" in pool else 4 for pool in inventory.ue_pools})


def _stem(device: str) -> str:
    """A name has 15 characters at most, and the veth pair's add four."""
    return device if len(device) <= 11 else f"gnb{zlib.crc32(device.encode()):08x}"
