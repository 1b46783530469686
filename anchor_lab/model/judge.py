"""Walks every vehicle's packets after every step, and says when one is lost without excuse."""

from __future__ import annotations

from collections.abc import Hashable

from anchor_core.network import pipeline
from anchor_core.network.teid_tag import tag
from anchor_core.network.wiring import CORE
from anchor_lab import gtpu
from anchor_lab.model import adapter
from anchor_lab.model.data_plane import Exit, Packet
from anchor_lab.model.tap import Tap, Violation, expect
from anchor_lab.model.vehicles import Fleet, Vehicle
from anchor_lab.model.world import CONTROLLER, World
from anchor_lab.upf.rules import Session

_IPV4 = b"\x08\x00"
_UNDO_SECONDS = 0.25  # PFCP has no fencing, so what a deposed leader's late request does can only be undone.
_FAR_HOST = bytes([192, 0, 2, 1])

Entry = tuple[int, int, Packet]  # A switch, a port, and the packet that comes in there.


class Judge(Tap):
    """`excused` holds what has just failed, and each excuses only the packets that it touches.

        ("anchor", site)    a packet that reaches this anchor
        ("switch", number)  one that is dropped after it has entered this switch, which has lost its rules
        "links"             one that is sent into a cut link, or whose anchor a partition has put out of reach
        "unplugged"         with "links", one that meets an earlier session's rule at a gateway that was cut off

    A packet may reach an anchor up to `flight_seconds` after the switches last sent it there.
    """

    def __init__(self, world: World, fleet: Fleet, flight_seconds: float = 0.05) -> None:
        self._world, self._fleet, self._flight_seconds = world, fleet, flight_seconds
        self.excused: set[Hashable] = set()
        self.forbidden: set[tuple[str, str]] = set()  # The names of vehicles and anchors that an order has kept apart.
        self.walks = 0
        self._checked = -1
        self._reached: set[tuple[Vehicle, int]] = set()
        self._in_flight: dict[tuple[Vehicle, int], float] = {}
        self._site_of = {port.mac: at for at, site in world.wiring.sites.items() for port in (site.n3, site.n6)}
        self._sites: dict[Vehicle, tuple[tuple[int, int], set[int]]] = {}
        self._entries: dict[tuple[bytes, int, int], tuple[Entry, Entry]] = {}
        world.clock.after_step = self.check
        world.taps.append(self)

    def upf_gave_up(self, site: int) -> None:
        self.excused.add(("anchor", site))

    def upf_counted(self, site: int, session: Session, octets: int) -> None:
        if vehicle := self._fleet.owner(session):
            vehicle.carried += octets

    def check(self) -> None:
        world = self._world
        if world.changes == self._checked:
            return
        self._checked, now = world.changes, world.clock.now
        before, self._reached = self._reached, set()
        for vehicle in self._fleet.vehicles:
            for site in self._arrivals(vehicle) if vehicle.live else ():
                if self._holds(vehicle, site, tunnel_too=True):
                    self._reached.add((vehicle, site))
        self._in_flight.update(dict.fromkeys(before - self._reached, now + self._flight_seconds))
        for (vehicle, site), until in list(self._in_flight.items()):
            if until > now and vehicle.live:
                self._holds(vehicle, site, tunnel_too=False)
            else:
                del self._in_flight[vehicle, site]

    def forgive_nothing(self) -> None:
        """The faults are over."""
        self.excused.clear()
        self._world.plane.forget_partitions()
        self._reached, self._in_flight = set(), {}
        self._world.changes += 1

    def uplink(self, vehicle: Vehicle) -> Exit:
        return self._world.plane.walk(*self._from_gnb(vehicle.cell, vehicle.teid))

    def downlink(self, vehicle: Vehicle) -> Exit:
        return self._world.plane.walk(*self._from_gateway(vehicle))

    def serving(self, vehicle: Vehicle) -> tuple[int, Session] | None:
        """The site and the copy that the vehicle's downlink reaches."""
        return self._copy_at(vehicle, self.downlink(vehicle))

    def send(self, vehicle: Vehicle, size: int, downlink: bool | None = None) -> None:
        """A real packet, which switches and UPFs count. By default it is downlink only for an idle vehicle."""
        world, now = self._world, self._world.clock.now
        downlink = vehicle.idle if downlink is None else downlink
        entry = self._from_gateway(vehicle) if downlink else self._from_gnb(vehicle.cell, vehicle.teid)
        end, mirrored = world.plane.carry(*entry, size)
        if mirrored:
            world.from_switch(entry[0], lambda controller, switch: controller.uplink_unmatched(switch, vehicle.teid))
        found = self._copy_at(vehicle, end)
        if found is None:
            return
        forwarder = world.upfs[found[0]][1]
        if downlink:
            forwarder.from_n6(_ip_packet(_FAR_HOST, vehicle.address, size), now)
        else:
            inner = _ip_packet(vehicle.address, _FAR_HOST, size)
            forwarder.from_n3(gtpu.Packet(gtpu.G_PDU, vehicle.teid, 0, inner), now)
        world.from_upf(found[0])

    def check_forwarding(self, vehicle: Vehicle) -> None:
        """In an N2 handover, a downlink packet that the source gNB sends back must come out at the target gNB."""
        assert vehicle.forwarding is not None
        world, (teid, target) = self._world, vehicle.forwarding
        site = self._arrival(vehicle, world.plane.walk(*self._from_gnb(vehicle.cell, teid)))
        if site is None or ("anchor", site) in self.excused or vehicle.overdue:
            return
        sent = []
        if site in world.upfs:
            forwarder = world.upfs[site][1]
            forwarder.to_n3.clear()
            packet = gtpu.Packet(gtpu.G_PDU, teid, 0, _ip_packet(_FAR_HOST, vehicle.address, 100))
            forwarder.from_n3(packet, world.clock.now)
            sent = [(gtpu.decode(datagram), address) for datagram, address in forwarder.to_n3]
        if [(packet and packet.teid, address) for packet, address in sent] != [target]:
            raise Violation(f"{vehicle.name}'s indirectly forwarded packet is dropped by the anchor at {site}")

    def check_tidy(self) -> None:
        """At rest, with no excuse: every packet arrives, nothing is stray, and the API tells the truth."""
        world, controller = self._world, self._world.controller
        assert controller is not None
        live = [vehicle for vehicle in self._fleet.vehicles if vehicle.live]
        names = {CORE: "core", **dict(enumerate(world.topology.ids))}
        reached = {vehicle: self._only_anchor(vehicle) for vehicle in live}
        assignments = adapter.assignments(controller)
        shown = {item["ue"]: item["anchor"] for item in assignments}
        expected_at = {item["ue"]: item["expected"] for item in assignments}
        expect("the assignments", shown, {vehicle.name: names[site] for vehicle, site in reached.items()})
        anchors = adapter.anchors(controller)
        states = {item["site"]: item["state"] for item in (anchors["core"], *anchors["anchors"])}
        running = {name for name, state in states.items() if state in ("ready", "draining")}
        expect("the anchors that run", {names[site] for site in world.upfs}, running)
        for site, (upf, _) in world.upfs.items():
            if not upf.is_associated(CONTROLLER):
                raise Violation(f"the anchor at {site} is shown as ready, but has no association")
            owners = sorted(owner.number if owner else 0 for owner in map(self._fleet.owner, upf.sessions.values()))
            prepared = [v for v in live if expected_at[v.name] == names[site] and v.number in owners]
            held = [v.number for v in live if site in (CORE, reached[v]) or v in prepared]
            probes = [0] * len(world.inventory.probe.ues) if world.inventory.probe else []
            expect(f"the vehicles with a copy at {site}", owners, probes + held)
        self._check_rules(reached)
        expect("the number of rules", sum(map(len, world.plane.flows)), adapter.status(controller)["rules"])
        expect("the causes refused to the SMF", self._fleet.refusals, [])

    def _only_anchor(self, vehicle: Vehicle) -> int:
        (site, copy), (other, _) = (
            self._copy_at(vehicle, end) or (None, None) for end in (self.uplink(vehicle), self.downlink(vehicle))
        )
        if site is None or copy is None or site != other:
            raise Violation(f"at rest, {vehicle.name}'s uplink finds its session at {site} and its downlink at {other}")
        for cell in self._world.wiring.cell_switch if not self._world.plane.cut else ():
            found = self._copy_at(vehicle, self._world.plane.walk(*self._from_gnb(cell, vehicle.teid)))
            expect(f"the anchor that {vehicle.name} would reach from cell {cell}", found and found[0], site)
        for held in (copy, self._world.upfs[CORE][0].by_teid.get(vehicle.teid) if CORE in self._world.upfs else None):
            expect(f"the tunnel of a copy of {vehicle.name}'s", held and held.downlink_tunnel(), vehicle.tunnels[-1])
        return site

    def _check_rules(self, reached: dict[Vehicle, int]) -> None:
        """Every rule that names a TEID or an address is a live vehicle's, and leads to its anchor."""
        anchor_of = {}
        for vehicle, site in reached.items():
            teids = self._world.upfs[site][0].by_teid[vehicle.teid].teids
            anchor_of.update(dict.fromkeys([vehicle.address, *map(tag, teids)], site))
        for switch, flows in enumerate(self._world.plane.flows):
            for match, action in flows.items():
                key = match[1] if match[0] == pipeline.UPLINK else match[2] if match[0] == pipeline.DOWNLINK else None
                if key and anchor_of.get(key) != self._site_of[action[0]]:
                    raise Violation(f"switch {switch} has a stray rule for {key.hex()}")

    def _from_gnb(self, cell: int, teid: int) -> Entry:
        wiring = self._world.wiring
        gnb = wiring.hosts[wiring.gnb_address[cell]]
        packet = {"eth_src": tag(teid), "eth_dst": bytes(6), "eth_type": _IPV4, "ipv4_dst": wiring.n3}
        return gnb.switch, int.from_bytes(gnb.port, "big"), packet

    def _from_gateway(self, vehicle: Vehicle) -> Entry:
        gateway = self._world.wiring.gateway
        assert gateway is not None
        packet = {"eth_src": gateway.mac, "eth_dst": bytes(6), "eth_type": _IPV4, "ipv4_dst": vehicle.address}
        return gateway.switch, int.from_bytes(gateway.port, "big"), packet

    def _arrivals(self, vehicle: Vehicle) -> set[int]:
        """The sites that its uplink and downlink reach. They are walked again when a rule or its cell has changed."""
        plane, state = self._world.plane, (self._world.plane.version, vehicle.cell)
        if (known := self._sites.get(vehicle)) and known[0] == state:
            return known[1]
        key = vehicle.address, vehicle.teid, vehicle.cell
        if key not in self._entries:
            self._entries[key] = self._from_gnb(vehicle.cell, vehicle.teid), self._from_gateway(vehicle)
        sites = [self._arrival(vehicle, plane.walk(*entry)) for entry in self._entries[key]]
        arrivals = {site for site in sites if site is not None}
        if None not in sites:  # An excuse may end.
            self._sites[vehicle] = state, arrivals
        return arrivals

    def _copy_at(self, vehicle: Vehicle, end: Exit) -> tuple[int, Session] | None:
        site = self._site_of.get(end.mac)
        if end.outcome != "delivered" or site not in self._world.upfs:
            return None
        session = self._world.upfs[site][0].by_teid.get(vehicle.teid)
        return (site, session) if session and self._fleet.owner(session) is vehicle else None

    def _arrival(self, vehicle: Vehicle, end: Exit) -> int | None:
        self.walks += 1
        site = self._site_of.get(end.mac)
        if end.outcome == "delivered" and site is not None:
            return site
        emptied = any(("switch", switch) in self.excused for switch in end.path)
        out_of_reach = site is not None and self._world.plane.were_parted(
            end.switch, self._world.wiring.sites[site].n3.switch
        )
        cut = "links" in self.excused and (end.outcome == "cut" or out_of_reach)
        if not (emptied or cut) or end.outcome == "looped":
            raise Violation(f"{vehicle.name}'s packet was {end.outcome} on the path {end.path}")
        return None

    def _holds(self, vehicle: Vehicle, site: int, tunnel_too: bool) -> bool:
        session = self._world.upfs[site][0].by_teid.get(vehicle.teid) if site in self._world.upfs else None
        if session and (not tunnel_too or session.downlink_tunnel() in vehicle.tunnels):
            return True
        if self._world.clock.now < self._world.struck_at.get(site, -_UNDO_SECONDS) + _UNDO_SECONDS:
            return False
        if not (vehicle.inherits and self.excused >= {"unplugged", "links"}) and ("anchor", site) not in self.excused:
            what = "has an outdated tunnel" if session else "does not hold its session"
            which = "packet" if tunnel_too else "packet that was already on its way"
            raise Violation(f"{vehicle.name}'s {which} reaches the anchor at {site}, which {what}")
        return False


def _ip_packet(source: bytes, destination: bytes, size: int) -> bytes:
    return (b"\x45" + bytes(11) + source + destination).ljust(size, b"\0")
