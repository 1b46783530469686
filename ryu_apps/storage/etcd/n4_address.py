"""The N4 address, which follows the leader from one machine's interface to another's.

It is added with a lifetime of one second and refreshed, so the kernel takes it from a leader that is dead or frozen.
"""

from __future__ import annotations

import contextlib
import errno
import math
import os
import struct
from ipaddress import ip_address

import eventlet.patcher

from anchor_core.errors import InputError

_socket = eventlet.patcher.original("socket")
_ARP = 0x0806
_ARP_REQUEST = b"\x08\x06\0\1\x08\0\6\4\0\1"
_NEW, _DELETE = (20, 0x505), (21, 0x5)  # RTM_NEWADDR and RTM_DELADDR, with their flags.
_LOCAL, _LIFETIMES = 2, 6
_LIFE_SECONDS, _REFRESH_SECONDS = 1, 0.2
_LOUD_SECONDS, _QUIET_EVERY = 3.0, 2.0  # The last leader's kernel may answer ARP for two seconds more.


class N4Address:
    def __init__(self, interface: str, address: str) -> None:
        if ip_address(address).version != 4:
            raise InputError(f"n4_interface can move only an IPv4 address, and pfcp_address is {address}")
        self._interface, self._address = interface, ip_address(address).packed
        self._since = self._refreshed_at = self._announced_at = -math.inf
        try:
            self._arp = _socket.socket(_socket.AF_PACKET, _socket.SOCK_RAW, _socket.htons(_ARP))
            self._arp.bind((interface, _ARP))
            self._arp.setblocking(False)
            self._netlink = _socket.socket(_socket.AF_NETLINK, _socket.SOCK_RAW, _socket.NETLINK_ROUTE)
            self._remove(b"\0\0\0\1")  # No interface has it. This shows now whether we may change addresses.
        except OSError as error:
            raise InputError(
                f"n4_interface {interface}: {error.strerror}: it must exist, and we need CAP_NET_ADMIN and CAP_NET_RAW"
            ) from None

    def is_held(self, now: float) -> bool:
        return now < self._refreshed_at + _LIFE_SECONDS

    def hold(self, now: float) -> None:
        if now < self._refreshed_at + _REFRESH_SECONDS:
            return
        self._change(_NEW, self._address, struct.pack("HH4I", 20, _LIFETIMES, _LIFE_SECONDS, _LIFE_SECONDS, 0, 0))
        self._since, self._refreshed_at = self._since if self.is_held(now) else now, now
        if now < self._since + _LOUD_SECONDS or now >= self._announced_at + _QUIET_EVERY:
            mac, self._announced_at = self._arp.getsockname()[4], now
            self._arp.send(b"\xff" * 6 + mac + _ARP_REQUEST + mac + self._address + bytes(6) + self._address)

    def release(self) -> None:
        if self._refreshed_at > -math.inf:
            self._refreshed_at = -math.inf
            self._remove(self._address)

    def hears_a_rival(self) -> bool:
        """Whether another machine has claimed the address since the last call."""
        heard = False
        with contextlib.suppress(OSError):
            while frame := self._arp.recv(64):
                heard |= frame[28:32] == self._address and frame[22:28] != self._arp.getsockname()[4]
        return heard

    def _remove(self, address: bytes) -> None:
        try:
            self._change(_DELETE, address)
        except OSError as error:
            if error.errno != errno.EADDRNOTAVAIL:
                raise

    def _change(self, request: tuple[int, int], address: bytes, more: bytes = b"") -> None:
        body = struct.pack("BBxxI", _socket.AF_INET, 32, _socket.if_nametoindex(self._interface))
        body += struct.pack("HH4s", 8, _LOCAL, address) + more
        self._netlink.send(struct.pack("IHH8x", 16 + len(body), *request) + body)
        if code := -struct.unpack_from("i", self._netlink.recv(4096), 16)[0]:
            raise OSError(code, os.strerror(code))
