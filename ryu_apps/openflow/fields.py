"""The OXM fields that the pipeline uses."""

from __future__ import annotations

from ipaddress import ip_address
from typing import NamedTuple


class Field(NamedTuple):
    number: int
    size: int
    is_address: bool = False

    def for_library(self, value: bytes) -> int | str:
        if self.size == 6:
            return value.hex(":")
        return str(ip_address(value)) if self.is_address else int.from_bytes(value, "big")


FIELDS = {
    "in_port": Field(0, 4),
    "eth_dst": Field(3, 6),
    "eth_src": Field(4, 6),
    "eth_type": Field(5, 2),
    "ip_proto": Field(10, 1),
    "ipv4_src": Field(11, 4, is_address=True),
    "ipv4_dst": Field(12, 4, is_address=True),
    "udp_dst": Field(16, 2),
    "arp_op": Field(21, 2),
    "arp_spa": Field(22, 4, is_address=True),
    "arp_tpa": Field(23, 4, is_address=True),
    "arp_sha": Field(24, 6),
    "arp_tha": Field(25, 6),
    "ipv6_src": Field(26, 16, is_address=True),
    "ipv6_dst": Field(27, 16, is_address=True),
}
STRAY = -1  # In place of a shape: a rule with our cookie that we would never write. Then table, priority, raw match.
