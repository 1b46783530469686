"""Builds examples/three-gnbs with `anchorctl edge --apply` alone, sends traffic, and prints what happened as JSON.

It must be the first process of new network, mount and process namespaces, which take everything with them at its end.
"""

import contextlib
import io
import json
import os
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

from anchor_core.network.inventory_file import read_inventory
from anchorctl import cli
from anchorctl.client import DEFAULT_URL, Client, Unreachable
from mininet_topos import gtpu
from mininet_topos.namespaces import call, inside, ip
from tests.controller.running import until

FOLDER = Path(sys.argv[1])
CONFIG = ["--config-file", str(FOLDER / "anchor.conf")]
INVENTORY = read_inventory(FOLDER / "inventory.yaml")
TAG_AT = {"west": "switch", "east": "gnb"}
UES = {"harbour": ("10.45.0.2", 0x11), "ring-road": ("10.45.0.3", 0xABCD0022)}  # By cell: the address and the TEID.


def anchorctl(*words):
    """In this thread, and so in the namespace that it is inside."""
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
        return cli.main([*words, *CONFIG]), out.getvalue()


def spawn(name, *command):
    with (FOLDER / f"{name}.log").open("a") as log:
        return subprocess.Popen(command, stdout=log, stderr=log)


def cable():
    """The machines and their cables. Returns each machine's process, and each switch's --port flags."""
    machines, ports = {}, {name: [] for name in INVENTORY.switches}
    plugs = {("gnb", gnb.name): gnb.plug for gnb in INVENTORY.gnbs if gnb.name in UES}
    plugs.update({("site", upf.site): upf.n3 for upf in (INVENTORY.core, *INVENTORY.upfs)})
    plugs["gateway",] = INVENTORY.gateway.plug
    for number, (role, plug) in enumerate(plugs.items()):
        pid = machines[role] = spawn("machine", "unshare", "--net", "sleep", "600").pid
        until(lambda pid=pid: os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        device = f"enp175s0f0np{number}" if role == ("gnb", "harbour") else f"host{number}"
        ip([f"link add {device} type veth peer name eth0 address {plug.mac} netns {pid}"])
        ports[plug.switch].append(f"--port={plug.port}={device}")
    for number, link in enumerate(INVENTORY.links):
        ip([f"link add a{number} type veth peer name b{number}"])
        ports[link.a].append(f"--port={link.a_port}=a{number}")
        ports[link.b].append(f"--port={link.b_port}=b{number}")
    ip(["link set lo up", "address add 172.22.0.1 dev lo"])
    for number, upf in enumerate((INVENTORY.core, *INVENTORY.upfs)):
        pid, address = machines["site", upf.site], upf.pfcp[0]
        ip([f"link add n4-{number} up type veth peer name n4 netns {pid}", f"route add {address} dev n4-{number}"])
        with inside(pid):
            ip(["link set lo up", "link set n4 up", f"address add {address} peer 172.22.0.1 dev n4"])
    for host in INVENTORY.named_hosts():
        if pid := machines.get(("gateway",) if host is INVENTORY.gateway else ("gnb", host.name)):
            with inside(pid):
                ip(["link set eth0 up mtu 1600", f"address add {host.address}/24 dev eth0"])
    return machines, ports


def start_open_vswitch():
    os.environ.update({f"OVS_{kind}DIR": str(FOLDER) for kind in ("RUN", "LOG", "DB", "SYSCONF")})
    call("ovsdb-tool", "create", str(FOLDER / "conf.db"))
    spawn("ovsdb", "ovsdb-server", str(FOLDER / "conf.db"), "--remote=punix:db.sock", "-vsyslog:off")
    call("ovs-vsctl", "--no-wait", "--retry", "init")
    spawn("ovs", "ovs-vswitchd", "--disable-system", "--pidfile", "-vsyslog:off")


def apply_everything(machines, ports):
    def apply(*words):
        status, said = anchorctl("edge", *words, "--apply", "--userspace")
        assert status == 0, said

    for name, flags in ports.items():
        apply("switch", name, f"--bridge={name}", f"--tag-at={TAG_AT.get(name, 'switch')}", *flags)
    for role, pid in machines.items():
        if role != ("gnb", "harbour"):  # That one stays untouched.
            with inside(pid):
                apply(*role, "--device=eth0")


def packet(source, destination, payload):
    """IPv4 and UDP, between ports 7."""
    ends = socket.inet_aton(source) + socket.inet_aton(destination)
    head = struct.pack("!BBHIBB", 0x45, 0, 28 + len(payload), 0, 64, 17)
    checksum = -sum(struct.unpack("!9H", head + ends)) % 0xFFFF
    return head + struct.pack("!H", checksum) + ends + struct.pack("!4H", 7, 7, 8 + len(payload), 0) + payload


class Traffic:
    def __init__(self, machines):
        self._machines = machines
        self._gnbs = {cell: self._socket(("gnb", cell), 2152) for cell in UES}
        self._server = self._socket(("gateway",), 7)

    def round(self):
        """For each exchange of full-size packets, the sites whose TUN devices it crossed."""
        found = {}
        for cell, (address, _) in UES.items():
            found[f"{cell} to the gateway"] = self._crossed(cell, INVENTORY.gateway.address, self._server)
            found[f"the gateway to {cell}"] = self._crossed(None, address, self._gnbs[cell])
        found["UE to UE"] = self._crossed("harbour", UES["ring-road"][0], self._gnbs["ring-road"])
        return found

    def _crossed(self, cell, destination, receiver):
        payload, before = os.urandom(1472), self._counts()
        if cell:
            address, teid = UES[cell]
            inner = packet(address, destination, payload)
            header = struct.pack("!BBHI", 0x30, gtpu.G_PDU, len(inner), teid)
            self._gnbs[cell].sendto(header + inner, (INVENTORY.n3_address, 2152))
        else:
            self._server.sendto(payload, (destination, 7))
        try:
            assert receiver.recv(2000).endswith(payload)
        except socket.timeout:
            return "lost"
        return sorted(site for site, octets in self._counts().items() if octets - before[site] >= 1500)

    def _counts(self):
        counts = {}
        for role, pid in self._machines.items():
            for line in Path(f"/proc/{pid}/net/dev").read_text().splitlines():
                if "ogstun:" in line:
                    counts[role[1]] = int(line.split()[1]) + int(line.split()[9])
        return counts

    def _socket(self, role, port):
        with inside(self._machines[role]):
            sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sock.bind(("", port))
        sock.settimeout(5)
        return sock


def start_upf(upf):
    if not os.environ.get("OPEN5GS_UPFD"):
        return spawn("upf", sys.executable, "-m", "mininet_topos.upf", upf.pfcp[0], INVENTORY.n3_address)
    import yaml

    # The settings that the Kubernetes template would give it.
    template = yaml.safe_load((Path(__file__).parents[2] / "docker/kubernetes/upf-template.yaml").read_text())
    settings = template["spec"]["template"]["spec"]["containers"][0]["env"][0]["value"]
    path = FOLDER / f"{upf.site}.yaml"
    path.write_text(settings.format(address=upf.pfcp[0], port=upf.pfcp[1]))
    return spawn("upf", os.environ["OPEN5GS_UPFD"], "-c", str(path))


def run_controller():
    def anchors():
        with contextlib.suppress(Unreachable):
            status = api.get("/v1/status")
            listed = api.get("/v1/assignments")["assignments"]
            return status["ready"] and status["settled"] and [[item["anchor"] for item in listed]]

    flags = ["--slot-seconds=0.5", "--predictor=last", "--weights=1,0,0"]
    process = spawn("controller", sys.executable, "-m", "anchorctl", "run", *CONFIG, *flags)
    api = Client(DEFAULT_URL)
    until(anchors, 90)
    ues = [{"ue": cell, "cell": cell, "ip": ue, "teid": teid, "gnb_teid": 1} for cell, (ue, teid) in UES.items()]
    api.request("POST", "/v1/ues", {"ues": ues})
    until(lambda: anchors() == [["market", "ring-road"]], 60)
    time.sleep(0.5)  # Open vSwitch's cache follows its tables a little later.
    return process


def check():
    status, said = anchorctl("check", "--json")
    return {"status": status, **json.loads(said[said.index("{") :])}


def main():
    assert os.getpid() == 1
    with (FOLDER / "anchor.conf").open("a") as config:
        config.write("state_dir = state\nheartbeat_misses = 40\n")
    machines, ports = cable()
    start_open_vswitch()
    apply_everything(machines, ports)
    for upf in (INVENTORY.core, *INVENTORY.upfs):
        with inside(machines["site", upf.site]):
            start_upf(upf)
    traffic, controller = Traffic(machines), run_controller()
    report = {"first": traffic.round(), "check with a controller": check()}
    controller.kill()
    controller.wait()
    apply_everything(machines, ports)
    report["check without one"] = check()
    report["after all that"] = traffic.round()
    with inside(machines["gateway",]):
        report["on the wrong machine"] = anchorctl("edge", "site", "market", "--device=eth0", "--apply")
        report["IPv6 route"] = call("ip", "route", "get", "2001:db8:cafe::5")
    report["a missing device"] = anchorctl("edge", "switch", "west", "--bridge=west", "--port=8=absent", "--apply")
    print(json.dumps(report))


if __name__ == "__main__":
    main()
