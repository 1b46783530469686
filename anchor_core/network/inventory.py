"""The equipment behind a topology: switches, their links, and what is plugged into them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

PFCP_PORT = 8805
GTPU_PORT = 2152
CORE = "core"

Endpoint = tuple[str, int]


@dataclass(frozen=True)
class Plug:
    """One interface of a host, and the switch port that it is plugged into."""

    switch: str
    port: int
    mac: str


@dataclass(frozen=True)
class Link:
    a: str
    a_port: int
    b: str
    b_port: int
    latency: float = 1.0


@dataclass(frozen=True)
class Host:
    """A gNB (named by its cell), the data network's gateway, or any other known host."""

    name: str
    plug: Plug
    address: str


@dataclass(frozen=True)
class Upf:
    site: str
    n3: Plug
    n6: Plug
    pfcp: Endpoint
    profile: str | None = None  # The name of a row in `pfcp/profiles.py`. None has it learned.


@dataclass(frozen=True)
class Inventory:
    n3_address: str
    switches: dict[str, int]
    links: tuple[Link, ...]
    gnbs: tuple[Host, ...]
    upfs: tuple[Upf, ...]
    core: Upf
    gateway: Host | None = None
    n6_address: str | None = None
    ue_pools: tuple[str, ...] = ()
    hosts: tuple[Host, ...] = field(default=())

    def named_hosts(self) -> tuple[Host, ...]:
        """Everything with an address of its own, which is everything but the UPFs."""
        return (*self.gnbs, *([self.gateway] if self.gateway else []), *self.hosts)

    def plugs(self) -> Iterator[Plug]:
        for host in self.named_hosts():
            yield host.plug
        for upf in (self.core, *self.upfs):
            yield upf.n3
            yield upf.n6
