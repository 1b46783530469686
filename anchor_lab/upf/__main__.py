"""The lab UPF as a process: PFCP and GTP-U on UDP sockets, and N6 on a TUN device."""

from __future__ import annotations

import argparse
import contextlib
import os
import select
import signal
import socket
import time

from anchor_core.network.inventory import GTPU_PORT, PFCP_PORT
from anchor_lab import gtpu
from anchor_lab.upf.forwarding import Forwarder
from anchor_lab.upf.habits import UPF_HABITS
from anchor_lab.upf.sessions import Limits, SessionTable
from mininet_topos.namespaces import open_tun, udp_socket, waiting

_TICK_SECONDS = 0.25


def serve(table: SessionTable, tun: int, n3: socket.socket, n4: socket.socket) -> None:
    forwarder = Forwarder(table)
    next_tick = 0.0
    while True:
        ready = select.select([n3.fileno(), n4.fileno(), tun], [], [], _TICK_SECONDS)[0]
        now = time.monotonic()
        for datagram, peer in waiting(n3) if n3.fileno() in ready else ():
            packet = gtpu.decode(datagram)
            if packet and packet.type == gtpu.ECHO_REQUEST:
                _send(n3, gtpu.echo_response(datagram), peer)
            elif packet:
                forwarder.from_n3(packet, now)
        with contextlib.suppress(BlockingIOError):
            for _ in range(64 if tun in ready else 0):
                forwarder.from_n6(os.read(tun, 65535), now)
        for datagram, peer in waiting(n4, 32) if n4.fileno() in ready else ():
            forwarder.to_n4 += table.handle(datagram, peer, now)
        if now >= next_tick:
            next_tick = now + _TICK_SECONDS
            forwarder.to_n4 += table.tick(now)
        _flush(forwarder, tun, n3, n4)


def _flush(forwarder: Forwarder, tun: int, n3: socket.socket, n4: socket.socket) -> None:
    for inner in forwarder.to_n6:
        with contextlib.suppress(OSError):
            os.write(tun, inner)
    for datagram, address in forwarder.to_n3:
        _send(n3, datagram, (socket.inet_ntoa(address), GTPU_PORT))
    for datagram, peer in forwarder.to_n4:
        _send(n4, datagram, peer)
    forwarder.to_n6, forwarder.to_n3, forwarder.to_n4 = [], [], []


def _send(sock: socket.socket, datagram: bytes, peer: tuple[str, int]) -> None:
    with contextlib.suppress(OSError):  # No route, or a full queue: the network has lost a packet.
        sock.sendto(datagram, peer)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m anchor_lab.upf", description=__doc__)
    parser.add_argument("n4", help="address for PFCP")
    parser.add_argument("n3", help="address for GTP-U")
    parser.add_argument("--port", type=int, default=PFCP_PORT, help="for PFCP")
    parser.add_argument("--tun", default="ogstun")
    parser.add_argument("--max-ue", type=int, default=1024, help="sizes the pools, as Open5GS's global.max.ue does")
    parser.add_argument("--max-gnb", type=int, default=64, help="as its global.max.gtp_peer")
    parser.add_argument("--habits", choices=UPF_HABITS, default="open5gs", help="the kind of UPF to stand in for")
    args = parser.parse_args()
    limits, epoch = Limits.of_open5gs(args.max_ue, args.max_gnb), time.time() - time.monotonic()
    table = SessionTable(args.n4, args.n3, time.time(), limits, UPF_HABITS[args.habits], epoch)

    def list_sessions(*_: object) -> None:
        print("holding", *(session.teids[0] if session.teids else 0 for session in table.sessions.values()), flush=True)

    signal.signal(signal.SIGUSR1, list_sessions)
    # PFCP comes last, so that whoever gets an answer may send packets.
    serve(table, open_tun(args.tun, os.O_NONBLOCK), udp_socket(args.n3, GTPU_PORT), udp_socket(args.n4, args.port))


if __name__ == "__main__":
    main()
