"""The OpenFlow pipeline, declared as data.

    table 0, ingress   a link's port goes straight to table 2, so a packet is steered once, where it enters
    table 1, steer     answers ARP, and sets the destination MAC to that of the UE's anchor, or else the core's
    table 2, route     forwards on the destination MAC, and holds no per-UE state

The core's switch gives uplink for the core a second pass through table 1, where it has every UE's rule. So a packet
that found no rule at its cell still reaches its UE's own anchor, which may be back the way that it came.

A rule is a match, `(shape number, *field values)`, and an action, `(*set values[, output port])`. Values are bytes in
network order; a masked field is its value followed by its mask. Switches keep rules across upgrades and the cookie
holds the shape's number, so never renumber a shape.
"""

from __future__ import annotations

from typing import Any, NamedTuple

COOKIE = 0xA5C0 << 48
COOKIE_MASK = 0xFFFF << 48
INGRESS, STEER, ROUTE = 0, 1, 2
IN_PORT, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFFD
PROBE_PORT = 2153  # The UDP port of `path_probes.py`. It is below those that hosts choose for themselves.

Match = tuple[Any, ...]
Action = tuple[bytes, ...]


class Shape(NamedTuple):
    table: int
    priority: int
    fields: tuple[str, ...] = ()  # OXM names. One that ends in "/" is masked.
    fixed: tuple[tuple[str, bytes], ...] = ()
    sets: tuple[str, ...] = ()
    goto: int | None = None
    outputs: bool = False
    mirrors: bool = False  # The controller gets a copy of the packet.


_IPV4, _IPV6 = (("eth_type", b"\x08\x00"),), (("eth_type", b"\x86\xdd"),)
_ARP_REQUEST = (("eth_type", b"\x08\x06"), ("arp_op", b"\0\1"))
_ARP_REPLY = ("eth_src", "eth_dst", "arp_op", "arp_sha", "arp_spa", "arp_tha", "arp_tpa")
_TO_ANCHOR = ("eth_dst",)
_TO_PROBE_PORT = (*_IPV4, ("ip_proto", b"\x11"), ("udp_dst", PROBE_PORT.to_bytes(2, "big")))

ECHO_RETURN, DOWNLINK_RETURN, UPLINK_RETURN, UPLINK_RETURN6, FRAME_RETURN, CABLE_RETURN = PROBE_RETURNS = range(32, 38)
FROM_LINK, FROM_HOST, ARP_ANSWER, ARP_ASK, UPLINK, UPLINK_DEFAULT, DOWNLINK, DOWNLINK6 = range(8)
POOL, POOL6, UNSTEERED, TO_HOST, TO_BLOCK, BYPASS, UPLINK_WATCH = range(8, 15)
SECOND_PASS, PASSED, TURN_BACK, TO_GATEWAY, TO_SERVER, MARK = range(15, 21)
SHAPES = {
    FROM_LINK: Shape(INGRESS, 100, ("in_port",), goto=ROUTE),
    FROM_HOST: Shape(INGRESS, 101, ("in_port",), goto=STEER),
    SECOND_PASS: Shape(INGRESS, 110, ("in_port", "eth_dst", "ipv4_dst"), _IPV4, goto=STEER),
    FRAME_RETURN: Shape(INGRESS, 120, ("in_port", "eth_dst"), outputs=True),
    CABLE_RETURN: Shape(INGRESS, 130, ("eth_dst",), outputs=True),
    ARP_ANSWER: Shape(STEER, 400, ("in_port", "arp_sha", "arp_spa", "arp_tpa"), _ARP_REQUEST, _ARP_REPLY, outputs=True),
    ECHO_RETURN: Shape(STEER, 350, ("in_port", "eth_src", "ipv4_src"), _TO_PROBE_PORT, outputs=True),
    DOWNLINK_RETURN: Shape(STEER, 340, ("in_port", "eth_src", "eth_dst"), _IPV4, outputs=True),
    UPLINK_RETURN: Shape(STEER, 330, ("in_port", "eth_src", "ipv4_src"), _IPV4, outputs=True),
    UPLINK_RETURN6: Shape(STEER, 330, ("in_port", "eth_src", "ipv6_src"), _IPV6, outputs=True),
    ARP_ASK: Shape(STEER, 300, ("eth_dst",), _ARP_REQUEST, outputs=True),
    UPLINK: Shape(STEER, 200, ("eth_src", "ipv4_dst"), _IPV4, _TO_ANCHOR, ROUTE),
    TO_SERVER: Shape(STEER, 180, ("in_port", "ipv4_dst"), _IPV4, _TO_ANCHOR, ROUTE),
    TO_GATEWAY: Shape(STEER, 150, ("in_port", "eth_dst"), sets=("eth_dst",), goto=ROUTE),
    PASSED: Shape(STEER, 130, ("in_port",), goto=ROUTE),
    UPLINK_WATCH: Shape(STEER, 120, ("ipv4_dst",), _IPV4, _TO_ANCHOR, ROUTE, mirrors=True),
    UPLINK_DEFAULT: Shape(STEER, 110, ("ipv4_dst",), _IPV4, _TO_ANCHOR, ROUTE),
    DOWNLINK: Shape(STEER, 190, ("in_port", "ipv4_dst"), _IPV4, _TO_ANCHOR, ROUTE),
    DOWNLINK6: Shape(STEER, 190, ("in_port", "ipv6_dst/"), _IPV6, _TO_ANCHOR, ROUTE),
    POOL: Shape(STEER, 100, ("in_port", "ipv4_dst/"), _IPV4, _TO_ANCHOR, ROUTE),
    POOL6: Shape(STEER, 100, ("in_port", "ipv6_dst/"), _IPV6, _TO_ANCHOR, ROUTE),
    UNSTEERED: Shape(STEER, 1, goto=ROUTE),
    MARK: Shape(STEER, 0, ("eth_dst",), sets=("eth_src", "eth_dst"), goto=ROUTE),  # It only holds two numbers.
    BYPASS: Shape(ROUTE, 300, ("in_port", "eth_dst"), sets=_TO_ANCHOR, outputs=True),
    TURN_BACK: Shape(ROUTE, 250, ("in_port", "eth_dst"), outputs=True),
    TO_HOST: Shape(ROUTE, 200, ("eth_dst",), outputs=True),
    TO_BLOCK: Shape(ROUTE, 100, ("eth_dst/",), outputs=True),
}


def port(number: int) -> bytes:
    return number.to_bytes(4, "big")
