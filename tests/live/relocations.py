"""UERANSIM's UEs change their anchor in every slot under traffic, then idle and are paged, and then leave."""

import time
from collections import Counter

from anchor_lab.live import core
from tests.controller.running import until
from tests.live.n4_capture import N4Capture, billed
from tests.live.network import EDGE_SITES, Network
from tests.live.paging import page
from tests.live.traffic import DataNetwork, Pings, Transfer

THRESHOLD = 100 << 20  # Open5GS's SMF asks for a usage report after this many octets of downlink.
RATE = 1_200_000  # Octets a second, so that the transfer passes the threshold at about the twentieth slot.


def run(folder, count, relocations):
    network = Network(folder)
    capture, data_network = N4Capture(folder), DataNetwork(network)
    ues = network.start_ues(int(count))
    for ue in ues:
        ue.attach()
    move_all(network)
    report = _move_under_traffic(network, ues, data_network, int(relocations))
    report["paging"] = _page(network, ues, data_network)
    report["octets discarded by UERANSIM"] = sum(ue.discarded for ue in ues)
    time.sleep(1)
    octets = {ue.address: ue.octets() for ue in ues}
    arrived, left = data_network.octets()
    report["uplink octets"] = {"sent": sum(sent for _, sent in octets.values()), "arrived": arrived}
    report["downlink octets"] = {"sent": left, "arrived": sum(received for received, _ in octets.values())}
    report["left behind"] = network.switch_all_off(ues)
    volumes = billed(capture.finish(), core.SMF)
    report["carried"] = {address: received for address, (received, _) in octets.items()}
    report["billed"] = {address: sum(reports) for address, reports in volumes.items()}
    report["reports of the transfer"] = volumes[ues[0].address]
    return report


def move_all(network):
    """Move every UE to the other edge anchor, and wait until its old copy has gone."""
    targets = {name: network.move_on(assignment) for name, assignment in network.assignments().items()}

    def arrived():
        time.sleep(0.1)
        now = network.assignments()
        return all(now[name]["anchor"] == site and now[name]["state"] != "moving" for name, site in targets.items())

    until(arrived)


def _move_under_traffic(network, ues, data_network, relocations):
    status = network.status()
    before = status["relocations"]["moved"]
    pings, transfer = Pings(ues), Transfer(ues[0], data_network, RATE)
    moved = 0
    while moved < relocations or (transfer.is_alive() and transfer.octets < 1.1 * THRESHOLD):
        time.sleep(status["next_slot_in"])
        move_all(network)
        status = network.status()
        moved = status["relocations"]["moved"] - before
    transfer.finish()
    pings.finish()
    return {
        "relocations": moved,
        "pings": {"sent": pings.sent * len(ues), "lost": pings.lost()},
        "transfer": {"octets": transfer.octets, "intact": transfer.intact},
        "slot seconds": status["slot_seconds"],
    }


def _page(network, ues, data_network):
    """Each UE idles at each edge anchor. Returns, by anchor, how many got the one datagram that was to wake them."""
    woken = Counter()
    for _ in EDGE_SITES:
        move_all(network)
        network.send_to_idle(ues)
        assignments = network.assignments()
        woken.update(assignments[ue.name]["anchor"] for ue in page(network, ues, data_network))
    return woken
