"""Sends frames through the TEID rule, as `anchorctl edge --apply` sets it, and prints their source MACs as JSON."""

import json
import socket
import struct
import sys
from pathlib import Path

from mininet_topos.namespaces import inside
from tests.deploy.machines import Machines

TEID = 0xABCD0022
_ALL_PROTOCOLS = 3
_MORE_FRAGMENTS, _DONT_FRAGMENT = 0x2000, 0x4000


def frames(gnb, n3_address):
    def frame(fragment=0, vlan=b"", port=2152, flags=0x30):
        # In a later fragment these octets are the UE's own data, which only look like UDP and GTP-U.
        payload = struct.pack("!4H2BHI", 2152, port, 64, 0, flags, 255, 48, TEID) + bytes(48)
        header = struct.pack("!2B3H2BH", 0x45, 0, 20 + len(payload), 1, fragment, 64, socket.IPPROTO_UDP, 0)
        macs = bytes.fromhex("5254008d41f0" + gnb.plug.mac.replace(":", ""))
        return macs + vlan + b"\x08\0" + header + socket.inet_aton(gnb.address) + socket.inet_aton(n3_address) + payload

    cases = {
        "whole": {},
        "not to be fragmented": {"fragment": _DONT_FRAGMENT},
        "first fragment": {"fragment": _MORE_FRAGMENTS},
        "middle fragment": {"fragment": _MORE_FRAGMENTS | 185},
        "last fragment": {"fragment": 185},
        "another port": {"port": 2153},
        "GTP version 2": {"flags": 0x48},
    }
    return {
        "plain": {name: frame(**case) for name, case in cases.items()},
        "802.1Q": {name: frame(vlan=b"\x81\0\0\x64", **case) for name, case in cases.items()},
    }


def packet_socket(device):
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.bind((device, _ALL_PROTOCOLS))
    sock.settimeout(5)
    return sock


def source_on_arrival(frame, sender, receiver):
    sender.send(frame)
    while not (arrived := receiver.recv(2000)).endswith(frame[-84:]):  # The IP packet must be unchanged.
        pass
    return arrived[6:12].hex(":")


def main():
    machines, report = Machines(Path(sys.argv[1])), {}
    gnb, machine = machines.inventory.gnbs[0], machines.add()
    machines.plug_in(machine, gnb.plug, gnb.address, at_switch="cable")
    with inside(machine):
        sender = packet_socket("eth0")
    for place, bridge_port in (("switch", "cable-ovs"), ("gnb", "cable")):
        machines.apply("switch", gnb.plug.switch, f"--port={gnb.plug.port}=cable", f"--tag-at={place}")
        if place == "gnb":
            with inside(machine):
                machines.apply("gnb", gnb.name, "--device=eth0")
        with packet_socket(bridge_port) as receiver:
            for kind, cases in frames(gnb, machines.inventory.n3_address).items():
                report[f"{place}, {kind}"] = {
                    name: source_on_arrival(frame, sender, receiver) for name, frame in cases.items()
                }
    print(json.dumps(report))


if __name__ == "__main__":
    main()
