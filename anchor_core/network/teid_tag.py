"""OpenFlow cannot see a TEID, so an nftables rule copies it into the source MAC, which it can."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import partial

from anchor_core.network.inventory import GTPU_PORT

# GTP version 1 only. The outer Ethernet source becomes 06:00 followed by the TEID; the packet itself is untouched.
# Only a packet's first fragment holds the TEID, so no fragment is tagged: untagged, they all meet at the core UPF.
_SET_SOURCE = "@ll,48,16 set 0x0600 @ll,64,32 set"
NFT_RULE = f"ip frag-off & 0x3fff == 0 udp dport {GTPU_PORT} @th,64,3 1 {_SET_SOURCE} @th,96,32"

# On the way out of a device, nftables does not look behind a VLAN header that is part of the frame. So this is the same
# rule by bit offsets from the frame's start.
NFT_VLAN_RULE = " ".join(
    [
        "@ll,96,16 0x8100",  # 802.1Q
        "@ll,128,24 0x080045",  # IPv4 without options
        "@ll,192,16 & 0x3fff == 0",  # not a fragment
        f"@ll,216,8 17 @ll,320,16 {GTPU_PORT}",  # UDP, and its destination port
        "@ll,368,8 & 0xe0 == 0x20",  # GTP version 1
        f"{_SET_SOURCE} @ll,400,32",
    ]
)
TAG_PREFIX = b"\x06\x00"
tag: Callable[[int], bytes] = partial(struct.Struct("!2sI").pack, TAG_PREFIX)  # From a TEID.


def teid_of(source_mac: bytes) -> int | None:
    teid = int.from_bytes(source_mac[2:], "big")
    return teid if source_mac == tag(teid) else None
