"""OpenFlow cannot see a TEID, so an nftables rule copies it into the source MAC, which it can."""

from anchor_core.network.inventory import GTPU_PORT

# GTP version 1 only. The outer Ethernet source becomes 06:00 followed by the TEID; the packet itself is untouched.
NFT_RULE = f"udp dport {GTPU_PORT} @th,64,3 1 @ll,48,16 set 0x0600 @ll,64,32 set @th,96,32"
TAG_PREFIX = b"\x06\x00"


def tag(teid: int) -> bytes:
    return TAG_PREFIX + teid.to_bytes(4, "big")
