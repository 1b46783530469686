"""What `anchorctl discover` finds on real Open vSwitch, and how long it takes. It needs root.

    python benchmarks/discovery.py [--topology mininet_topos/cologne.json] [--link-delay MS]

The lab's inventory is the truth. With a delay, links get 1 to 4 times that many milliseconds in turn.
"""

import argparse
import dataclasses
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from anchor_core import read_topology
from anchor_core.network.numbering import GATEWAY_ADDRESS, N3_ADDRESS, SMF_ADDRESS, lab_inventory
from anchor_lab.emulation.experiment import with_lab_n4
from anchor_lab.emulation.launch import UNSHARE, check_machine, environment
from mininet_topos.layout import Layout

ROOT = Path(__file__).resolve().parent.parent


def measure(args, folder):
    from anchor_lab.emulation.network import Network

    resource.setrlimit(resource.RLIMIT_NOFILE, [min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 65536)] * 2)
    topology = read_topology(args.topology)
    links = [(a, b, 1 + i % 4) for i, (a, b, _) in enumerate(topology.links)]
    real = with_lab_n4(lab_inventory(topology.ids, links, topology.core_index))
    Network(
        Layout(dataclasses.replace(real, ue_pools=real.ue_pools[:1])), folder, link_delay=args.link_delay / 1000
    ).start_switches()
    hints = [f"--n3={N3_ADDRESS}/23", f"--gateway={GATEWAY_ADDRESS}", f"--host={SMF_ADDRESS}"]
    hints += [f"--core-upf={real.core.pfcp[0]}", f"--upf={','.join(upf.pfcp[0] for upf in real.upfs)}"]
    began = time.monotonic()
    done = subprocess.run([sys.executable, "-m", "anchorctl", "discover", "--json", *hints], stdout=subprocess.PIPE)
    seconds, found = time.monotonic() - began, json.loads(done.stdout)["inventory"]
    dpids = {name: int(dpid, 16) for name, dpid in found["switches"].items()}
    measured = {
        frozenset({(dpids[one["a"]], one["a_port"]), (dpids[one["b"]], one["b_port"])}): one["latency"]
        for one in found["links"]
    }
    cables = {
        frozenset({(real.switches[one.a], one.a_port), (real.switches[one.b], one.b_port)}): one for one in real.links
    }
    hosts = [*found["gnbs"], *found["upfs"], found["core"], found["gateway"], *found["hosts"]]
    plugs = {(real.switches[plug.switch], plug.port, plug.mac) for plug in real.plugs()}
    right = plugs & {(dpids[host["switch"]], host["port"], host["mac"]) for host in hosts}
    errors = sorted(
        abs(measured[key] - link.latency * args.link_delay) for key, link in cables.items() if key in measured
    )
    print(f"{seconds:.1f} s: {len(dpids)} of {len(real.switches)} switches, {len(errors)} of {len(cables)} links,")
    print(f"{len(right)} of {len(plugs)} hosts, {len(measured) - len(errors) + len(hosts) - len(right)} false finds")
    print(f"latencies are off by {errors[len(errors) // 2]:.2f} ms at the median, and {errors[-1]:.2f} ms at most")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--topology", default=str(ROOT / "mininet_topos/cologne.json"))
    parser.add_argument("--link-delay", type=float, default=0.0)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.folder:
        measure(arguments, arguments.folder)
    else:
        check_machine()
        with tempfile.TemporaryDirectory() as scratch:
            command = [*UNSHARE, sys.executable, *sys.argv, f"--folder={scratch}"]
            sys.exit(subprocess.run(command, env={**environment(), "PYTHONPATH": str(ROOT)}).returncode)
