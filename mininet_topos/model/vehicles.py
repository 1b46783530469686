"""Vehicles, and the SMF or REST client that tells the controller of them."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from anchor_core.control.messages import RestSession
from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import Action, Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, decode, find, pack, parse, require
from mininet_topos.model.world import EPOCH, World

SMF = ("127.0.0.7", 8805)
THRESHOLD = 500
_ONE = values.octets(1, 4)
_USAGE = (Ie.USAGE_IN_MODIFICATION, Ie.USAGE_IN_DELETION, Ie.USAGE_IN_REPORT)
_RETRY_SECONDS = 0.5

Tunnel = tuple[int, bytes]


@dataclass(eq=False)
class Vehicle:
    number: int  # Also its SEID at the SMF.
    address: bytes
    teid: int
    cell: int
    by_rest: bool
    inherits: bool = False
    seid: int = 0
    live: bool = False  # Its session was acknowledged, and its end has not been asked for.
    busy: bool = True
    idle: bool = False
    tunnels: tuple[Tunnel, ...] = ()  # Where its downlink may go: the acknowledged one, and any asked for since.
    carried: int = 0
    billed: int = 0
    reports: tuple[int, ...] = ()
    paged: int = 0

    @property
    def name(self) -> str:
        return ".".join(map(str, self.address))


class Fleet:
    """Each vehicle has one request outstanding at most, which is repeated until it is answered."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.vehicles: list[Vehicle] = []
        self.associated = False
        self.refusals: list[int] = []
        self._numbers = itertools.count(1)
        self._waiting: dict[int, Callable[[Ies], None]] = {}
        self._reports_seen: set[int] = set()
        world.peers[SMF] = self._receive
        hello = [values.node_id(SMF[0]), (Ie.RECOVERY_TIME_STAMP, values.time_stamp(EPOCH))]
        self.request(Msg.ASSOCIATION_SETUP, None, hello, lambda _: setattr(self, "associated", True))

    def arrive(self, cell: int, by_rest: bool, identity: int) -> Vehicle:
        """`identity` gives the address and the TEID, and may be that of a vehicle which has left."""
        vehicle = Vehicle(len(self.vehicles) + 1, bytes([10, 64, 0, identity]), 1000 + identity, cell, by_rest)
        vehicle.inherits = any(other.teid == vehicle.teid for other in self.vehicles)
        self.vehicles.append(vehicle)
        tunnel = self._new_tunnel(vehicle)
        if by_rest:
            self._put(vehicle, tunnel)
            return vehicle
        rules = templates.session_rules(vehicle.address, vehicle.teid, self._world.wiring.n3, *tunnel)
        rules = [(ie, value + pack([(Ie.URR_ID, _ONE)]) * (ie == Ie.CREATE_PDR)) for ie, value in rules]
        urr = [(Ie.URR_ID, _ONE), (Ie.MEASUREMENT_METHOD, b"\2"), (Ie.REPORTING_TRIGGERS, b"\2\0\0")]
        urr.append((Ie.VOLUME_THRESHOLD, values.volumes([THRESHOLD])))
        head = [values.node_id(SMF[0]), values.f_seid(vehicle.number, bytes([127, 0, 0, 7]))]

        def established(ies: Ies) -> None:
            vehicle.busy = False
            if values.read_cause(ies) == Cause.ACCEPTED:
                vehicle.seid, vehicle.live = values.read_f_seid(ies), True

        timer = (Ie.INACTIVITY_TIMER, values.octets(3600, 4))
        self.request(Msg.ESTABLISHMENT, 0, [*head, *rules, (Ie.CREATE_URR, pack(urr)), timer], established)
        return vehicle

    def hand_over(self, vehicle: Vehicle, cell: int) -> None:
        """Uplink starts at the new cell now, before the controller hears of it. This also wakes an idle vehicle."""
        vehicle.cell, vehicle.busy = cell, True
        tunnel = self._new_tunnel(vehicle)
        if vehicle.by_rest:
            self._put(vehicle, tunnel)
            return

        def switched(_: Ies) -> None:
            vehicle.busy, vehicle.idle, vehicle.tunnels = False, False, (tunnel,)

        self.request(Msg.MODIFICATION, vehicle.seid, templates.handover(*tunnel), switched)

    def go_idle(self, vehicle: Vehicle) -> None:
        vehicle.busy = vehicle.idle = True
        far = [(Ie.FAR_ID, values.octets(2, 4)), (Ie.APPLY_ACTION, bytes([Action.BUFFER | Action.NOTIFY]))]
        done = lambda _: setattr(vehicle, "busy", False)  # noqa: E731
        self.request(Msg.MODIFICATION, vehicle.seid, [(Ie.UPDATE_FAR, pack(far))], done)

    def leave(self, vehicle: Vehicle) -> None:
        vehicle.live, vehicle.busy = False, True
        if not vehicle.by_rest:
            self.request(Msg.DELETION, vehicle.seid, [], lambda ies: self._ended(vehicle, ies))
        elif self._world.tell(lambda controller: controller.provision([], [vehicle.name])):
            vehicle.busy = False
        else:
            self._world.clock.later(_RETRY_SECONDS, self.leave, vehicle)

    def request(self, kind: int, seid: int | None, ies: Ies, done: Callable[[Ies], None]) -> None:
        sequence = next(self._numbers)
        self._waiting[sequence] = done
        self._repeat(sequence, Message(kind, sequence, seid, pack(ies)).encode())

    def _repeat(self, sequence: int, datagram: bytes) -> None:
        if sequence in self._waiting:
            self._world.to_controller(datagram, SMF)
            self._world.clock.later(_RETRY_SECONDS, self._repeat, sequence, datagram)

    def _new_tunnel(self, vehicle: Vehicle) -> Tunnel:
        tunnel = next(self._numbers), self._world.wiring.gnb_address[vehicle.cell]
        vehicle.tunnels += (tunnel,)
        return tunnel

    def _put(self, vehicle: Vehicle, tunnel: Tunnel) -> None:
        """As `PUT /v1/ues/{ue}?wait=…`, repeated if the controller dies first."""
        given = RestSession(vehicle.name, vehicle.address, vehicle.teid, tunnel[0], vehicle.cell)
        seids: list[int] = []
        if self._world.tell(lambda controller: seids.extend(controller.provision([given]))):
            self._await(vehicle, tunnel, seids)
        else:
            self._world.clock.later(_RETRY_SECONDS, self._put, vehicle, tunnel)

    def _await(self, vehicle: Vehicle, tunnel: Tunnel, seids: list[int]) -> None:
        controller = self._world.controller
        if controller is None or controller.queries.unconfirmed(seids):
            self._world.clock.later(0.05, self._await, vehicle, tunnel, seids)
        else:
            vehicle.live, vehicle.busy, vehicle.tunnels = True, False, (tunnel,)

    def _ended(self, vehicle: Vehicle, ies: Ies) -> None:
        vehicle.busy = False
        self._bill(vehicle, ies)

    def _receive(self, datagram: bytes) -> None:
        for message in decode(datagram):
            ies = message.ies()
            if message.type == Msg.REPORT:
                vehicle = self.vehicles[(message.seid or 0) - 1]
                if message.sequence not in self._reports_seen:
                    self._reports_seen.add(message.sequence)
                    self._bill(vehicle, ies)
                    vehicle.paged += find(ies, Ie.DOWNLINK_DATA_REPORT) is not None
                answer = Message(Msg.REPORT + 1, message.sequence, vehicle.seid, pack([values.cause(Cause.ACCEPTED)]))
                self._world.to_controller(answer.encode(), SMF)
            elif done := self._waiting.pop(message.sequence, None):
                if values.read_cause(ies) != Cause.ACCEPTED and message.type != Msg.ESTABLISHMENT + 1:
                    self.refusals.append(values.read_cause(ies))
                done(ies)
                self._world.changes += 1

    def _bill(self, vehicle: Vehicle, ies: Ies) -> None:
        for report in (parse(value) for ie, value in ies if ie in _USAGE):
            vehicle.billed += values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT) or b"\0")[0] or 0
            vehicle.reports += (values.number(require(report, Ie.UR_SEQN)),)
