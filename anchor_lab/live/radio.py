"""UERANSIM's gNBs and UEs, on the core's machine."""

from __future__ import annotations

import contextlib
import re
import select
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Sequence
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

import yaml

from anchor_lab.emulation.processes import spawn, wait_for, wait_for_words
from anchor_lab.live import builds, core
from anchor_lab.live.machines import device_octets
from anchor_lab.live.network import Network
from mininet_topos.namespaces import LabError, call, inside, ip, set_sysctls

_GNBS, _AERIALS = IPv4Address("127.9.0.0"), IPv4Address("127.10.0.0")  # Plus a gNB's number, or a UE's.
_PINGS = 5
_KEY, _OPC = "11" * 16, "22" * 16
_PLMN = {"mcc": "999", "mnc": "70"}  # As in Open5GS's sample.yaml, like the AMF's address and the slice.
_SLICE = {"sst": 1}
_STARTS, _CELL_SECONDS = 5, 5


def start(
    network: Network, count: int, gnbs: Gnbs, cells: Sequence[str], dnns: Sequence[str] = ("internet",)
) -> list[Ue]:
    """Start the core. Returns `count` UEs, which are spread over `cells`, and still switched off."""
    # UERANSIM lists its processes by id in a fixed folder, and ids repeat from one process namespace to the next.
    table = Path("/tmp/UERANSIM.proc-table")
    table.mkdir(exist_ok=True)
    call("mount", "-t", "tmpfs", "none", str(table))
    with inside(network.core):
        # A UE's device is to carry only what the user sends.
        set_sysctls({"ipv6/conf/default/disable_ipv6": 1})
        Path("/proc/sys/net/ipv4/ping_group_range").write_text("0 0")
        core.start_database(network.folder)
        core.start_5g_core(network.inventory, network.folder)
        ues = [Ue(network, number, gnbs[cells[number % len(cells)]], dnns) for number in range(1, count + 1)]
        core.add_subscribers([ue.name.removeprefix("imsi-") for ue in ues], _KEY, _OPC, dnns)
    wait_for("the SMF's association", lambda: network.status()["smfs"], log=network.folder / "smf.log")
    return ues


class Gnbs(dict[str, "Gnb"]):
    """By cell. Each starts when it is first asked for."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def __missing__(self, cell: str) -> Gnb:
        if all(gnb.name != cell for gnb in self._network.inventory.gnbs):
            raise LabError(f"there is no cell {cell!r}: `cells` lists them")
        return self.setdefault(cell, Gnb(self._network, len(self) + 1, cell))


class _Node:
    def __init__(self, network: Network, name: str) -> None:
        self.name, self._network = name, network
        self._log = network.folder / f"{name}.log"

    def command(self, line: str) -> str:
        with inside(self._network.core):
            return subprocess.check_output([builds.ueransim("nr-cli"), self.name, "-e", line], text=True, timeout=30)

    def said(self, pattern: str) -> list[Any]:
        return re.findall(pattern, self._log.read_text())

    def _start(self, program: str, settings: dict[str, Any], *flags: str) -> None:
        path = self._log.with_suffix(".yaml")
        path.write_text(yaml.safe_dump({**_PLMN, **settings}))
        with inside(self._network.core):
            self._process = spawn(self._log, builds.ueransim(program), "-c", path, *flags, env=builds.environment())


class Gnb(_Node):
    def __init__(self, network: Network, number: int, cell: str) -> None:
        super().__init__(network, f"UERANSIM-gnb-999-70-{number}")
        self.cell, self.radio = cell, str(_GNBS + number)
        settings = {
            "nci": hex(number << 4),
            "idLength": 32,
            "tac": 1,
            "linkIp": self.radio,
            "ngapIp": self.radio,
            "gtpIp": next(gnb.address for gnb in network.inventory.gnbs if gnb.name == cell),
            "amfConfigs": [{"address": "127.0.0.5", "port": 38412}],
            "slices": [_SLICE],
            "ignoreStreamIds": True,
        }
        self._start("nr-gnb", settings)
        wait_for_words(self._log, "NG Setup procedure is successful")

    def release_all(self) -> None:
        """Send every connected UE to idle, as an inactivity timer would."""
        for number in self._connected():
            self.command(f"ue-release {number}")

    def release(self, number: int) -> None:
        if number in self._connected():
            self.command(f"ue-release {number}")

    def newest_ue(self) -> int:
        """The gNB's number for the UE that it has begun to hear last."""
        return int(self.said(r"UE\[(\d+)\] new signal detected")[-1])

    def _connected(self) -> list[int]:
        return [int(number) for number in re.findall(r"- ue-id: (\d+)", self.command("ue-list"))]


