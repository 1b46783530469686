"""What an emulation is to do. It is made outside the lab's namespaces, and pickled into the run's folder."""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Network, ip_address
from pathlib import Path
from typing import Any, NamedTuple

from anchor_core.network.inventory import PFCP_PORT, Inventory

# N4 runs beside the switches, on veths of its own.
CONTROLLER_ADDRESS, SMF_ADDRESS, MONITOR_ADDRESS = "198.18.0.1", "198.18.0.2", "198.18.0.3"
SABOTAGE = ("predictor-failure", "planner-failure", "slot-overrun", "clock-jump")  # The faults of `saboteur.py`.
SABOTAGE_VARIABLE = "ANCHOR_LAB_SABOTAGE"
CLOCK_JUMP_SECONDS = 86_400.0
_N4_NETWORK, _SERVERS = "198.19.0.0/16", "198.18.128.0/17"


class Traffic(NamedTuple):
    """One slot of the trace. A UE is its name in the trace, and a gNB its index in the inventory."""

    left: list[str]
    arrived: list[tuple[str, int]]
    handed_over: list[tuple[str, int]]
    positions: list[tuple[str, float, float, float]]  # UE, x, y and time, in the order of time.


@dataclass(frozen=True)
class Experiment:
    inventory: Inventory
    topology: dict[str, Any]  # In node-link form.
    settings: dict[str, Any]  # The controller's [anchor] section, beyond what the lab must set.
    controller_command: tuple[str, ...]
    slots: int = 0
    most_ues: int = 0
    sessions: str = "rest"
    smf: str = "open5gs"  # Whose habits the lab's SMF has, and its UPFs.
    upf: str = "open5gs"
    open5gs: str | None = None
    forwarding_seconds: float = 1.0
    faults: tuple[str, ...] = ()
    link_delay: float = 0.0  # Seconds per unit of a link's latency.
    probed: int = 300
    probe_rate: float = 2.0
    probe_bytes: int = 32
    capture: bool = False
    cli: bool = False
    standby: bool = False
    application: str | None = None  # Its folder.

    @property
    def slot_seconds(self) -> float:
        return float(self.settings["slot_seconds"])

    @property
    def seed(self) -> int:
        return int(self.settings["seed"])


def with_lab_n4(inventory: Inventory) -> Inventory:
    """Keep the UPFs' PFCP endpoints if each can have an IPv4 veth of its own, and else number them afresh."""
    upfs = (inventory.core, *inventory.upfs)
    addresses = {ip_address(upf.pfcp[0]) for upf in upfs}
    if len(addresses) == len(upfs) and all(a.version == 4 and not a.is_loopback for a in addresses):
        return inventory
    return with_n4_in(_N4_NETWORK, inventory)


def with_n4_in(network: str, inventory: Inventory) -> Inventory:
    return with_upfs("pfcp", ((str(host), PFCP_PORT) for host in IPv4Network(network).hosts()), inventory)


def with_servers(inventory: Inventory) -> Inventory:
    """Give each site an address of its own, unless the inventory has some, or no gateway to reach them through."""
    if inventory.servers() or not inventory.gateway:
        return inventory
    return with_upfs("server", map(str, IPv4Network(_SERVERS).hosts()), inventory)


def with_upfs(field: str, values: Iterable[Any], inventory: Inventory) -> Inventory:
    """Sets that field of each UPF to the next of the values, beginning with the core's."""
    pairs = zip((inventory.core, *inventory.upfs), values)
    core, *others = (dataclasses.replace(upf, **{field: value}) for upf, value in pairs)
    return dataclasses.replace(inventory, core=core, upfs=tuple(others))


def write_config(path: Path, sections: Mapping[str, Mapping[str, Any]]) -> None:
    """Writes a controller's INI file. An option whose value is None is left out."""
    with path.open("w") as file:
        for section, options in sections.items():
            print(f"[{section}]", file=file)
            for key, value in options.items():
                if value is not None:
                    text = ",".join(map(str, value)) if isinstance(value, (list, tuple)) else value
                    print(f"{key} = {text}", file=file)


def save(path: Path, items: Iterable[Any]) -> None:
    with path.open("wb") as file:
        for item in items:
            pickle.dump(item, file)


def load(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        while file.peek(1):
            yield pickle.load(file)
