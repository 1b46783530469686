"""Parses the inventory's single values. Each function raises a ValueError that says how to write the value."""

from __future__ import annotations

import math
import re
from ipaddress import IPv4Address, ip_address, ip_network

from anchor_core.network.inventory import PFCP_PORT, Endpoint
from anchor_core.network.teid_tag import TAG_PREFIX

MOST_PROBE_UES = 16
_MAX_PORT = 0xFFFFFF00


def dpid(text: str) -> int:
    """Sixteen digits, with or without colons, are hexadecimal, as Open vSwitch prints them."""
    digits = text.replace(":", "")
    hexadecimal = len(digits) == 16 or digits.lower().startswith("0x")
    if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,16}" if hexadecimal else r"[1-9][0-9]{0,14}", digits):
        raise ValueError("write a datapath id as 0x1a2b, or as all 16 hexadecimal digits")
    return int(digits, 16 if hexadecimal else 10)


def port(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= _MAX_PORT:
        raise ValueError("an OpenFlow port number is needed, as `ovs-ofctl show` lists them")
    return int(text)


def vni(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**24:
        raise ValueError("a VNI is a whole number from 1 to 16777215")
    return int(text)


def mtu(text: str) -> int:
    if not text.isdecimal() or not 576 <= int(text) <= 9000:
        raise ValueError("give the UEs' largest packet, from 576 to 9000 octets")
    return int(text)


def teid(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 2**32 - MOST_PROBE_UES:
        raise ValueError(f"a TEID is a whole number from 1 to {2**32 - MOST_PROBE_UES}")
    return int(text)


def mac(text: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F]{2}([:-][0-9a-fA-F]{2}){5}", text):
        raise ValueError("write a MAC address as 52:54:00:12:34:56")
    octets = bytes.fromhex(re.sub("[:-]", "", text))
    if octets[0] & 1 or octets.startswith(TAG_PREFIX):
        raise ValueError("a host's MAC must be unicast, and not start with 06:00, which marks a TEID")
    return octets.hex(":")


def ipv4(text: str) -> str:
    return str(IPv4Address(text))


def ip(text: str) -> str:
    return str(ip_address(text))


def latency(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ValueError("a latency is a finite number, at least 0")
    return float(text)


def pool(text: str) -> str:
    if ip_network(text).prefixlen == 0:
        raise ValueError("a pool cannot be the whole address space")
    return str(ip_network(text))


def endpoint(text: str) -> Endpoint:
    parts = re.fullmatch(r"\[(.*)\]:(\d+)", text) or re.fullmatch(r"([^:]*):(\d+)", text)
    address, number = (parts[1], int(parts[2])) if parts else (text, PFCP_PORT)
    if not 0 < number < 65536:
        raise ValueError("a UDP port is 1 to 65535")
    if ip_address(address).is_unspecified:
        raise ValueError("give the address at which the controller reaches this UPF")
    return str(ip_address(address)), number
