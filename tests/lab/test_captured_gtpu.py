"""Captured 5G packets cross real Open vSwitch, steered by the controller's rules, and arrive byte for byte."""

import json
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from anchor_core.network.inventory_file import read_inventory
from anchor_core.network.pipeline import PROBE_PORT
from anchor_lab.emulation.launch import UNSHARE, environment

EXAMPLE = Path(__file__).resolve().parents[2] / "examples/three-gnbs"
N3_AND_GNB = {
    "n3_example": ("10.200.11.70", "172.16.12.2"),
    "oai_ueransim": ("192.168.72.202", "192.168.72.141"),
    "free5gc": ("10.200.200.102", "10.200.200.1"),
}


@pytest.mark.parametrize("capture", N3_AND_GNB)
def test_captured_gtpu_crosses_open_vswitch_byte_for_byte(lab, shared, tmp_path, capture):
    command = ["tshark", "-r", shared / f"data/captures/{capture}.pcap", "-Ygtp", "-Tjsonraw", "-jframe"]
    frames = [row["_source"]["layers"]["frame_raw"][0] for row in json.loads(subprocess.check_output(command))]
    n3, gnb = N3_AND_GNB[capture]
    ends = [socket.inet_aton(a).hex() + socket.inet_aton(b).hex() for a, b in ((gnb, n3), (n3, gnb))]
    # The IP packets, whatever link layer the capture has: the two addresses are at offset 12.
    uplink, downlink = ([frame[frame.index(end) - 24 :] for frame in frames if end in frame] for end in ends)
    assert uplink and downlink
    inventory = (EXAMPLE / "inventory.yaml").read_text().replace("192.168.70.100", n3).replace("192.168.70.11", gnb)
    (tmp_path / "inventory.yaml").write_text(inventory)
    done = subprocess.run(
        [*UNSHARE, sys.executable, __file__, tmp_path],
        input=json.dumps([uplink, downlink]),
        env=environment(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [uplink, downlink]


def cross(folder, uplink, downlink):
    """In the lab's namespaces: from the gNB "harbour" to the anchor "ring-road", which is not the default, and back."""
    import anchor_core
    from anchor_lab.emulation.experiment import Experiment
    from anchor_lab.emulation.run import Lab
    from mininet_topos.namespaces import inside

    topology = anchor_core.read_topology(EXAMPLE / "topology.json")
    inventory = read_inventory(folder / "inventory.yaml", topology)
    settings = {"anchors": 1, "seed": 0, "slot_seconds": 1, "predictor": "last"}
    experiment = Experiment(inventory, topology.to_node_link(), settings, (sys.executable, "-m", "anchorctl", "run"))
    lab = Lab(experiment, Path(tempfile.mkdtemp(dir=folder)), 8080)
    session = {"ip": "10.45.0.2", "teid": int(uplink[0][64:72], 16), "gnb_teid": 1, "cell": "harbour"}
    lab.controller.call("PUT", "/v1/ues/car", session)
    lab.controller.call("PUT", "/v1/ues/car/pin", {"site": "ring-road"})
    lab.network.wait_for("the move", lambda: lab.controller.assignment("car")["anchor"] == "ring-road", 30)
    sockets = {}
    for host in ("gnb1", "upf2"):
        with inside(lab.network.pid(host)):
            sockets[host] = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
            sockets[host].bind((f"{host}-eth0", 0x0800))
            sockets[host].settimeout(10)

    def carry(packet, source, target, mac):
        sockets[source].sendto(
            bytes.fromhex(packet), (f"{source}-eth0", 0x0800, 0, 1, bytes.fromhex(mac.replace(":", "")))
        )
        while (arrived := sockets[target].recv(2048))[20:22] == PROBE_PORT.to_bytes(2, "big"):
            pass  # The controller's own echo request.
        return arrived.hex()

    lab.network.wait_for("the rules", lambda: lab.controller.status()["settled"], 30)
    return [
        [carry(packet, "gnb1", "upf2", inventory.core.n3.mac) for packet in uplink],
        [carry(packet, "upf2", "gnb1", inventory.gnbs[0].plug.mac) for packet in downlink],
    ]


if __name__ == "__main__":
    print(json.dumps(cross(Path(sys.argv[1]), *json.load(sys.stdin))))
