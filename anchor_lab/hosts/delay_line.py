"""Stands in for netem. Argument `k` is the delay in seconds between this host's ports `2k` and `2k + 1`."""

from __future__ import annotations

import contextlib
import heapq
import itertools
import select
import socket
import sys
import time

from mininet_topos.namespaces import deepen, waiting

_ETH_P_ALL = 3


def main(host: str, *delays: str) -> None:
    ports = []
    for port in range(2 * len(delays)):
        sock = deepen(socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK))
        sock.bind((f"{host}-eth{port}", _ETH_P_ALL))
        ports.append(sock)
    poller, numbers = select.epoll(), {sock.fileno(): port for port, sock in enumerate(ports)}
    for sock in ports:
        poller.register(sock, select.EPOLLIN)
    travelling: list[tuple[float, int, int, bytes]] = []
    order = itertools.count()
    while True:
        # epoll's own timeout is in whole milliseconds.
        select.select([poller], [], [], max(0.0, travelling[0][0] - time.monotonic()) if travelling else None)
        for descriptor, _ in poller.poll(0):
            port = numbers[descriptor]
            due = time.monotonic() + float(delays[port // 2])
            with contextlib.suppress(OSError):  # The link is down, here and below.
                for frame, _ in waiting(ports[port]):
                    heapq.heappush(travelling, (due, next(order), port ^ 1, frame))
        while travelling and travelling[0][0] <= time.monotonic():
            _, _, port, frame = heapq.heappop(travelling)
            with contextlib.suppress(OSError):
                ports[port].send(frame)


if __name__ == "__main__":
    main(*sys.argv[1:])