class Ue(_Node):
    def __init__(self, network: Network, number: int, gnb: Gnb, dnns: Sequence[str]) -> None:
        super().__init__(network, f"imsi-99970{number:010}")
        self.gnb, self._number = gnb, number
        self._dnns, self._aerial = dnns, str(_AERIALS + number)
        self.addresses: dict[str, str] = {}  # By DNN, as are the devices.
        self._devices: dict[str, str] = {}
        self.discarded = 0  # Octets that reached it over the radio link, and that UERANSIM kept from its device.

    def switch_on(self) -> None:
        self._point_aerial()
        settings = {
            "supi": self.name,
            "key": _KEY,
            "op": _OPC,
            "opType": "OPC",
            "amf": "8000",
            "imeiSv": f"{self._number:016}",
            "gnbSearchList": [self._aerial],
            "uacAic": {"mps": False, "mcs": False},
            "uacAcc": {"normalClass": 0, **{f"class{number}": False for number in range(11, 16)}},
            "sessions": [{"type": "IPv4", "apn": dnn, "slice": _SLICE} for dnn in self._dnns],
            "configured-nssai": [_SLICE],
            "default-nssai": [_SLICE],
            "integrity": {f"IA{number}": True for number in (1, 2, 3)},
            "ciphering": {f"EA{number}": True for number in (1, 2, 3)},
            "integrityMaxRate": {"uplink": "full", "downlink": "full"},
        }
        for _ in range(_STARTS):
            self._start("nr-ue", settings, "--no-routing-config")  # Its own routing would write to /etc.
            if self._calls_the_core():
                self._id_at_gnb = self.gnb.newest_ue()
                return
            self._process.kill()
            self._process.wait()
        raise LabError(f"{self.name} has found no cell in {_STARTS} starts")

    def _calls_the_core(self) -> bool:
        """About one start in twenty misses the cell's system information, and stays in LIMITED-SERVICE for good."""
        deadline = time.monotonic() + _CELL_SECONDS
        while not self.said("Sending Initial Registration") and time.monotonic() < deadline:
            time.sleep(0.02)
        return bool(self.said("Sending Initial Registration"))

    def has_session(self) -> bool:
        """Whether it has one for each of its DNNs."""
        for number, device, address in self.said(
            r"PDU session\[(\d+)\] is successful, TUN interface\[(\w+), ([\d.]+)\]"
        ):
            dnn = self._dnns[int(number) - 1] if len(self._dnns) > 1 else self._dnns[0]
            if dnn not in self.addresses:
                self.addresses[dnn], self._devices[dnn] = address, device
                with inside(self._network.core):
                    ip([f"link set {device} txqueuelen 5000"])
                    self._network.route_from(address, device)
        return len(self.addresses) == len(self._dnns)

    @property
    def address(self) -> str | None:
        return self.addresses.get(self._dnns[0])

    def attach(self) -> None:
        self.switch_on()
        wait_for(f"the sessions of {self.name}", self.has_session, log=self._log)

    def move_to(self, gnb: Gnb) -> None:
        """UERANSIM has no handover. The UE idles, finds the new cell, and is paged there for each of its sessions."""
        if gnb is self.gnb:
            return
        self.gnb.release(self._id_at_gnb)
        wait_for(
            f"{self.name} to idle", lambda: self._network.assignments()[self.name]["state"] == "idle", log=self._log
        )
        cells, self.gnb = len(self.said("Selected cell")), gnb
        self._point_aerial()
        wait_for("the new cell", lambda: len(self.said("Selected cell")) > cells, log=self._log)
        self._id_at_gnb = gnb.newest_ue()
        for address in self.addresses.values():
            self._page(address)

    def _page(self, address: str) -> None:
        with inside(self._network.gateway):
            caller = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        with caller, self.socket(socket.SOCK_DGRAM, source=address) as called:

            def answers() -> bool:
                caller.sendto(b"wake up", called.getsockname())
                return bool(select.select([called], [], [], 1)[0])

            wait_for(f"{address} to be paged", answers, log=self._log)

    def _point_aerial(self) -> None:
        """The UE looks for cells at one address of its own, which this leads to its gNB."""
        table, rule = f"table ip ue{self._number}", f"ip daddr {self._aerial} ip daddr set {self.gnb.radio}"
        chain = f"chain aerial {{ type filter hook output priority raw; {rule}; }}"
        with inside(self._network.core):
            call("nft", "-f", "-", stdin=f"add {table}\ndelete {table}\n{table} {{ {chain}; }}\n")

    def ping(
        self, target: str, say: Callable[[str], None] = lambda _: None, source: str | None = None, size: int = 56
    ) -> bool:
        """Whether all of a few pings were answered."""
        answered, address = 0, str(IPv4Address(target))
        with self.socket(socket.SOCK_DGRAM, socket.IPPROTO_ICMP, source) as sock:
            sock.settimeout(2)
            for number in range(1, _PINGS + 1):
                request, began, outcome = struct.pack("!BBHHH", 8, 0, 0, 0, number), time.monotonic(), "no answer"
                with contextlib.suppress(OSError):
                    sock.sendto(request + bytes(size), (address, 0))
                    while sock.recv(65535)[6:8] != request[6:8]:
                        pass
                    answered, outcome = answered + 1, f"{(time.monotonic() - began) * 1000:.1f} ms"
                say(f"ping {number} to {address}: {outcome}")
                time.sleep(0.1)
        return answered == _PINGS

    def octets(self) -> tuple[int, int]:
        """Of the IP packets that its first session has received, and of those that it has sent."""
        received, sent = device_octets(self._network.core, self._devices[self._dnns[0]])
        return received + self.discarded, sent

    def socket(self, kind: int, protocol: int = 0, source: str | None = None) -> socket.socket:
        with inside(self._network.core):
            sock = socket.socket(socket.AF_INET, kind, protocol)
        sock.bind((source or self.address, 0))
        return sock
