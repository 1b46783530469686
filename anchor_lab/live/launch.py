"""Writes the live lab's files, and runs it in namespaces of its own."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.network.inventory import Inventory
from anchor_core.network.inventory_file import inventory_document
from anchor_core.topology import Topology
from anchor_lab.emulation.experiment import with_n4_in, write_config
from anchor_lab.emulation.launch import listen_for_rest, run_in_namespaces
from anchor_lab.live import core
from anchor_lab.live.machines import CONTROLLER

_UPF_NETWORK = "172.22.1.0/24"
_MOST_SITES = 40  # Each is a process of Open5GS's, which runs from the start.


def launch(
    topology: Topology, inventory: Inventory, settings: Mapping[str, Any], ues: int, folder: Path, api_port: int
) -> int:
    """Returns the exit status, once the user has left the prompt. `settings` are options of [anchor]."""
    if not inventory.gateway or all(":" in pool for pool in inventory.ue_pools):
        raise InputError("a live core needs a `gateway` and an IPv4 pool under `ue_pools` in the inventory")
    if len(inventory.upfs) > _MOST_SITES:
        raise InputError(f"each site runs a UPF: choose at most {_MOST_SITES} with --sites, or fewer --stations")
    links = tuple(dataclasses.replace(link, vxlan=None) for link in inventory.links)
    inventory = dataclasses.replace(inventory, links=links, switch_addresses={}, switch_certificates={})
    inventory = with_n4_in(_UPF_NETWORK, inventory)
    (folder / "inventory.yaml").write_text(json.dumps(inventory_document(inventory)))
    (folder / "topology.json").write_text(json.dumps(topology.to_node_link()))
    files = {"topology": "topology.json", "inventory": "inventory.yaml", "state_dir": "state"}
    options = {**settings, **files, "pfcp_host": CONTROLLER, "smf_peers": core.SMF}
    with listen_for_rest(api_port) as listener:
        write_config(folder / "anchor.conf", {"DEFAULT": {"wsapi_port": listener.getsockname()[1]}, "anchor": options})
        return run_in_namespaces(
            ["-u", "-m", "anchor_lab.live", str(folder), str(listener.fileno()), str(ues)], listener, True, None
        )
