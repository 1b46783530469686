"""What must hold between an inventory's entries: nothing is given twice, and the switches are connected."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from anchor_core.errors import InputError
from anchor_core.network.inventory import PROBE_MAC, Inventory


def require_unique(what: str, items: Iterable[Hashable]) -> None:
    seen = set()
    for item in items:
        if item in seen:
            raise InputError(f"{what} {item} is given twice: each must be unique")
        seen.add(item)


def check_inventory(inventory: Inventory) -> None:
    plugs = set(inventory.plugs())
    if not inventory.gnbs:
        raise InputError("there is no gNB: list them under `gnbs`")
    require_unique("the datapath id", (f"{dpid:#x}" for dpid in inventory.switches.values()))
    require_unique("the MAC address", [PROBE_MAC, *(plug.mac for plug in plugs)])
    anycast = {inventory.n3_address, inventory.n6_address}
    probe = [inventory.probe.address, *inventory.probe.ues] if inventory.probe else []
    servers = [upf.server for upf in (inventory.core, *inventory.upfs) if upf.server]
    require_unique("the address", [*anycast, *probe, *servers, *(host.address for host in inventory.named_hosts())])
    require_unique("the gateway", (gateway.name for gateway in inventory.gateways))
    tunnels = [link.vxlan for link in inventory.links if link.vxlan]
    require_unique("the tunnel", (f"{' to '.join(sorted((one.a, one.b)))} with VNI {one.vni}" for one in tunnels))
    require_unique("the PFCP endpoint", ("{}:{}".format(*upf.pfcp) for upf in (inventory.core, *inventory.upfs)))
    require_unique("the cell", (gnb.name for gnb in inventory.gnbs))
    require_unique("the site", (upf.site for upf in (inventory.core, *inventory.upfs)))
    ends = [end for link in inventory.links for end in ((link.a, link.a_port), (link.b, link.b_port))]
    require_unique("the port", (f"{n} of switch {name}" for name, n in [*ends, *{(p.switch, p.port) for p in plugs}]))
    reached = {inventory.core.n3.switch}
    while more := {
        end for link in inventory.links if (link.a in reached) != (link.b in reached) for end in (link.a, link.b)
    }:
        reached |= more
    for name in inventory.switches:
        if name not in reached:
            raise InputError(f"no path of `links` joins the switch {name} to the core's: add the missing link")
