"""The PFCP port on a real kernel."""

import contextlib
import shutil
import socket
import subprocess
import sys

import pytest

from anchor_core.errors import InputError
from ryu_apps.pfcp.port import PfcpSocket

# In a network namespace of its own, nobody answers ARP for 192.0.2.2 to 192.0.2.5.
WITH_DEAD_HOSTS = """
import socket, subprocess
from ryu_apps.pfcp.port import PfcpSocket

for command in ("link add n4 type veth peer name far", "address add 192.0.2.1/24 dev n4", *(
    f"link set {name} up" for name in ("lo", "n4", "far")
)):
    subprocess.run(["ip", *command.split()], check=True)
pfcp, healthy = PfcpSocket("0.0.0.0", 8805), socket.socket(type=socket.SOCK_DGRAM)
healthy.bind(("127.0.0.1", 0))
healthy.settimeout(2)
for _ in range(100):
    pfcp.send([(bytes(200), (f"192.0.2.{host}", 8805)) for host in range(2, 6)] * 10)
    pfcp.send([(b"heartbeat", healthy.getsockname())])
    assert healthy.recvfrom(100) == (b"heartbeat", ("127.0.0.1", 8805))
"""


def test_machines_that_are_switched_off_keep_no_other_peer_from_being_answered(need):
    alone = ["unshare", "--net", "--map-root-user"]
    need(shutil.which("ip") and subprocess.run([*alone, "true"]).returncode == 0, "it needs a network namespace")
    result = subprocess.run([*alone, sys.executable, "-c", WITH_DEAD_HOSTS], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
def test_peers_hear_from_one_port_and_all_that_they_send_there_arrives(host):
    with contextlib.ExitStack() as stack:
        pfcp = stack.enter_context(contextlib.closing(PfcpSocket(host, 0)))
        for number in range(2, 300):  # More hosts than there are sockets to send through.
            with socket.socket(type=socket.SOCK_DGRAM) as peer:
                peer.bind((f"127.77.{number // 250}.{number % 250 + 1}", 0))
                peer.settimeout(5)
                pfcp.send([(b"request", peer.getsockname())])
                assert peer.recvfrom(100) == (b"request", ("127.0.0.1", pfcp.port))
                peer.sendto(b"response", ("127.0.0.1", pfcp.port))
                pfcp.wait()
                assert pfcp.arrived() == [(b"response", peer.getsockname())]
        with pytest.raises(InputError, match="cannot listen"):
            PfcpSocket(host, pfcp.port)
    PfcpSocket(host, pfcp.port).close()
