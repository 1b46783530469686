"""Pinned UEs keep TCP connections to the edge servers' shared address while they hand over. Prints JSON.

It must be the first process of new network, mount and process namespaces, as for `edge_network.py`.
"""

import json
import os
import select
import socket
import sys
import threading
from collections import Counter
from pathlib import Path

from anchor_lab import gtpu
from mininet_topos.layout import EDGE_SERVER
from mininet_topos.namespaces import call, inside, ip, open_tun, waiting
from tests.controller.running import until
from tests.deploy.installation import Installation

UES, ROUNDS = 50, 10
SWITCH = {"harbour": "west", "ring-road": "east"}


def serve(listener, site):
    """Answers each octet with its site's name."""
    sockets = [listener]
    while True:
        for ready in select.select(sockets, [], [])[0]:
            if ready is listener:
                sockets.append(listener.accept()[0])
            else:
                ready.send(site.encode() * len(ready.recv(1)))


def be_the_radios(net, tun):
    """Uplink leaves by the UE's present cell, and every gNB delivers what it gets."""
    by_address = {socket.inet_aton(ue["ip"]): ue for ue in net.ues.values()}
    while True:
        for ready in select.select([tun, *net.radios.values()], [], [])[0]:
            if ready != tun:
                for datagram, _ in waiting(ready):
                    if (packet := gtpu.decode(datagram)).type == gtpu.G_PDU:
                        os.write(tun, packet.payload)
            elif ue := by_address.get((packet := os.read(tun, 2048))[12:16]):
                net.radios[ue["cell"]].sendto(gtpu.encode(ue["teid"], packet, 0, uplink=True), net.n3)


def rules_at(cell):
    return call("ovs-ofctl", "-OOpenFlow13", "dump-flows", SWITCH[cell]).count("dl_src=06:00:")


def hand_over(net, connections, cell, seen):
    seen["foreseen"] += rules_at(cell)
    for ue in net.ues.values():
        ue["cell"] = cell
    for connection in connections:
        connection.send(b"?")
    seen.update(connection.recv(100).decode() for connection in connections)
    net.put(net.ues)  # The controller hears of the handover only after each UE has been answered in its new cell.
    seen["handovers"] += len(connections)


def main():
    net = Installation(Path(sys.argv[1]), SWITCH)
    for site, machine in net.machines.sites.items():
        with inside(machine):
            ip([f"address add {EDGE_SERVER[4]} dev lo"])
            threading.Thread(target=serve, args=(socket.create_server(("", 7)), site), daemon=True).start()
    for number in range(UES):
        net.attach("harbour", f"car{number}")
        net.api.request("PUT", f"/v1/ues/car{number}/pin", {"site": "market"})
    net.wait_until_served({"harbour": "market"})
    with inside(net.machines.add()):
        tun = open_tun("radio")
        ip(["link set radio up mtu 1400", "route add default dev radio", "route add local 10.45.0.0/16 dev lo"])
        threading.Thread(target=be_the_radios, args=(net, tun), daemon=True).start()
        connections = [socket.create_connection((EDGE_SERVER[4], 7), 20, (ue["ip"], 0)) for ue in net.ues.values()]
    seen = Counter()
    for _ in range(ROUNDS):
        until(lambda: not rules_at("ring-road"))
        hand_over(net, connections, "ring-road", seen)
        hand_over(net, connections, "harbour", seen)  # The cell that a UE has just left keeps its rule.
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
