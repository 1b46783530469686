"""Datagrams that leave in runs arrive as if they had left one by one."""

import contextlib
import random
import socket
from unittest import mock

import pytest

from ryu_apps.pfcp_socket import PfcpSocket


@pytest.fixture
def peers():
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as other:
        for peer in (one, other):
            peer.bind(("127.0.0.1", 0))
            peer.settimeout(5)
        yield one, other


def calls_to_deliver(runs, peers, in_runs=True):
    """Each run is a count, a size and a peer. Returns how many system calls they took."""
    rng = random.Random(0)
    sent = [(rng.randbytes(size), peers[to].getsockname()) for count, size, to in runs for _ in range(count)]
    with contextlib.closing(PfcpSocket("127.0.0.1", 0, in_runs)) as pfcp:
        spy = pfcp._socket = mock.Mock(wraps=pfcp._socket)
        pfcp.send(sent)
    for peer in peers:
        wanted = [(datagram, ("127.0.0.1", pfcp.port)) for datagram, to in sent if to == peer.getsockname()]
        assert [peer.recvfrom(65_536) for _ in wanted] == wanted
        peer.setblocking(False)
        with pytest.raises(BlockingIOError):
            peer.recv(1)
    return len(spy.method_calls)


@pytest.mark.parametrize(("in_runs", "calls"), [(True, 5), (False, 78)])
def test_each_arrives_whole_once_and_in_order(peers, in_runs, calls):
    assert calls_to_deliver([(64, 70, 0), (1, 16, 0), (3, 70, 0), (8, 70, 1), (2, 300, 0)], peers, in_runs) == calls


@pytest.mark.parametrize(("count", "size"), [(130, 16), (2, 40_000)])
def test_a_run_that_the_kernel_refuses_goes_one_by_one(peers, count, size):
    assert calls_to_deliver([(count, size, 0), (2, 20, 0)], peers) == 1 + count + 1
