"""An inventory's switches and machines as network namespaces, set up by `anchorctl edge --apply` alone.

Use it from the first process of new network, mount and process namespaces, which take everything with them at its end.
That process's own namespace holds the switches and the controller.
"""

import contextlib
import io
import os
import subprocess

from anchor_core.network.inventory_file import read_inventory
from anchorctl import cli
from mininet_topos.namespaces import call, inside, ip, new_namespace

CONTROLLER = "172.22.0.1"


def spawn(log, *command, **options):
    with log.open("a") as out:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=out, **options)


class Machines:
    """`folder` holds anchor.conf and its files, and takes the logs. A machine is the id of a process in it."""

    def __init__(self, folder):
        assert os.getpid() == 1
        self.folder = folder
        self.inventory = inventory = read_inventory(folder / "inventory.yaml")
        self.upfs = (inventory.core, *inventory.upfs)
        self._ports = {name: [] for name in inventory.switches}
        ip(["link set lo up", f"address add {CONTROLLER} dev lo"])
        for number, link in enumerate(link for link in inventory.links if not link.vxlan):
            ip([f"link add a{number} type veth peer name b{number}"])
            self._ports[link.a].append(f"--port={link.a_port}=a{number}")
            self._ports[link.b].append(f"--port={link.b_port}=b{number}")
        self.sites = {}
        for upf in self.upfs:
            site = self.sites[upf.site] = self.add()
            self.plug_in(site, upf.n3)
            if upf.n6 != upf.n3:
                self.plug_in(site, upf.n6, device="eth1")
            self.join_n4(site, upf.pfcp[0])
        self.gateways = {gateway.name: self.add() for gateway in inventory.gateways}
        for gateway in inventory.gateways:
            self.plug_in(self.gateways[gateway.name], gateway.plug, gateway.address)
        self.gateway = self.gateways[inventory.gateway.name]
        self.start_switches()

    def start_switches(self):
        start_open_vswitch(self.folder)

    def add(self):
        return new_namespace()

    def plug_in(self, machine, plug, address=None, device="eth0", at_switch=None):
        """Cable the machine's `device` to its switch, where the cable's end is called `at_switch`."""
        at_switch = at_switch or f"host{sum(map(len, self._ports.values()))}"
        ip([f"link add {at_switch} type veth peer name {device} address {plug.mac} netns {machine}"])
        self._ports[plug.switch].append(f"--port={plug.port}={at_switch}")
        if address:
            with inside(machine):
                ip([f"link set {device} up mtu 1600", f"address add {address}/24 dev {device}"])

    def join_n4(self, machine, address):
        ip(
            [
                f"link add n4-{machine} up type veth peer name n4 netns {machine}",
                f"route add {address} dev n4-{machine}",
            ]
        )
        with inside(machine):
            ip(["link set n4 up", f"address add {address} peer {CONTROLLER} dev n4"])

    def anchorctl(self, *words):
        """The status and the output. It runs in this thread, and so in the namespace that the thread is inside."""
        out = io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
            return cli.main([*words, "--config-file", str(self.folder / "anchor.conf")]), out.getvalue()

    def apply(self, *words):
        status, said = self.anchorctl(
            "edge", *words, "--apply", "--userspace", f"--root={self.folder}/root-{words[0]}-{words[1]}"
        )
        assert status == 0, said

    def set_up(self, tagged_at_gnb=()):
        """Step 2 of docs/connect-your-core.md, but for the gNBs. `tagged_at_gnb` names switches."""
        for name in self._ports:
            self.set_up_switch(name, f"--tag-at={'gnb' if name in tagged_at_gnb else 'switch'}")
        for site in self.sites:
            self.set_up_site(site)
        self.set_up_gateways()

    def set_up_switch(self, name, *flags):
        self.apply("switch", name, f"--bridge={name}", *flags, *self._ports[name])

    def devices_of(self, switch):
        return [flag.rpartition("=")[2] for flag in self._ports[switch]]

    def set_up_site(self, site):
        with inside(self.sites[site]):
            self.apply("site", site, "--device=eth0", "--n6-device=eth1")

    def set_up_gateways(self):
        for name, machine in self.gateways.items():
            with inside(machine):
                self.apply("gateway", name, "--device=eth0")


def use_open_vswitch_in(folder):
    os.environ.update({f"OVS_{kind}DIR": str(folder) for kind in ("RUN", "LOG", "DB", "SYSCONF")})


def start_open_vswitch(folder):
    use_open_vswitch_in(folder)
    database = str(folder / "conf.db")
    call("ovsdb-tool", "create", database)
    spawn(folder / "ovsdb.log", "ovsdb-server", database, "--remote=punix:db.sock", "-vsyslog:off")
    call("ovs-vsctl", "--no-wait", "--retry", "init")
    spawn(folder / "ovs.log", "ovs-vswitchd", "--disable-system", "--pidfile", "-vsyslog:off")


def device_octets(machine, device):
    """What the device has received, and what it has sent."""
    with open(f"/proc/{machine}/net/dev") as table:
        fields = next(line for line in table if line.strip().startswith(f"{device}:")).partition(":")[2].split()
    return int(fields[0]), int(fields[8])
