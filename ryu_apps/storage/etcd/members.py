"""Which controllers run under our prefix. Each signs in every second, with a key that soon expires."""

from __future__ import annotations

import msgspec

from ryu_apps.storage.etcd.client import Etcd, get, put

_LEASE_SECONDS = 3


class Member(msgspec.Struct, frozen=True):
    url: str
    following: bool  # It has the state, and could take over.
    switches: int  # How many are connected to it.
    network: str = ""  # The fingerprint of its files.
    report: bytes = b""  # The leader's, while it has a standby: see `monitoring/leaders_report.py`.


def sign_in(etcd: Etcd, own: Member) -> list[Member]:
    """Returns all members."""
    write = put(etcd.key(f"members/{own.url}"), msgspec.json.encode(own), etcd.lease(_LEASE_SECONDS))
    outcome = etcd.transact([write, get(etcd.key("members/"), etcd.key("members0"))])
    return [msgspec.json.decode(pair.value, type=Member) for pair in outcome.ranges[0]]
