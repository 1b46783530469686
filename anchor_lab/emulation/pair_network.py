"""What a pair of controllers needs: a machine for each on one N4 LAN, and three etcd nodes.

The lab's own namespace is the router between that LAN and the sites, so it finds the N4 address by ARP.
"""

from __future__ import annotations

import contextlib
import json
import subprocess
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from anchor_lab.emulation.processes import spawn
from mininet_topos.namespaces import call, inside, ip, new_namespace, set_sysctls

LAN_ADDRESS, HOSTS, INTERFACE = "198.18.0.10", ("198.18.0.11", "198.18.0.12"), "n4"
_ETCD_PORTS = (2379, 2479, 2579)
ETCD_URLS = [f"http://{LAN_ADDRESS}:{port}" for port in _ETCD_PORTS]


class PairNetwork:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        set_sysctls({"ipv4/ip_forward": 1, "ipv4/conf/default/proxy_arp": 1})
        ip(["link add name n4-lan up type bridge", f"address add {LAN_ADDRESS}/24 dev n4-lan"])
        self.machines = [new_namespace() for _ in HOSTS]
        for machine, address in zip(self.machines, HOSTS):
            ip([f"link add lan{machine} up master n4-lan type veth peer name {INTERFACE} netns {machine}"])
            with inside(machine):
                up = f"link set {INTERFACE} up"
                ip([up, f"address add {address}/24 dev {INTERFACE}", f"route add default via {LAN_ADDRESS}"])
        self._nodes = [self._start_etcd(number) for number in range(len(ETCD_URLS))]

    @contextlib.contextmanager
    def without_etcds_leader(self) -> Iterator[None]:
        number = next((n for n, url in enumerate(ETCD_URLS) if _leads(url)), 0)
        self._nodes[number].kill()
        self._nodes[number].wait()
        yield
        self._nodes[number] = self._start_etcd(number)

    @contextlib.contextmanager
    def parted_from_etcd(self, host: str) -> Iterator[None]:
        rule = f"ip saddr {host} tcp dport {{ {', '.join(map(str, _ETCD_PORTS))} }} drop"
        call("nft", f"table ip parted {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}")
        yield
        call("nft", "delete table ip parted")

    def _start_etcd(self, number: int) -> subprocess.Popen[bytes]:
        peers, url = [f"http://127.0.0.1:{port + 1}" for port in _ETCD_PORTS], ETCD_URLS[number]
        flags = {
            "name": f"e{number}",
            "data-dir": self._folder / "state" / f"etcd{number}",
            **dict.fromkeys(("listen-client-urls", "advertise-client-urls"), url),
            **dict.fromkeys(("listen-peer-urls", "initial-advertise-peer-urls"), peers[number]),
            "initial-cluster": ",".join(f"e{n}={peer}" for n, peer in enumerate(peers)),
        }
        log = self._folder / f"etcd{number}.log"
        return spawn(log, "nice", "-n", "-19", "etcd", *(f"--{k}={v}" for k, v in flags.items()))


def _leads(url: str) -> bool:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with contextlib.suppress(OSError), opener.open(f"{url}/v3/maintenance/status", b"{}", 5) as response:
        status = json.load(response)
        return bool(status.get("leader") == status["header"]["member_id"])
    return False
