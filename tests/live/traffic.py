"""What UEs exchange with a server in the data network, behind the gateway."""

import contextlib
import random
import select
import socket
import struct
import threading
import time
from pathlib import Path

from mininet_topos.namespaces import inside, ip

SERVER = "198.18.2.1"
WAKE_UP = b"wake up"
_UP, _DOWN = 4096, 32768  # Octets of a request and of its answer. So little is in flight that no queue overflows.


class DataNetwork:
    def __init__(self, network):
        self._gateway = network.gateway
        with inside(network.gateway):
            # One segment a packet, so that the gateway counts the same headers as the UEs do.
            ip([f"address add {SERVER}/32 dev lo", "link set eth0 gso_max_segs 1"])
            self.listener = socket.create_server((SERVER, 5001))
            self.datagrams = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.datagrams.bind((SERVER, 0))

    def octets(self):
        """Of the IPv4 packets that it has received, and of those that it has sent."""
        lines = Path(f"/proc/{self._gateway}/net/netstat").read_text().splitlines()
        counters = dict(zip(*(line.split() for line in lines if line.startswith("IpExt:"))))
        return int(counters["InOctets"]), int(counters["OutOctets"])

    def call(self, ue):
        """Send the UE one datagram. Returns the socket on which it should arrive."""
        sock = ue.socket(socket.SOCK_DGRAM)
        self.datagrams.sendto(WAKE_UP, sock.getsockname())
        return sock


def arrives(sock, seconds):
    return bool(select.select([sock], [], [], seconds)[0])


class _Flow(threading.Thread):
    def __init__(self):
        super().__init__(daemon=True)
        self._done = threading.Event()

    def finish(self):
        self._done.set()
        self.join()


class Pings(_Flow):
    """Ten a second from each UE. The kernel matches each reply to its socket."""

    def __init__(self, ues):
        super().__init__()
        self._sockets = {ue.socket(socket.SOCK_DGRAM, socket.IPPROTO_ICMP): ue.name for ue in ues}
        self.answered = {ue.name: set() for ue in ues}
        self.sent = 0  # By each UE.
        self.start()

    def run(self):
        due = time.monotonic()
        while not self._done.is_set():
            self.sent += 1
            for sock in self._sockets:
                sock.sendto(struct.pack("!BBHHH56x", 8, 0, 0, 0, self.sent), (SERVER, 0))
                # After a stall, catch up on one round at most: a larger burst could overflow a queue by itself.
                due = max(due + 0.1 / len(self._sockets), time.monotonic() - 0.1)
                self._listen(due)
        self._listen(time.monotonic() + 3)

    def lost(self):
        return {name: self.sent - len(got) for name, got in self.answered.items() if len(got) < self.sent}

    def _listen(self, end):
        while replies := select.select(self._sockets, [], [], max(end - time.monotonic(), 0))[0]:
            for sock in replies:
                self.answered[self._sockets[sock]].add(sock.recv(128)[6:8])


class Transfer(_Flow):
    """One TCP connection, on which the UE fetches `rate` octets a second and checks them."""

    def __init__(self, ue, data_network, rate):
        super().__init__()
        self._rate, self._client = rate, ue.socket(socket.SOCK_STREAM)
        self._client.settimeout(30)
        self._client.connect(data_network.listener.getsockname())
        self._server = data_network.listener.accept()[0]
        self._server.settimeout(30)
        self.octets, self.intact = 0, False
        self.start()

    def run(self):
        source = random.Random(0)
        with self._client, self._server, contextlib.suppress(OSError):
            while not self._done.is_set():
                began = time.monotonic()
                if not _carried(source.randbytes(_UP), self._client, self._server):
                    return
                if not _carried(source.randbytes(_DOWN), self._server, self._client):
                    return
                self.octets += _DOWN
                self._done.wait(began + _DOWN / self._rate - time.monotonic())
            self.intact = True


def _carried(data, sender, receiver):
    sender.sendall(data)
    with receiver.makefile("rb") as stream:
        return stream.read(len(data)) == data
