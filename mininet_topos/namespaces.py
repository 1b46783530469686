"""Working inside a Mininet host's network namespace, without going through its shell."""

from __future__ import annotations

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

_CLONE_NEWNET = 0x40000000
_SO_RCVBUFFORCE = 33
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_libc = ctypes.CDLL(None, use_errno=True)


class LabError(OSError):
    """The lab could not be built or kept running. The message says which part failed, and how."""


@contextmanager
def inside(pid: int) -> Iterator[None]:
    """Sockets and processes that this thread makes meanwhile belong to the namespace of process `pid`."""
    with open("/proc/thread-self/ns/net") as home, open(f"/proc/{pid}/ns/net") as away:
        _enter(away.fileno())
        try:
            yield
        finally:
            _enter(home.fileno())


def new_namespace() -> int:
    """The id of a process that holds an empty network namespace until the lab ends."""
    command = ["unshare", "--net", "sh", "-c", "ip link set lo up; echo; exec sleep infinity"]
    holder = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, start_new_session=True)
    assert holder.stdout
    holder.stdout.readline()
    return holder.pid


def join_n4(pid: int, address: str, controller: str, source: str | None = None) -> None:
    """Gives a machine an N4 link of its own, beside the switches, from its `address` to the controller's."""
    route = f"route add {address} dev n4-{pid}" + (f" src {source}" if source else "")
    ip([f"link add n4-{pid} up type veth peer name n4 netns {pid}", route])
    with inside(pid):
        ip(["link set n4 up", f"address add {address} peer {controller} dev n4"])


def open_tun(name: str, flags: int = 0) -> int:
    """A TUN device in this thread's namespace."""
    descriptor = os.open("/dev/net/tun", os.O_RDWR | flags)
    fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADER))
    return descriptor


def _enter(namespace: int) -> None:
    if _libc.setns(namespace, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def call(*command: str, stdin: str = "") -> str:
    done = subprocess.run(command, input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise LabError(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
    return done.stdout


def ip(lines: list[str]) -> None:
    call("ip", "-batch", "-", stdin="\n".join(lines) + "\n")


def set_sysctls(settings: dict[str, int]) -> None:
    """Only for settings under /proc/sys/net that each namespace has for itself."""
    for name, value in settings.items():
        if not name.startswith("ipv6/") or has_ipv6():
            with open(f"/proc/sys/net/{name}", "w") as setting:
                setting.write(str(value))


def has_ipv6() -> bool:
    return os.path.isdir("/proc/sys/net/ipv6")


def deepen(sock: socket.socket) -> socket.socket:
    """Queue a few thousand packets, so that a process that is briefly not scheduled loses none."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    return sock


def udp_socket(address: str, port: int) -> socket.socket:
    sock = deepen(socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM))
    sock.bind((address, port))
    sock.setblocking(False)
    return sock


def waiting(sock: socket.socket, most: int = 64) -> Iterator[tuple[bytes, tuple[str, int]]]:
    """The datagrams that a non-blocking socket has now."""
    for _ in range(most):
        try:
            yield sock.recvfrom(65535)
        except BlockingIOError:
            return
