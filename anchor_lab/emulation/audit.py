"""Compares what the controller says with what the switches and the UPFs hold, once everything has settled."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from ipaddress import ip_network
from typing import Any

from anchor_core.network.inventory import CORE_NAME, Inventory, Probe
from anchor_lab.hosts.ues import Ue

_TEID = re.compile(r"dl_src=06:00:([0-9a-f:]{11})")
_UE_ADDRESS = re.compile(r"(?:nw|ipv6)_dst=([0-9a-f.:/]+)")
_STEERED_TO = re.compile(r"set_field:([0-9a-f:]{17})->eth_dst")
_MOST_SWITCHES = 4  # Those of a UE's current, predicted and previous cells, and the core's.

Assignments = Mapping[str, Mapping[str, Any]]


def check_sessions(inventory: Inventory, ues: Mapping[str, Ue], assignments: Assignments) -> list[str]:
    problems = [f"the controller has forgotten UE {name}" for name in ues if name not in assignments]
    for name, item in assignments.items():
        if name not in ues:
            problems.append(f"the controller still has UE {name}, which has left")
        elif item["cell"] != inventory.gnbs[ues[name].gnb].name:
            problems.append(f"the controller has UE {name} in cell {item['cell']}, which it has left")
    return problems


def check_rules(
    inventory: Inventory, ues: Mapping[str, Ue], assignments: Assignments, flows: Mapping[str, str]
) -> tuple[int, list[str]]:
    """`flows` is each switch's `ovs-ofctl dump-flows`. Returns the number of per-UE rules, and what is wrong."""
    found: dict[Any, dict[str, str]] = defaultdict(dict)
    pools = {ip_network(pool) for pool in inventory.ue_pools}
    not_of_ues = pools.union(map(ip_network, (inventory.n3_address, *inventory.servers())))
    for switch, dump in flows.items():
        for line in dump.splitlines():
            match, _, actions = line.partition("actions=")
            teid, address, mac = _TEID.search(match), _UE_ADDRESS.search(match), _STEERED_TO.search(actions)
            if teid:
                found[int(teid[1].replace(":", ""), 16)][switch] = mac[1] if mac else "nowhere"
            elif address and mac and ip_network(address[1]) not in not_of_ues:
                found[ip_network(address[1])][switch] = mac[1]
    count, problems = sum(map(len, found.values())), []
    upfs = {upf.site: upf for upf in (inventory.core, *inventory.upfs)}
    for name, ue in ues.items():
        upf = upfs[assignments.get(name, {}).get("anchor", CORE_NAME)]
        if upf is inventory.core and ue.teid not in found:  # It has rules there only if its load is measured.
            continue
        uplink, switch = found.pop(ue.teid, {}), inventory.gnbs[ue.gnb].plug.switch
        needed = {switch} if upf is inventory.core else {switch, inventory.core.n3.switch}
        if needed - uplink.keys() or set(uplink.values()) != {upf.n3.mac} or len(uplink) > _MOST_SWITCHES:
            problems.append(f"UE {name} is on switch {switch} and anchor {upf.site}, but its rules are {uplink}")
        if inventory.gateway and pools:
            downlink = found.pop(ip_network((ue.address, 32 if ue.address.version == 4 else 64), strict=False), {})
            if downlink != {gateway.plug.switch: upf.n6.mac for gateway in inventory.gateways}:
                problems.append(f"UE {name} is on anchor {upf.site}, but its N6 rules are {downlink}")
    return count, problems + [f"stray rules for {key} on switches {', '.join(where)}" for key, where in found.items()]


def check_anchors(
    ues: Mapping[str, Ue],
    assignments: Assignments,
    listed: Collection[str],
    held: Mapping[str, list[int] | int],
    probe: Probe | None = None,
) -> list[str]:
    """`held` has, for each running UPF, the TEIDs of its sessions or just their number."""
    problems = [f"stray anchor at {site}" for site in held if site != CORE_NAME and site not in listed]
    problems += [f"no UPF runs at {site}" for site in (CORE_NAME, *listed) if site not in held]
    for site, holding in held.items():
        wanted = Counter(
            ue.teid for name, ue in ues.items() if site in (CORE_NAME, assignments.get(name, {}).get("anchor"))
        )
        wanted.update(range(probe.teid, probe.teid + len(probe.ues)) if probe else ())
        if isinstance(holding, int):
            if holding != len(wanted):
                problems.append(f"anchor {site} holds {holding} sessions, not {len(wanted)}")
            continue
        problems += [f"stray copy of TEID {teid} at anchor {site}" for teid in Counter(holding) - wanted]
        problems += [f"anchor {site} lacks the session of TEID {teid}" for teid in wanted - Counter(holding)]
    return problems
