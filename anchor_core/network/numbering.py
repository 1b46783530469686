"""The lab's numbering: the inventory that applies when the user brings none."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address, IPv4Network

from anchor_core.errors import InputError
from anchor_core.network.inventory import CORE_NAME, PFCP_PORT, Host, Inventory, Link, Plug, Upf

TRANSPORT = IPv4Network("10.200.0.0/16")
N3_ADDRESS = "10.200.0.1"
GATEWAY_ADDRESS = "10.200.0.2"
SMF_ADDRESS = "10.200.0.3"
UE_POOLS = ("10.64.0.0/12", "fd00:64::/32")
LOOPBACK_N4 = "127.8.0.0/16"

GNB_PORT, UPF_PORT, CORE_PORT, GATEWAY_PORT, SMF_PORT = 1, 2, 3, 4, 5
FIRST_LINK_PORT = 10
_FIRST_STATION = 256  # Addresses below this offset belong to the hosts that exist once.


def lab_inventory(
    ids: Sequence[str],
    links: Iterable[tuple[int, int, float]],
    core: int,
    *,
    cells: Iterable[int] | None = None,
    sites: Iterable[int] | None = None,
    n4_network: str = LOOPBACK_N4,
) -> Inventory:
    """Give station `i` the switch with datapath id `i + 1`, a gNB on port 1 and a UPF on port 2.

    The core UPF, the gateway and the SMF sit on ports 3, 4 and 5 of station `core`. Links take ports from 10 up, in
    the order given. A host's MAC is 02:00:00, its switch's datapath id, and its port.
    """
    if len(ids) >= TRANSPORT.num_addresses - _FIRST_STATION:
        raise InputError(f"{len(ids)} stations are too many for the lab's numbering: write an inventory")
    n4 = IPv4Network(n4_network).network_address

    def plug(station: int, port: int) -> Plug:
        return Plug(ids[station], port, (b"\2\0\0" + (station + 1).to_bytes(2, "big") + bytes([port])).hex(":"))

    def upf(site: str, where: Plug, address: IPv4Address) -> Upf:
        return Upf(site, where, where, (str(address), PFCP_PORT))

    free = [FIRST_LINK_PORT] * len(ids)
    wired = []
    for a, b, latency in links:
        wired.append(Link(ids[a], free[a], ids[b], free[b], float(latency)))
        free[a] += 1
        free[b] += 1
    return Inventory(
        n3_address=N3_ADDRESS,
        switches={name: i + 1 for i, name in enumerate(ids)},
        links=tuple(wired),
        gnbs=tuple(
            Host(ids[i], plug(i, GNB_PORT), str(TRANSPORT[_FIRST_STATION + i]))
            for i in (range(len(ids)) if cells is None else cells)
        ),
        upfs=tuple(
            upf(ids[i], plug(i, UPF_PORT), n4 + _FIRST_STATION + i)
            for i in (range(len(ids)) if sites is None else sites)
        ),
        core=upf(CORE_NAME, plug(core, CORE_PORT), n4 + 2),
        gateway=Host("gateway", plug(core, GATEWAY_PORT), GATEWAY_ADDRESS),
        ue_pools=UE_POOLS,
        hosts=(Host("smf", plug(core, SMF_PORT), SMF_ADDRESS),),
    )
