"""Walks every vehicle's packets after every step, and says when one is lost without excuse."""

from __future__ import annotations

from collections.abc import Hashable

from anchor_core.network.teid_tag import tag
from anchor_core.network.wiring import CORE
from mininet_topos import gtpu
from mininet_topos.model.data_plane import Exit
from mininet_topos.model.vehicles import Fleet, Vehicle
from mininet_topos.model.world import World

FLIGHT_SECONDS = 0.05  # A packet may reach an anchor this long after a switch sent it there.
_IPV4 = b"\x08\x00"


class Violation(AssertionError):
    pass


class Judge:
    """`excused` holds what has just failed: ("anchor", site), ("switch", number), "unplugged" or "links"."""

    def __init__(self, world: World, fleet: Fleet) -> None:
        self._world, self._fleet = world, fleet
        self.excused: set[Hashable] = set()
        self.walks = 0
        self._checked = -1
        self._reached: set[tuple[Vehicle, int]] = set()
        self._in_flight: dict[tuple[Vehicle, int], float] = {}
        self._site_of = {jack.mac: at for at, site in world.wiring.sites.items() for jack in (site.n3, site.n6)}
        world.clock.after_step = self.check

    def check(self) -> None:
        world = self._world
        if world.changes == self._checked:
            return
        self._checked, now = world.changes, world.clock.now
        self._in_flight.update(dict.fromkeys(self._reached, now + FLIGHT_SECONDS))
        self._in_flight = {key: until for key, until in self._in_flight.items() if until > now and key[0].live}
        self._reached = set()
        for vehicle in self._fleet.vehicles:
            for end in (self.uplink(vehicle), self.downlink(vehicle)) if vehicle.live else ():
                if (site := self._arrival(vehicle, end)) is not None and self._holds(vehicle, site, tunnel_too=True):
                    self._reached.add((vehicle, site))
        for vehicle, site in self._in_flight.keys() - self._reached:
            self._holds(vehicle, site, tunnel_too=False)

    def uplink(self, vehicle: Vehicle) -> Exit:
        wiring = self._world.wiring
        gnb = wiring.hosts[wiring.gnb_address[vehicle.cell]]
        packet = {"eth_src": tag(vehicle.teid), "eth_dst": bytes(6), "eth_type": _IPV4, "ipv4_dst": wiring.n3}
        return self._world.plane.walk(gnb.switch, int.from_bytes(gnb.port, "big"), packet)

    def downlink(self, vehicle: Vehicle) -> Exit:
        gateway = self._world.wiring.gateway
        assert gateway is not None
        packet = {"eth_src": gateway.mac, "eth_dst": bytes(6), "eth_type": _IPV4, "ipv4_dst": vehicle.address}
        return self._world.plane.walk(gateway.switch, int.from_bytes(gateway.port, "big"), packet)

    def send(self, vehicle: Vehicle, size: int) -> None:
        """A real packet through the UPF that the walk finds, which counts it: uplink, or downlink if it is idle."""
        world, now = self._world, self._world.clock.now
        site = self._site_of.get((self.downlink if vehicle.idle else self.uplink)(vehicle).mac)
        if site not in world.upfs or vehicle.teid not in world.upfs[site][0].by_teid:
            return
        forwarder, far = world.upfs[site][1], bytes([192, 0, 2, 1])
        ends = far + vehicle.address if vehicle.idle else vehicle.address + far
        packet = (b"\x45" + bytes(11) + ends).ljust(size, b"\0")
        if vehicle.idle:
            forwarder.from_n6(packet, now)
        else:
            forwarder.from_n3(gtpu.Packet(gtpu.G_PDU, vehicle.teid, 0, packet), now)
        vehicle.carried += size
        world.from_upf(site)

    def check_tidy(self) -> None:
        """At rest, nothing is stray, and the API tells the truth."""
        world, controller = self._world, self._world.controller
        assert controller is not None
        live = [vehicle for vehicle in self._fleet.vehicles if vehicle.live]
        self._expect("the UEs", sorted(controller.queries.ue_names()), sorted(vehicle.name for vehicle in live))
        self._expect("the anchors that run", set(world.upfs), set(controller._anchors.running()))
        for switch, table in enumerate(controller._fabric.tables):
            self._expect(f"the rules of switch {switch}", world.plane.flows[switch], table.wanted)
        reached = {vehicle: self._site_of[self.uplink(vehicle).mac] for vehicle in live}
        for vehicle, site in reached.items():
            shown = controller.queries.assignment(vehicle.name)["anchor"]
            self._expect(f"{vehicle.name}'s assignment", shown, world.wiring.anchor_name(site))
        for site, (upf, _) in world.upfs.items():
            wanted = sorted((vehicle.teid,) for vehicle in live if site in (CORE, reached[vehicle]))
            self._expect(f"the copies at {site}", sorted(session.teids for session in upf.sessions.values()), wanted)
        self._expect("the causes refused to the SMF", self._fleet.refusals, [])

    def check_bills(self) -> None:
        for vehicle in self._fleet.vehicles:
            if vehicle.seid:
                self._expect(f"the octets billed to {vehicle.name}", vehicle.billed, vehicle.carried)
                self._expect("the reports' numbers", sorted(vehicle.reports), list(range(len(vehicle.reports))))

    def _arrival(self, vehicle: Vehicle, end: Exit) -> int | None:
        self.walks += 1
        site = self._site_of.get(end.mac)
        if end.outcome == "delivered" and site is not None:
            return site
        emptied = any(("switch", switch) in self.excused for switch in end.path)
        if not (emptied or "links" in self.excused) or end.outcome == "looped":
            raise Violation(f"{vehicle.name}'s packet was {end.outcome} on the path {end.path}")
        return None

    def _holds(self, vehicle: Vehicle, site: int, tunnel_too: bool) -> bool:
        session = self._world.upfs[site][0].by_teid.get(vehicle.teid) if site in self._world.upfs else None
        current = session and (not tunnel_too or session.downlink_tunnel() in vehicle.tunnels)
        # A switch that is out of reach still has the rule of the last session with this TEID or address.
        inherited = vehicle.inherits and "unplugged" in self.excused
        if not current and not inherited and ("anchor", site) not in self.excused:
            what = "has an outdated tunnel" if session else "does not hold its session"
            raise Violation(f"{vehicle.name}'s packet reaches the anchor at {site}, which {what}")
        return bool(current)

    def _expect(self, what: str, found: object, wanted: object) -> None:
        if found != wanted:
            raise Violation(f"{what}: {found!r}, where {wanted!r} was expected")
