"""The equipment behind a topology: switches, their links, and what is plugged into them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

PFCP_PORT = 8805
GTPU_PORT = 2152
GTPU_OVERHEAD, VXLAN_OVERHEAD = 44, 50  # The first is with 5G's PDU session container.
CORE_NAME = "core"
PROBE_MAC = "06:01:00:00:00:01"  # The controller's own, in the frames with which it tests data paths.
# The options of a VXLAN port in Open vSwitch, beside its ends.
VXLAN_SETTINGS = ("type=vxlan", "options:tos=inherit", "bfd:enable=true", "bfd:min_tx=100", "bfd:min_rx=100")
PROBE_MAC_OCTETS = bytes.fromhex(PROBE_MAC.replace(":", ""))

Endpoint = tuple[str, int]


@dataclass(frozen=True)
class Plug:
    """One interface of a host, and the switch port that it is plugged into."""

    switch: str
    port: int
    mac: str


@dataclass(frozen=True)
class Vxlan:
    """A link that crosses routers. `a` and `b` are its switches' addresses in the routed network."""

    a: str
    b: str
    vni: int


@dataclass(frozen=True)
class Link:
    a: str
    a_port: int
    b: str
    b_port: int
    latency: float = 1.0
    vxlan: Vxlan | None = None


@dataclass(frozen=True)
class Host:
    """A gNB (named by its cell), a gateway to the data network, or any other known host."""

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
    server: str | None = None  # An address of the site's own, which UEs reach from any anchor.
    dnns: tuple[str, ...] = ()  # The DNNs that it serves. If none is listed, it is offered all.


@dataclass(frozen=True)
class Probe:
    """What the operator sets aside for the controller's own sessions, which test each anchor's data path."""

    address: str  # On N3, where it plays the gNB.
    ues: tuple[str, ...]  # One from each pool that is to be tested.
    teid: int = 65_000  # The first probe session's; others follow. Open5GS restores none above 65,536 by default.


@dataclass(frozen=True)
class Inventory:
    n3_address: str
    switches: dict[str, int]
    links: tuple[Link, ...]
    gnbs: tuple[Host, ...]
    upfs: tuple[Upf, ...]
    core: Upf
    gateway: Host | None = None  # The one that sites route to.
    n6_address: str | None = None
    ue_pools: tuple[str, ...] = ()
    hosts: tuple[Host, ...] = field(default=())
    probe: Probe | None = None
    other_gateways: tuple[Host, ...] = ()
    ue_mtu: int = 1500
    # By a switch's name, for those that list one: where it calls from, and the name in its certificate.
    switch_addresses: dict[str, str] = field(default_factory=dict)
    switch_certificates: dict[str, str] = field(default_factory=dict)
    refuses_outside_pools: bool = field(default=False, compare=False)  # A file's does; the lab's numbering only warns.

    @property
    def gateways(self) -> tuple[Host, ...]:
        return (self.gateway, *self.other_gateways) if self.gateway else ()

    def servers(self) -> dict[str, Upf]:
        return {upf.server: upf for upf in (self.core, *self.upfs) if upf.server}

    def named_hosts(self) -> tuple[Host, ...]:
        """Everything with an address of its own, which is everything but the UPFs."""
        return (*self.gnbs, *self.gateways, *self.hosts)

    def plugs(self) -> Iterator[Plug]:
        for host in self.named_hosts():
            yield host.plug
        for upf in (self.core, *self.upfs):
            yield upf.n3
            yield upf.n6
