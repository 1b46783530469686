"""Builds examples/three-gnbs with `anchorctl edge --apply` alone, sends traffic, and prints what happened as JSON.

It must be the first process of new network, mount and process namespaces, which take everything with them at its end.
"""

import contextlib
import json
import os
import select
import socket
import struct
import sys
from ipaddress import ip_address
from pathlib import Path

from anchor_core.network.inventory_file import read_inventory
from anchor_lab import gtpu
from anchor_lab.emulation.processes import spawn
from anchor_lab.live.machines import device_octets
from anchorctl.client import DEFAULT_URL, Client, Unreachable
from mininet_topos.namespaces import call, inside, ip, open_tun
from tests.controller.running import until
from tests.deploy.installation import start_upf
from tests.deploy.machines import Machines

FOLDER = Path(sys.argv[1])
CONFIG = ["--config-file", str(FOLDER / "anchor.conf")]
INVENTORY = read_inventory(FOLDER / "inventory.yaml")
UES = {"harbour": ("10.45.0.2", 0x11), "ring-road": ("10.45.0.3", 0xABCD0022)}  # By cell: the address and the TEID.


def add_gnbs(machines):
    gnbs = {cell: machines.add() for cell in UES}
    for gnb in INVENTORY.gnbs:
        if gnb.name in gnbs:
            longest_name = "enp175s0f0np0" if gnb.name == "harbour" else None
            machines.plug_in(gnbs[gnb.name], gnb.plug, gnb.address, at_switch=longest_name)
    return gnbs


def apply_everything(machines, gnbs):
    """The gNB of "harbour" stays untouched, and its switch tags for it."""
    machines.set_up(tagged_at_gnb=["east"])
    with inside(gnbs["ring-road"]):
        machines.apply("gnb", "ring-road", "--device=eth0")


def packet(source, destination, payload):
    """IPv4 and UDP, between ports 7."""
    ends = socket.inet_aton(source) + socket.inet_aton(destination)
    head = struct.pack("!BBHIBB", 0x45, 0, 28 + len(payload), 0, 64, 17)
    checksum = -sum(struct.unpack("!9H", head + ends)) % 0xFFFF
    return head + struct.pack("!H", checksum) + ends + struct.pack("!4H", 7, 7, 8 + len(payload), 0) + payload


class Traffic:
    def __init__(self, machines, gnbs):
        self._sites, self._gateway = machines.sites, machines.gateway
        self._gnbs = {cell: self._socket(machine, 2152) for cell, machine in gnbs.items()}
        self._server = self._socket(machines.gateway, 7)

    def round(self):
        """For each exchange of full-size packets, the sites whose TUN devices it crossed."""
        found = {}
        for cell, (address, _) in UES.items():
            found[f"{cell} to the gateway"] = self.to_the_gateway(cell)
            found[f"the gateway to {cell}"] = self._crossed(None, address, self._gnbs[cell])
        found["UE to UE"] = self._crossed("harbour", UES["ring-road"][0], self._gnbs["ring-road"])
        return found

    def to_the_gateway(self, cell):
        return self._crossed(cell, INVENTORY.gateway.address, self._server)

    def from_a_second_address_of_the_gateway(self):
        with inside(self._gateway):
            ip(["address add 198.18.2.1/32 dev lo", "neighbour flush all"])
        sender = self._socket(self._gateway, 8, "198.18.2.1")
        return self._crossed(None, UES["harbour"][0], self._gnbs["harbour"], sender)

    def _crossed(self, cell, destination, receiver, sender=None):
        payload, before = os.urandom(1472), self._counts()
        if cell:
            address, teid = UES[cell]
            inner = packet(address, destination, payload)
            header = struct.pack("!BBHI", 0x30, gtpu.G_PDU, len(inner), teid)
            self._gnbs[cell].sendto(header + inner, (INVENTORY.n3_address, 2152))
        else:
            (sender or self._server).sendto(payload, (destination, 7))
        try:
            assert receiver.recv(2000).endswith(payload)
        except socket.timeout:
            return "lost"
        return sorted(site for site, octets in self._counts().items() if octets - before[site] >= 1500)

    def _counts(self):
        return {site: sum(device_octets(machine, "ogstun")) for site, machine in self._sites.items()}

    def _socket(self, machine, port, address=""):
        with inside(machine):
            sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sock.bind((address, port))
        sock.settimeout(5)
        return sock


def run_controller():
    def anchors():
        with contextlib.suppress(Unreachable):
            status = api.get("/v1/status")
            listed = api.get("/v1/assignments")["assignments"]
            return status["ready"] and status["settled"] and [[item["anchor"] for item in listed]]

    flags = ["--slot-seconds=0.5", "--predictor=last", "--weights=1,0,0"]
    process = spawn(FOLDER / "controller.log", sys.executable, "-m", "anchorctl", "run", *CONFIG, *flags)
    api = Client(DEFAULT_URL)
    until(anchors, 90)
    ues = [{"ue": cell, "cell": cell, "ip": ue, "teid": teid, "gnb_teid": 1} for cell, (ue, teid) in UES.items()]
    api.request("POST", "/v1/ues", {"ues": ues})
    until(lambda: anchors() == [["market", "ring-road"]], 60)
    call("ovs-appctl", "revalidator/purge")  # Open vSwitch's cache would follow its tables only a little later.
    return process


