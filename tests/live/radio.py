"""UERANSIM's gNBs and UEs, on the core's machine."""

import re
import socket
import subprocess
import time
from pathlib import Path

import yaml

from mininet_topos.namespaces import call, inside, ip, set_sysctls
from tests.controller.running import until
from tests.deploy.machines import device_octets, spawn
from tests.live import builds, core
from tests.live.network import route_from

CELLS = ("harbour", "ring-road")
_KEY, _OPC = "11" * 16, "22" * 16
_PLMN = {"mcc": "999", "mnc": "70"}  # As in Open5GS's sample.yaml, like the AMF's address and the slice.
_SLICE = {"sst": 1}
_STARTS, _CELL_SECONDS = 5, 5


def start(network, count):
    """Start the core and a gNB in each of CELLS. Returns `count` UEs, which are still switched off."""
    # UERANSIM lists its processes by id in a fixed folder, and ids repeat from one process namespace to the next.
    table = Path("/tmp/UERANSIM.proc-table")
    table.mkdir(exist_ok=True)
    call("mount", "-t", "tmpfs", "none", str(table))
    with inside(network.core):
        set_sysctls({"ipv6/conf/default/disable_ipv6": 1})  # A UE's device is to carry only what the test sends.
        core.start_database(network.folder)
        core.start_5g_core(network.folder)
        gnbs = [Gnb(network, number, cell) for number, cell in enumerate(CELLS, 1)]
        ues = [Ue(network, number, gnbs[number % len(gnbs)]) for number in range(1, count + 1)]
        core.add_subscribers([ue.name.removeprefix("imsi-") for ue in ues], _KEY, _OPC)
    until(lambda: network.status()["smfs"], 60)
    return ues


def send_to_idle(network, ues):
    """Also any other UE of their gNBs."""
    for gnb in {ue.gnb for ue in ues}:
        gnb.release_all()
    until(lambda: all(network.assignments()[ue.name]["state"] == "idle" for ue in ues))


def switch_all_off(network, ues):
    """Returns how many sessions then stay, at the controller and at each UPF."""

    def held():
        return {"controller": network.status()["sessions"], **network.upf_sessions()}

    for ue in ues:
        ue.command("deregister switch-off")
    deadline = time.monotonic() + 40
    while any(held().values()) and time.monotonic() < deadline:
        time.sleep(0.5)
    return {where: count for where, count in held().items() if count}


class _Node:
    def __init__(self, network, name):
        self.name, self._network = name, network
        self._log = network.folder / f"{name}.log"

    def command(self, line):
        with inside(self._network.core):
            return subprocess.check_output([builds.ueransim("nr-cli"), self.name, "-e", line], text=True, timeout=30)

    def said(self, pattern):
        return re.findall(pattern, self._log.read_text())

    def _start(self, program, settings, *flags):
        path = self._log.with_suffix(".yaml")
        path.write_text(yaml.safe_dump({**_PLMN, **settings}))
        with inside(self._network.core):
            self._process = spawn(self._log, builds.ueransim(program), "-c", path, *flags, env=builds.environment())


class Gnb(_Node):
    def __init__(self, network, number, cell):
        super().__init__(network, f"UERANSIM-gnb-999-70-{number}")
        self.radio = f"127.0.9.{number}"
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
        until(lambda: self.said("NG Setup procedure is successful"))

    def release_all(self):
        """Send every connected UE to idle, as an inactivity timer would."""
        for number in re.findall(r"- ue-id: (\d+)", self.command("ue-list")):
            self.command(f"ue-release {number}")


class Ue(_Node):
    def __init__(self, network, number, gnb):
        super().__init__(network, f"imsi-99970{number:010}")
        self.gnb, self._number = gnb, number
        self.address = self._device = None
        self.discarded = 0  # Octets that reached it over the radio link, and that UERANSIM kept from its device.

    def switch_on(self):
        settings = {
            "supi": self.name,
            "key": _KEY,
            "op": _OPC,
            "opType": "OPC",
            "amf": "8000",
            "imeiSv": f"{self._number:016}",
            "gnbSearchList": [self.gnb.radio],
            "uacAic": {"mps": False, "mcs": False},
            "uacAcc": {"normalClass": 0, **{f"class{number}": False for number in range(11, 16)}},
            "sessions": [{"type": "IPv4", "apn": "internet", "slice": _SLICE}],
            "configured-nssai": [_SLICE],
            "default-nssai": [_SLICE],
            "integrity": {f"IA{number}": True for number in (1, 2, 3)},
            "ciphering": {f"EA{number}": True for number in (1, 2, 3)},
            "integrityMaxRate": {"uplink": "full", "downlink": "full"},
        }
        for _ in range(_STARTS):
            self._start("nr-ue", settings, "--no-routing-config")  # Its own routing would write to /etc.
            if self._calls_the_core():
                return
            self._process.kill()
            self._process.wait()
        raise AssertionError(f"{self.name} has found no cell in {_STARTS} starts")

    def _calls_the_core(self):
        """About one start in twenty misses the cell's system information, and stays in LIMITED-SERVICE for good."""
        deadline = time.monotonic() + _CELL_SECONDS
        while not self.said("Sending Initial Registration") and time.monotonic() < deadline:
            time.sleep(0.02)
        return bool(self.said("Sending Initial Registration"))

    def has_session(self):
        if not self.address and (found := self.said(r"TUN interface\[(\w+), ([\d.]+)\] is up")):
            self._device, self.address = found[-1]
            with inside(self._network.core):
                ip([f"link set {self._device} txqueuelen 5000"])
                route_from(self.address, self._device, 1000 + self._number)
        return bool(self.address)

    def attach(self):
        self.switch_on()
        until(self.has_session, 60)

    def socket(self, kind, protocol=0):
        with inside(self._network.core):
            sock = socket.socket(socket.AF_INET, kind, protocol)
        sock.bind((self.address, 0))
        return sock

    def octets(self):
        """Of the IP packets that it has received, and of those that it has sent."""
        received, sent = device_octets(self._network.core, self._device)
        return received + self.discarded, sent
