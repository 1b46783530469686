"""examples/three-gnbs with its switches in a virtual machine, on Debian's kernel. Prints what happened as JSON.

The guest has this machine's files, read-only. Python is too slow in there, so everything else stays outside.
It must be the first process of new network, mount and process namespaces, as for `edge_network.py`.
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

from anchor_lab.emulation.processes import spawn
from anchor_lab.live.machines import CONTROLLER
from mininet_topos.namespaces import call, ip
from tests.controller.running import until
from tests.deploy.installation import Installation, edit_inventory
from tests.deploy.machines import Machines

KERNEL = (Path(__file__).parents[2] / ".tools/kernel").resolve()
GUEST = """set -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
modprobe -d {kernel} -a crc32c_generic virtio_net veth openvswitch vport_vxlan sch_netem nf_tables nft_fwd_netdev
cp {folder}/*.sh /run
mount -t tmpfs x /tmp
ip netns add far
{cables}
ip link add wan type veth peer name wan netns far
# Open vSwitch 3.1.0 counts no CPUs in a machine's first 10 s. Started then, it has no handlers and loses every upcall.
while [ "$(cut -d. -f1 /proc/uptime)" -lt 11 ]; do sleep 0.5; done
ip netns exec far sh /run/far.sh &
sh /run/near.sh
wait $!
tc qdisc replace dev a0 root netem delay 5ms
echo SWITCHES UP
read line
OVS_RUNDIR=/run/near ovs-appctl dpctl/dump-flows --names
OVS_RUNDIR=/run/near ovs-appctl dpctl/dump-dps
tc -s qdisc show dev a0
echo ALL SAID
sleep 1
"""
MACHINE = """set -e
mkdir /run/{name}
export OVS_RUNDIR=/run/{name} OVS_LOGDIR=/run/{name} OVS_DBDIR=/run/{name} OVS_SYSCONFDIR=/run/{name}
ip link set {name} up
ip address add 172.22.0.3{number} peer {controller} dev {name}
ip link set wan up mtu 1594
ip address add 100.64.0.{number}/24 dev wan
ovsdb-tool create /run/{name}/conf.db
ovsdb-server /run/{name}/conf.db --remote=punix:db.sock --detach -vsyslog:off
ovs-vsctl --no-wait init
ovs-vswitchd --detach --pidfile -vsyslog:off -vconsole:err
"""
INIT = """#!/busybox sh
/busybox mkdir /host
for module in {modules}; do /busybox insmod /$module; done
/busybox mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 host /host
for each in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do /busybox mount -t ${{each%:*}} x /host/${{each#*:}}; done
exec /busybox chroot /host /bin/sh {script}
"""


class GuestMachines(Machines):
    def start_switches(self):
        self._scripts = {}

    def set_up_switch(self, name, *flags):
        status, script = self.anchorctl(
            "edge", "switch", name, "--once", f"--bridge={name}", *flags, *self._ports[name]
        )
        assert status == 0, script
        self._scripts[name] = script.replace("x=100", "x=3000")  # An emulated processor would miss BFD's 100 ms.
        if len(self._scripts) == len(self._ports):
            self._boot()

    def _boot(self):
        plugs = [device for name in self._ports for device in self.devices_of(name) if device.startswith("host")]
        far = self._scripts.pop("datacentre")  # It has a namespace of its own, at the far end of a tunnel.
        for number, (name, script) in enumerate({"near": "\n".join(self._scripts.values()), "far": far}.items(), 1):
            ip([f"tuntap add t-{name} mode tap", f"link set t-{name} up", f"route add 172.22.0.3{number} dev t-{name}"])
            start = MACHINE.format(name=name, number=number, controller=CONTROLLER)
            (self.folder / f"{name}.sh").write_text(start + script)
        for name in plugs:
            bridge = f"master b-{name}"
            ip([f"link add name b-{name} up type bridge", f"tuntap add t-{name} mode tap"])
            ip([f"link set t-{name} up mtu 1600 {bridge}", f"link set {name} up mtu 1600 {bridge}"])
        cards = ["near", "far", *plugs]
        cables = [f"ip link set eth{number} name {name}" for number, name in enumerate(cards)]
        cables += [f"ip link set {name} netns far" for name in ("far", *self.devices_of("datacentre"))]
        cables += [f"ip link add a{n} type veth peer name b{n}" for n in range(len(self.inventory.links))]
        (self.folder / "guest.sh").write_text(GUEST.format(kernel=KERNEL, folder=self.folder, cables="\n".join(cables)))
        words = ["-accel", "tcg", "-m", "768", "-nographic", "-no-reboot", "-nic", "none"]
        words += ["-kernel", next(KERNEL.glob("boot/vmlinuz-*")), "-initrd", self._initial_disk()]
        words += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off"]
        words += ["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]
        for tap in (f"t-{name}" for name in cards):
            words += ["-netdev", f"tap,id={tap},ifname={tap},script=no,downscript=no"]
            words += ["-device", f"virtio-net-pci,netdev={tap},romfile="]
        with (self.folder / "guest.log").open("w") as log:
            self._guest = subprocess.Popen(
                ["qemu-system-x86_64", *words], stdin=subprocess.PIPE, stdout=log, stderr=log
            )
        self._await("SWITCHES UP")

    def _initial_disk(self):
        root, version = self.folder / "initrd", next(KERNEL.glob("lib/modules/*")).name
        root.mkdir()
        needed = call("modprobe", "-d", str(KERNEL), "-S", version, "-aD", "virtio_pci", "9pnet_virtio", "9p")
        modules = dict.fromkeys(Path(shutil.copy(path, root)).name for path in re.findall(r"insmod (\S+)", needed))
        shutil.copy(KERNEL / "bin/busybox", root)
        (root / "init").write_text(INIT.format(modules=" ".join(modules), script=self.folder / "guest.sh"))
        (root / "init").chmod(0o755)
        spawn(self.folder / "cpio.log", "sh", "-c", "find . | ./busybox cpio -o -H newc > ../disk", cwd=root).wait()
        return self.folder / "disk"

    def _await(self, words):
        log = self.folder / "guest.log"
        until(lambda: words in log.read_text(errors="replace") or self._guest.poll() is not None, 240)
        said = log.read_text(errors="replace")
        assert words in said, said[-5000:]
        return said

    def last_words(self):
        self._guest.stdin.write(b"\n")
        self._guest.stdin.flush()
        return self._await("ALL SAID").partition("SWITCHES UP")[2]


def main():
    folder = Path(sys.argv[1])
    tunnel = "b_port: 52, latency: 3, vxlan: {a: 100.64.0.1, b: 100.64.0.2}}"
    edit_inventory(folder, "b_port: 52, latency: 3}", tunnel)
    net = Installation(folder, ["harbour"], GuestMachines, heartbeat_misses=40)
    net.attach("harbour", "car")
    net.wait_until_served({"harbour": "market"})
    until(lambda: net.status()["tunnels"][0]["largest_packet"])
    carriers = []

    def has_moved():
        carriers.extend(net.carriers("harbour", size=1472, patience=10))
        return net.shown("car")["anchor"] == "ring-road" and net.anchor("market")["sessions"] == 0

    has_moved()
    net.api.request("PUT", "/v1/ues/car/pin", {"site": "ring-road"})
    until(has_moved, 60)
    has_moved()
    print(json.dumps({"carriers": carriers, "tunnels": net.status()["tunnels"], "guest": net.machines.last_words()}))


if __name__ == "__main__":
    main()