def ping_the_pools_gateways(machine):
    """For each pool, whether a UE's ping to its first address is answered. This plays the UPF at its TUN device."""
    found = {}
    with inside(machine):
        tun = open_tun("ogstun")
        until(lambda: "state UP" in call("ip", "link", "show", "ogstun"))
    for ue, gateway in (("10.45.0.9", "10.45.0.1"), ("2001:db8:cafe:9::9", "2001:db8:cafe::1")):
        os.write(tun, echo_request(ip_address(ue).packed, ip_address(gateway).packed))
        while select.select([tun], [], [], 2)[0]:
            answer = os.read(tun, 2000)
            if answer.endswith(b"ping"):
                found[gateway] = is_echo_reply(answer, ip_address(gateway).packed)
                break
    os.close(tun)
    return found


def checksum(data):
    return struct.pack("!H", -int.from_bytes(data, "big") % 0xFFFF)


def echo_request(source, destination):
    if len(source) == 4:
        head = struct.pack("!BBHIBB", 0x45, 0, 32, 0, 64, 1)
        icmp = b"\x08\0" + checksum(b"\x08\0ping") + b"\0\0\0\0ping"
        return head + checksum(head + source + destination) + source + destination + icmp
    icmp = b"\x80\0" + checksum(source + destination + b"\0\x0c\0\x3a\x80\0ping") + b"\0\0\0\0ping"
    return struct.pack("!IHBB", 6 << 28, 12, 58, 64) + source + destination + icmp


def is_echo_reply(answer, source):
    """From `source`, and with sound checksums."""
    if len(source) == 4:
        return (answer[12:16], answer[20], checksum(answer[:20]), checksum(answer[20:])) == (
            source,
            0,
            b"\0\0",
            b"\0\0",
        )
    return (answer[8:24], answer[40], checksum(b"\0\x0c\0\x3a" + answer[8:])) == (source, 129, b"\0\0")


def reboot_a_site(machines):
    """A new machine takes the site's interface, and runs only what was kept for the boot."""
    machine = machines.add()
    with inside(machines.sites["market"]):
        before = call("ip", "route", "show", "table", "2154")
        ip([f"link set eth0 netns {machine}"])
    with inside(machine):
        call("run-parts", "--exit-on-error", f"{FOLDER}/root-site-market/etc/ryu-anchor/edge.d")
        after = call("ip", "route", "show", "table", "2154").replace("linkdown ", "")
    return {"same routes": bool(before) and before == after, "pings": ping_the_pools_gateways(machine)}


def add_a_gnb(machines):
    """Returns what `check` says once every UPF has reached it, and again after a site has lost its way to it."""

    def detail(site):
        return next(upf["detail"] for upf in check(machines)["upfs"] if upf["site"] == site)

    path = FOLDER / "inventory.yaml"
    new = 'gnbs:\n  - {cell: depot, switch: east, port: 9, mac: "52:54:00:00:00:09", address: 192.168.99.14}\n'
    path.write_text(path.read_text().replace("gnbs:\n", new))
    topology = FOLDER / "topology.json"
    topology.write_text(topology.read_text().replace('"cell": false, ', ""))
    Client(DEFAULT_URL).request("POST", "/v1/reload", {})
    until(lambda: all("4 of 4 gNBs" in detail(site) for site in machines.sites))
    with inside(machines.sites["market"]):
        ip(["route add unreachable 192.168.99.14 table 2154"])
    said = until(lambda: (said := check(machines))["problems"] and said)
    with inside(machines.sites["market"]):
        ip(["route delete unreachable 192.168.99.14 table 2154"])
    return said


def check(machines):
    status, said = machines.anchorctl("check", "--json")
    return {"status": status, **json.loads(said[said.index("{") :])}


def main():
    with (FOLDER / "anchor.conf").open("a") as config:
        config.write("state_dir = state\nheartbeat_misses = 40\n")
    machines = Machines(FOLDER)
    gnbs = add_gnbs(machines)
    apply_everything(machines, gnbs)
    for upf in machines.upfs:
        with inside(machines.sites[upf.site]):
            start_upf(FOLDER, upf, INVENTORY.n3_address)
    traffic, controller = Traffic(machines, gnbs), run_controller()
    report = {"first": traffic.round(), "check with a controller": check(machines)}
    files = {path: path.read_text() for path in (FOLDER / "inventory.yaml", FOLDER / "topology.json")}
    report["a gNB out of reach"] = add_a_gnb(machines)
    controller.kill()
    for path, text in files.items():
        path.write_text(text)
    controller.wait()
    apply_everything(machines, gnbs)
    report["check without one"] = check(machines)
    report["after all that"] = traffic.round()
    report["from a second address"] = traffic.from_a_second_address_of_the_gateway()
    for machine in gnbs.values():
        with inside(machine):
            ip(["link set eth0 mtu 1500"])
    report["in fragments"] = {cell: traffic.to_the_gateway(cell) for cell in gnbs}
    with inside(machines.gateway):
        report["on the wrong machine"] = machines.anchorctl(
            "edge", "site", "market", "--device=eth0", "--apply", "--once"
        )
        report["IPv6 route"] = call("ip", "route", "get", "2001:db8:cafe::5")
    report["a missing device"] = machines.anchorctl(
        "edge", "switch", "west", "--bridge=west", "--port=8=absent", "--apply", "--once"
    )
    report["after a boot"] = reboot_a_site(machines)
    print(json.dumps(report))


if __name__ == "__main__":
    main()
