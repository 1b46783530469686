"""The settings of Open5GS's UPF, and what its log says."""

from __future__ import annotations

import re
from collections.abc import Iterable
from ipaddress import ip_network
from pathlib import Path

import yaml

from anchor_core.network.inventory import Upf
from mininet_topos.layout import TUN

# Open5GS's own defaults hold 4,096 sessions and 64 gNBs, and abort near 900 requests a second.
MAX_UE, MAX_GNB = 4096, 1024


def subnets(pools: Iterable[str]) -> list[dict[str, str]]:
    return [{"subnet": pool, "gateway": str(ip_network(pool)[1])} for pool in pools]


def write_settings(
    path: Path, upf: Upf, n3_address: str, pools: Iterable[str], max_ue: int = MAX_UE, max_gnb: int = MAX_GNB
) -> None:
    settings = {
        "logger": {"level": "info"},
        "global": {"max": {"ue": max_ue, "gtp_peer": max_gnb}},
        "upf": {
            "pfcp": {"server": [{"address": upf.pfcp[0], "port": upf.pfcp[1]}]},
            "gtpu": {"server": [{"address": n3_address}]},
            "session": [{**subnet, "dev": TUN} for subnet in subnets(pools)],
        },
    }
    path.write_text(yaml.safe_dump(settings, sort_keys=False))


def sessions_held(log: Path) -> int:
    """Counts from the UPF's last start, which `anchor_process.py` marks in the log."""
    counts = re.findall(rb"UPF-[Ss]essions is now (\d+)", log.read_bytes().rpartition(b"starting\n")[2])
    return int(counts[-1]) if counts else 0
