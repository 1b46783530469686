"""The example's network is set up as the guide says, with no inventory, and then recabled. Prints JSON.

The example's inventory only says how to cable the machines. Its links are delayed by their latencies.
"""

import json
import sys
from pathlib import Path

from anchor_lab.emulation.processes import spawn
from anchor_lab.live.machines import CONTROLLER
from anchorctl import cli
from anchorctl.client import DEFAULT_URL, Client, Unreachable
from mininet_topos.namespaces import call, inside, ip
from tests.controller.running import until
from tests.deploy.machines import Machines

FOLDER = Path(sys.argv[1])
ANCHORCTL = sys.executable, "-m", "anchorctl"
FOUND = str(FOLDER / "found.yaml")
LISTEN = f"--ofp-listen-host={CONTROLLER}"
HINTS = (
    "--n3 192.168.70.100/24 --pool 10.45.0.0/16 --gateway 192.168.70.1 --host smf=192.168.70.5 --core-upf 172.22.0.20"
)


def delay_links(machines):
    """Each link is cut in two, and a process that holds frames back joins the halves."""
    line, links = machines.add(), machines.inventory.links
    for number in range(len(links)):
        ip([f"link delete a{number}"])
        for side, end in enumerate("ab"):
            device = f"line-eth{2 * number + side}"
            ip([f"link add {end}{number} type veth peer name {device} netns {line}"])
            with inside(line):
                ip([f"link set {device} up"])
    with inside(line):
        delays = (str(link.latency / 1000) for link in links)
        spawn(FOLDER / "line.log", sys.executable, "-m", "anchor_lab.hosts.delay_line", "line", *delays)


def discover(*flags):
    command = [*ANCHORCTL, "discover", LISTEN, "--json", *flags]
    return json.loads(call("sh", "-c", '"$@" || [ $? = 1 ]', "sh", *command))


def swap(switch, one, other):
    """Two cables change their ports."""
    numbers = [call("ovs-vsctl", "get", "interface", device, "ofport").strip() for device in (one, other)]
    call("ovs-vsctl", "del-port", one, "--", "del-port", other)
    for device, number in zip((other, one), numbers):
        call("ovs-vsctl", "add-port", switch, device, "--", "set", "interface", device, f"ofport_request={number}")


def misplaced():
    try:
        status = Client(DEFAULT_URL).get("/v1/status")
    except Unreachable:
        return None
    return status["cables_misplaced"] if status["switches"]["synced"] == 4 else None


def main():
    machines = Machines(FOLDER)
    for host in (*machines.inventory.gnbs, *machines.inventory.hosts):
        machines.plug_in(machines.add(), host.plug, host.address, at_switch=host.name)
    for site in machines.sites.values():
        with inside(site):
            ip(["link set eth0 up"])
    delay_links(machines)
    cells = {gnb.name for gnb in machines.inventory.gnbs}
    for name in (*machines.inventory.switches, "west"):  # A second run must change nothing.
        devices = [f"--{'gnb' if device in cells else 'port'}={device}" for device in machines.devices_of(name)]
        words = ["edge", "switch", name, f"--controller={CONTROLLER}", f"--bridge={name}", *devices]
        assert cli.main([*words, "--apply", "--userspace", "--once"]) == 0
    report = {"first": discover(*HINTS.split(), "--upf=market=172.22.0.21,172.22.0.22", f"--out={FOUND}")}
    report["rules left"] = call("ovs-ofctl", "-O", "OpenFlow13", "--no-stats", "dump-flows", "west")
    flags = [f"--inventory={FOUND}", LISTEN, f"--pfcp-host={CONTROLLER}", "--anchors=2", "--state-dir=none"]
    controller = spawn(FOLDER / "controller.log", *ANCHORCTL, "run", *flags)
    until(lambda: misplaced() == [])
    swap("west", "a0", "a1")
    swap("west", "harbour-ovs", "market-ovs")
    until(lambda: len(misplaced()) == 4)
    report["misplaced"] = misplaced()
    controller.kill()
    controller.wait()
    report["recabled"] = discover(f"--inventory={FOUND}")
    return report


if __name__ == "__main__":
    sys.stdout, out = sys.stderr, sys.stdout
    print(json.dumps(main()), file=out)
