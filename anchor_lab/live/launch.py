"""Writes the live lab's files, and runs it in namespaces of its own."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.network.inventory import PFCP_PORT, Inventory
from anchor_core.network.inventory_file import inventory_document
from anchor_core.topology import Topology
from anchor_lab.emulation.launch import listen_for_rest, run_in_namespaces
from anchor_lab.live import core
from anchor_lab.live.machines import CONTROLLER

_FIRST_UPF = IPv4Address("172.22.1.1")
_MOST_SITES = 40  # Each is a process of Open5GS's, which runs from the start.


def launch(
    topology: Topology, inventory: Inventory, settings: Mapping[str, Any], ues: int, folder: Path, api_port: int
) -> int:
    """Returns the exit status, once the user has left the prompt. `settings` are options of [anchor]."""
    if not inventory.gateway or all(":" in pool for pool in inventory.ue_pools):
        raise InputError("a live core needs a `gateway` and an IPv4 pool under `ue_pools` in the inventory")
    if len(inventory.upfs) > _MOST_SITES:
        raise InputError(f"each site runs a UPF: choose at most {_MOST_SITES} with --sites, or fewer --stations")
    upfs = enumerate((inventory.core, *inventory.upfs))
    first, *others = (dataclasses.replace(upf, pfcp=(str(_FIRST_UPF + i), PFCP_PORT)) for i, upf in upfs)
    links = tuple(dataclasses.replace(link, vxlan=None) for link in inventory.links)
    inventory = dataclasses.replace(
        inventory, core=first, upfs=tuple(others), links=links, switch_addresses={}, switch_certificates={}
    )
    (folder / "inventory.yaml").write_text(json.dumps(inventory_document(inventory)))
    (folder / "topology.json").write_text(json.dumps(topology.to_node_link()))
    files = {"topology": "topology.json", "inventory": "inventory.yaml", "state_dir": "state"}
    options = {**settings, **files, "pfcp_host": CONTROLLER, "smf_peers": core.SMF}
    with listen_for_rest(api_port) as listener:
        lines = ["[DEFAULT]", f"wsapi_port = {listener.getsockname()[1]}", "[anchor]"]
        for key, value in options.items():
            if value is not None:
                lines.append(f"{key} = {','.join(map(str, value)) if isinstance(value, (list, tuple)) else value}")
        (folder / "anchor.conf").write_text("\n".join(lines) + "\n")
        return run_in_namespaces(
            ["-u", "-m", "anchor_lab.live", str(folder), str(listener.fileno()), str(ues)], listener, True, None
        )
