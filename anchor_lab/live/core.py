"""Open5GS's control plane: its database, its settings and its daemons."""

from __future__ import annotations

import socket
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml

from anchor_core.network.inventory import Inventory
from anchor_lab.emulation.open5gs_upf import subnets
from anchor_lab.emulation.processes import spawn, wait_for, wait_for_words
from anchor_lab.live import builds
from anchor_lab.live.machines import CONTROLLER

SMF = "172.22.0.7"


def start_database(folder: Path) -> None:
    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", 27017)) == 0

    (folder / "db").mkdir()
    flags: list[str | Path] = ["--dbpath", folder / "db", "--bind_ip", "127.0.0.1", "--nounixsocket", "--quiet"]
    spawn(folder / "mongod.log", builds.MONGOD, *flags)
    wait_for("mongod", listens, 90, folder / "mongod.log")


def settings_behind_controller(name: str, inventory: Inventory, folder: Path) -> Path:
    """Write one of the build's own settings files, changed as the guide says. Returns its path."""
    # BaseLoader keeps every value as text: `sd: 009000` and `conf: 0x8888` must reach Open5GS as they were written.
    settings = yaml.load(builds.open5gs("configs", name).read_text(), yaml.BaseLoader)
    settings["global"]["parameter"]["no_upf"] = "true"
    settings["smf"]["pfcp"] = {"server": [{"address": SMF}], "client": {"upf": [{"address": CONTROLLER}]}}
    settings["smf"]["gtpu"] = {
        "server": [{"address": next((host.address for host in inventory.hosts if host.name == "smf"), SMF)}]
    }
    # To the controller the SGW-U is a gNB, so it takes the place of the second.
    settings["sgwu"]["gtpu"] = {"server": [{"address": inventory.gnbs[:2][-1].address}]}
    (folder / name).write_text(yaml.safe_dump(settings, sort_keys=False))
    return folder / name


def start_5g_core(inventory: Inventory, folder: Path) -> None:
    settings = settings_behind_controller("sample.yaml", inventory, folder)
    # The SMF opens Diameter whenever its settings name it, and then waits for a PCRF that 5G does not need.
    without_4g = yaml.safe_load(settings.read_text())
    del without_4g["smf"]["freeDiameter"]
    without_4g["smf"]["session"] = subnets(inventory.ue_pools)
    settings.write_text(yaml.safe_dump(without_4g, sort_keys=False))
    for name in ("nrf", "scp", "udr", "udm", "ausf", "bsf", "pcf", "nssf", "smf", "amf"):
        log = folder / f"{name}.log"
        spawn(log, builds.daemon(name), "-c", settings, env=builds.environment())
        wait_for_words(log, "initialize...done" if name == "nrf" else "NF registered")


def add_subscribers(imsis: Iterable[str], key: str, opc: str, dnns: Sequence[str]) -> None:
    import pymongo

    rate = {"value": 1, "unit": 3}  # 1 Gbit/s
    ambr = {"downlink": rate, "uplink": rate}
    arp = {"priority_level": 8, "pre_emption_capability": 1, "pre_emption_vulnerability": 1}
    sessions = [{"name": dnn, "type": 1, "qos": {"index": 9, "arp": arp}, "ambr": ambr} for dnn in dnns]
    profile = {
        "security": {"k": key, "opc": opc, "amf": "8000"},
        "ambr": ambr,
        "slice": [{"sst": 1, "default_indicator": True, "session": sessions}],
    }
    client: Any = pymongo.MongoClient("127.0.0.1")
    with client:
        client.open5gs.subscribers.insert_many({"imsi": imsi, **profile} for imsi in imsis)
