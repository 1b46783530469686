"""Every site's edge server, a UDP echo, in one process. Arguments: the IP versions, then a process id per site."""

from __future__ import annotations

import contextlib
import select
import sys

from mininet_topos.layout import EDGE_SERVER, PROBE_PORT
from mininet_topos.namespaces import inside, udp_socket, waiting


def main(versions: str, *pids: str) -> None:
    poller, sockets = select.epoll(), {}
    for pid in pids:
        with inside(int(pid)):
            for version in versions.split(","):
                sock = udp_socket(EDGE_SERVER[int(version)], PROBE_PORT)
                sockets[sock.fileno()] = sock
                poller.register(sock, select.EPOLLIN)
    while True:
        for descriptor, _ in poller.poll():
            for datagram, peer in waiting(sockets[descriptor]):
                with contextlib.suppress(OSError):
                    sockets[descriptor].sendto(datagram, peer)


if __name__ == "__main__":
    main(*sys.argv[1:])
