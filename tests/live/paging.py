"""Wakes idle UEs with one datagram each, and sees which of them get it."""

import contextlib
import socket
import time

from mininet_topos.namespaces import inside
from tests.live.traffic import WAKE_UP, arrives

_IPV4, _SO_RCVBUFFORCE = 0x0800, 33
_RADIO_PORT = (4997).to_bytes(2, "big")  # UERANSIM's gNB sends to its UEs from this UDP port, on loopback.
_OCTETS = 20 + 8 + len(WAKE_UP)


def page(network, ues, data_network, seconds=20):
    """Returns the UEs that got their datagram.

    Just after a Service Accept, UERANSIM's UE discards about one packet in a thousand (`ue/nas/sm/sap.cpp`). A datagram
    that its gNB has sent over the radio link has crossed all that is tested here, so it counts too.
    """
    with inside(network.core):
        link = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
    with link:
        link.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 256 << 20)
        link.bind(("lo", _IPV4))
        calls, deadline = [(ue, data_network.call(ue)) for ue in ues], time.monotonic() + seconds
        missed = [ue for ue, sock in calls if not arrives(sock, max(deadline - time.monotonic(), 0))]
        reached = _called_over(link)
    assert reached >= {ue.address for ue in ues if ue not in missed}, "the radio link's capture has missed a datagram"
    for ue in missed:
        ue.discarded += _OCTETS * (ue.address in reached)
    return [ue for ue in ues if ue not in missed or ue.address in reached]


def _called_over(link):
    """The addresses to which a gNB has sent a datagram. The UE's IP packet ends the radio link's message."""
    addresses = set()
    link.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        while packet := link.recv(65535):
            if packet[9] == socket.IPPROTO_UDP and packet[20:22] == _RADIO_PORT and packet.endswith(WAKE_UP):
                addresses.add(socket.inet_ntoa(packet[-_OCTETS:][16:20]))
    return addresses
