"""Vehicles, and the SMF or REST client that tells the controller of them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, find, parse, require
from anchor_lab.model import adapter
from anchor_lab.model.tap import Violation
from anchor_lab.model.world import EPOCH, Event, World
from anchor_lab.smf.habits import SmfHabits
from anchor_lab.smf.node import Done, SmfNode, is_accepted, report_response
from anchor_lab.smf.requests import USAGE_REPORTS, Requests, Tunnel, chosen_teid
from anchor_lab.smf.strictness import SmfCrash
from anchor_lab.upf.rules import Session
from anchor_lab.upf.usage import DURATION, QUOTA_HOLDING_TIME, VOLUME, Trigger

SMF = ("127.0.0.7", 8805)
# For tests of one thing at a time: it never gives up, and sends no heartbeat.
PATIENT = SmfHabits(0.5, 10**9, math.inf, action_octets=2, names_interface_types=True, chooses_teids=True)
POSTPAID, PREPAID, TIMED = "postpaid", "prepaid", "timed"  # Tariffs.
THRESHOLD, QUOTA = 500, 1100  # Octets.
TIME_QUOTA, HOLDING_TIME = 3, 2  # Seconds.
_REST_RETRY_SECONDS = 0.5
_FIRST_FORWARDING_RULE = 3


@dataclass(eq=False)
class Vehicle:
    number: int  # Also its SEID at the SMF.
    address: bytes
    teid: int
    cell: int
    by_rest: bool
    tariff: str
    arrived_at: float
    inherits: bool = False  # An earlier vehicle had its address.
    seid: int = 0
    live: bool = False  # Its session was acknowledged, and its end has not been asked for.
    busy: bool = True
    idle: bool = False  # From when the SMF is asked to buffer until it is told that it no longer does.
    idle_since: float = -math.inf
    waking: bool = False
    leaving: bool = False
    deleted: bool = False  # The SMF has the response to its deletion, and so all the usage that it will ever get.
    forgotten_at: float | None = None  # The SMF dropped it with no word from the controller, which may hold an orphan.
    in_doubt: bool = False  # The SMF gave up on its latest change of path, which may have been made or not.
    overdue: bool = False  # A change was answered at its deadline, and a copy that N4 did not reach may lag behind.
    tunnels: tuple[Tunnel, ...] = ()  # Where its downlink may go: the acknowledged one, and any asked for since.
    forwarding: tuple[int, Tunnel] | None = None  # The last N2 handover's indirect TEID, and where it leads.
    forwarding_rules: int = 0
    # The gNB of each indirect tunnel that may stand, by rule. A path switch to one looks like the end of its handover.
    forwarding_to: dict[int, bytes] = field(default_factory=dict)
    grants_asked: int = 1
    grants_answered: int = 1
    carried: int = 0
    billed: int = 0
    reports: tuple[int, ...] = ()
    paged: int = 0

    @functools.cached_property
    def name(self) -> str:
        return ".".join(map(str, self.address))


class Fleet:
    """Each vehicle has one procedure under way at most, and is `busy` meanwhile."""

    def __init__(self, world: World, habits: SmfHabits = PATIENT) -> None:
        self._world, self.habits = world, habits
        self.vehicles: list[Vehicle] = []
        self.refusals: list[int] = []  # The causes with which modifications and deletions were refused.
        self.refused_attaches: list[int] = []
        self._requests = Requests(habits, SMF[0], world.wiring.n3)
        self._numbers = itertools.count(1)
        self._by_tunnel: dict[int, Vehicle] = {}
        self._known: dict[int, Vehicle] = {}  # The SMF's sessions, also those that are being set up or deleted.
        self._lives = 0
        self._reports_seen: set[int] = set()
        self._start_smf()

    @property
    def associated(self) -> bool:
        return self.smf.associated

    def owner(self, session: Session) -> Vehicle | None:
        """Whose copy this is. No two vehicles ever have the same tunnel to a gNB."""
        tunnel = session.downlink_tunnel()
        return self._by_tunnel.get(tunnel[0]) if tunnel else None

    def arrive(self, cell: int, by_rest: bool, identity: int, tariff: str = POSTPAID) -> Vehicle:
        """`identity` gives the address and the TEID, and may be that of a vehicle which has left."""
        address, now = bytes([10, 64, *divmod(identity, 256)]), self._world.clock.now
        vehicle = Vehicle(len(self.vehicles) + 1, address, 1000 + identity, cell, by_rest, tariff, now)
        vehicle.inherits = any(other.address == address for other in self.vehicles)
        self.vehicles.append(vehicle)
        tunnel = self._new_tunnel(vehicle, cell)
        if by_rest:
            self._put(vehicle, tunnel)
            return vehicle

        def established(response: Ies | None) -> None:
            if response is None:
                self._forget(vehicle)
            elif is_accepted(response):
                vehicle.seid, vehicle.teid = values.read_f_seid(response), chosen_teid(response, vehicle.teid)
                vehicle.live, vehicle.busy = True, False
            else:
                self.refused_attaches.append(values.read_cause(response))
                vehicle.busy = False
                del self._known[vehicle.number]

        rules = self._requests.establishment(vehicle.number, address, vehicle.teid, self._urr(tariff), tunnel)
        self._known[vehicle.number] = vehicle
        self._ask(vehicle, Msg.ESTABLISHMENT, [*rules, (Ie.INACTIVITY_TIMER, values.octets(3600, 4))], established)
        return vehicle

    def hand_over(self, vehicle: Vehicle, cell: int, then: Callable[[], None] | None = None) -> None:
        """Uplink starts at the new cell now, before the controller hears of it. This also wakes an idle vehicle."""
        vehicle.cell, vehicle.busy, vehicle.waking = cell, True, vehicle.idle
        self._world.changes += 1
        tunnel = self._new_tunnel(vehicle, cell)
        if vehicle.by_rest:
            self._put(vehicle, tunnel)
            return

        def switched(response: Ies | None) -> None:
            vehicle.busy = vehicle.idle = vehicle.waking = False
            vehicle.in_doubt = response is None
            if then:  # The indirect tunnel still brings back what goes to the old gNB.
                then()
            elif response is not None and not vehicle.overdue and tunnel[1] not in vehicle.forwarding_to.values():
                vehicle.tunnels = (tunnel,)

        self._ask(vehicle, Msg.MODIFICATION, self._requests.switch_path(tunnel, not vehicle.idle), switched)

    def hand_over_by_n2(self, vehicle: Vehicle, cell: int, seconds: float, forward: Callable[[], None]) -> None:
        """`seconds` after the indirect tunnel is made, `forward` may use it, and the vehicle arrives at `cell`."""
        rule, own_teid = _FIRST_FORWARDING_RULE + vehicle.forwarding_rules, 100_000 + next(self._numbers)
        target = next(self._numbers), self._world.wiring.gnb_address[cell]
        vehicle.busy, vehicle.forwarding_rules = True, vehicle.forwarding_rules + 1
        vehicle.forwarding_to[rule] = target[1]

        def prepared(response: Ies | None) -> None:
            vehicle.busy = response is not None
            if response is not None:
                vehicle.forwarding = chosen_teid(response, own_teid), target
                self._world.clock.later(seconds, execute)

        def execute() -> None:
            if vehicle.live:
                forward()
                self.hand_over(vehicle, cell, functools.partial(remove, 1 + self.habits.removes_twice))

        def remove(times: int, response: Ies | None = None) -> None:
            vehicle.busy = times > 0
            if response is not None:
                vehicle.forwarding_to.pop(rule, None)
            if response is not None and not (vehicle.overdue or vehicle.in_doubt):
                vehicle.tunnels = vehicle.tunnels[-1:]
            if times:
                removal = self._requests.remove_forwarding(rule)
                self._ask(vehicle, Msg.MODIFICATION, removal, functools.partial(remove, times - 1))

        self._ask(vehicle, Msg.MODIFICATION, self._requests.create_forwarding(rule, own_teid, target), prepared)

    def go_idle(self, vehicle: Vehicle) -> None:
        def buffering(response: Ies | None) -> None:
            vehicle.busy, vehicle.in_doubt = False, response is None

        vehicle.busy, vehicle.idle, vehicle.idle_since = True, True, self._world.clock.now
        self._ask(vehicle, Msg.MODIFICATION, self._requests.buffer_and_page(), buffering)

    def top_up(self, vehicle: Vehicle, then: Callable[[], None]) -> None:
        def granted(response: Ies | None) -> None:
            vehicle.busy = False
            if response is not None:
                vehicle.grants_answered += 1
                then()

        vehicle.busy, vehicle.grants_asked = True, vehicle.grants_asked + 1
        self._ask(vehicle, Msg.MODIFICATION, self._requests.grant(QUOTA), granted)

    def query(self, vehicle: Vehicle, everything: bool) -> None:
        def answered(response: Ies | None) -> None:
            vehicle.busy = False
            self._bill(vehicle, response or [])

        vehicle.busy = True
        self._ask(vehicle, Msg.MODIFICATION, self._requests.query(everything), answered)

    def leave(self, vehicle: Vehicle) -> None:
        def deleted(response: Ies | None) -> None:
            if response is None:
                self._forget(vehicle)
            else:
                vehicle.busy, vehicle.deleted = False, True
                del self._known[vehicle.number]
                self._bill(vehicle, response)

        vehicle.live, vehicle.busy, vehicle.leaving = False, True, True
        if vehicle.by_rest:
            self.call(
                lambda controller: controller.provision([], [vehicle.name]), lambda: setattr(vehicle, "busy", False)
            )
        else:
            self._ask(vehicle, Msg.DELETION, [], deleted)

    def restart_smf(self, seconds: float) -> None:
        if self.smf.associated:
            self.smf.stop()
            self.smf.associated = False
            self._forget_all()
            self._world.clock.later(seconds, self._start_smf)

    def request(self, kind: int, seid: int | None, ies: Ies, done: Done) -> None:
        def answered(response: Ies | None) -> None:
            refused = response is not None and not is_accepted(response) and kind != Msg.ESTABLISHMENT
            # A request may still be repeated when the SMF has forgotten its session, which may then be gone.
            if response and refused and not any(v.seid == seid and v.forgotten_at is not None for v in self.vehicles):
                self.refusals.append(values.read_cause(response))
            done(response)
            self._world.changes += 1

        self.smf.request(kind, seid, ies, answered)

    def _ask(self, vehicle: Vehicle, kind: int, ies: Ies, done: Done) -> None:
        """Nothing comes of it if the SMF forgets the vehicle meanwhile."""
        self.request(kind, vehicle.seid, ies, lambda answer: done(answer) if vehicle.number in self._known else None)

    def _start_smf(self) -> None:
        world, self._lives = self._world, self._lives + 1
        send = functools.partial(world.to_controller, source=SMF)
        self.smf = SmfNode(
            self.habits, SMF[0], EPOCH + self._lives, send, world.clock.later, self._reported, self._heartbeat_failed
        )
        world.peers[SMF] = self._receive

    def _receive(self, datagram: bytes) -> None:
        try:
            self.smf.receive(datagram)
        except SmfCrash as crash:
            raise Violation(str(crash)) from None

    def _heartbeat_failed(self) -> None:
        if self.habits.silence_ends_sessions:
            self._forget_all()

    def _forget_all(self) -> None:
        for vehicle in list(self._known.values()):
            self._forget(vehicle)

    def _forget(self, vehicle: Vehicle) -> None:
        vehicle.live, vehicle.busy, vehicle.forgotten_at = False, False, self._world.clock.now
        del self._known[vehicle.number]

    def _urr(self, tariff: str) -> Ies:
        triggers, limits = Trigger.VOLUME_THRESHOLD, [(Ie.VOLUME_THRESHOLD, values.volumes([THRESHOLD]))]
        if tariff == PREPAID:
            triggers |= Trigger.VOLUME_QUOTA
            limits.append((Ie.VOLUME_QUOTA, values.volumes([QUOTA])))
        elif tariff == TIMED:
            triggers |= Trigger.TIME_QUOTA | Trigger.HOLDING_TIME
            limits.append((Ie.TIME_QUOTA, values.octets(TIME_QUOTA, 4)))
            limits.append((QUOTA_HOLDING_TIME, values.octets(HOLDING_TIME, 4)))
        return self._requests.urr(triggers, limits, VOLUME | DURATION if tariff == TIMED else VOLUME)

    def _new_tunnel(self, vehicle: Vehicle, cell: int) -> Tunnel:
        tunnel = next(self._numbers), self._world.wiring.gnb_address[cell]
        vehicle.tunnels += (tunnel,)
        self._by_tunnel[tunnel[0]] = vehicle
        return tunnel

    def _reported(self, report: Message) -> Message | None:
        vehicle = self._known.get(report.seid or 0)
        if vehicle and vehicle.leaving and self.habits.ignores_reports_while_deleting:
            return None
        if vehicle and report.sequence not in self._reports_seen:
            self._reports_seen.add(report.sequence)
            self._bill(vehicle, report.ies())
            vehicle.paged += find(report.ies(), Ie.DOWNLINK_DATA_REPORT) is not None
        return report_response(report, vehicle.seid if vehicle else None)

    def _bill(self, vehicle: Vehicle, ies: Ies) -> None:
        """Usage whose acknowledgement was lost comes again under the same UR-SEQN, and is billed once."""
        for report in (parse(value) for ie, value in ies if ie in USAGE_REPORTS):
            number = values.number(require(report, Ie.UR_SEQN))
            if number not in vehicle.reports:
                vehicle.billed += values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT) or b"\0")[0] or 0
                vehicle.reports += (number,)

    def _put(self, vehicle: Vehicle, tunnel: Tunnel) -> None:
        """Does what `PUT /v1/ues/{ue}?wait=…` does."""
        world = self._world
        sessions: list[int] = []

        def put(controller: adapter.Controller) -> None:
            sessions[:] = adapter.put_session(
                controller, vehicle.name, vehicle.address, vehicle.teid, tunnel[0], vehicle.cell
            )

        def wait() -> None:
            if world.controller and world.is_up and adapter.is_confirmed(world.controller, sessions):
                self.call(lambda _: None, confirmed)  # The response leaves once that is stored.
            else:
                world.clock.at(max(world.clock.now + 0.05, world.absent_until), wait)

        def confirmed() -> None:
            if world.controller and adapter.is_confirmed(world.controller, sessions):
                vehicle.live, vehicle.busy, vehicle.tunnels = True, False, (tunnel,)
                world.changes += 1
            else:
                world.clock.later(0.05, wait)

        self.call(put, lambda: world.clock.later(0, wait))

    def call(self, event: Event, done: Callable[[], object]) -> None:
        """A REST request, which is repeated until the controller has stored its outcome."""
        world, answered = self._world, False

        def stored() -> None:
            nonlocal answered
            if not answered:
                answered = True
                done()

        def attempt() -> None:
            if not answered and world.is_up:
                world.tell(event, stored)
            if not answered:
                world.clock.at(max(world.clock.now + _REST_RETRY_SECONDS, world.absent_until), attempt)

        attempt()
