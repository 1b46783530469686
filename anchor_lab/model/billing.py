"""Judges charging: every octet that a UPF counted is billed once, and quotas end as they would on one UPF."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, decode, find, parse, require
from anchor_lab.model.judge import Judge
from anchor_lab.model.tap import Tap, Violation, expect
from anchor_lab.model.vehicles import HOLDING_TIME, QUOTA, SMF, THRESHOLD, TIME_QUOTA, Fleet, Vehicle
from anchor_lab.model.world import World
from anchor_lab.smf.requests import USAGE_REPORTS
from anchor_lab.upf.rules import Session
from anchor_lab.upf.sessions import SENDS
from anchor_lab.upf.usage import Trigger, read_triggers

LARGEST_PACKET = 400
_WITH_USAGE = (Msg.MODIFICATION + 1, Msg.DELETION + 1, Msg.REPORT)
_ROUNDING_SECONDS = 1.0  # PFCP's times are whole seconds.
_IN_FLIGHT_SECONDS = 0.5


@dataclass
class _Unheard:
    """A message with usage, which a UPF has sent and the controller has yet to hear."""

    vehicle: Vehicle
    site: int
    octets: int
    kept_until: float  # For a response: how long the UPF would give it again.
    sends: int = 0


@dataclass
class _Account:
    lost: int = 0  # Octets of which the controller could not have known.
    owed: int | None = None  # What must be billed, once the deletion is answered.
    first_packet: float = math.inf
    last_packet: float = -math.inf
    longest_gap: float = 0.0
    ended_by: int = 0  # The triggers of the quotas that the SMF was told of, since the last grant.
    # The present quota counts from between these octets: a grant is held against what was not yet reported.
    quota_from: tuple[int, int] = (0, 0)
    unclear: bool = False  # A report of a quota crossed a new grant, so it may have been about either.
    thresholds: int = 0  # How many the SMF has been told of.
    told: dict[int, int] = field(default_factory=dict)  # Octets, by UR-SEQN.
    acknowledged: dict[int, float] = field(default_factory=dict)  # When the controller heard that the SMF has each.


class Billing(Tap):
    """Usage is excused only where it never reached the controller, and the controller could not have made it."""

    def __init__(self, world: World, fleet: Fleet, judge: Judge) -> None:
        self._world, self._fleet, self._judge = world, fleet, judge
        self._accounts: dict[Vehicle, _Account] = defaultdict(_Account)
        self._owners: dict[tuple[int, int], Vehicle] = {}  # By site and CP SEID.
        self._unheard: dict[tuple[int, bytes], _Unheard] = {}
        self._heard: set[tuple[int, bytes]] = set()
        self._reports: dict[int, tuple[_Account, list[int]]] = {}  # The controller's, with their UR-SEQNs.
        world.taps.append(self)

    def upf_counted(self, site: int, session: Session, octets: int) -> None:
        if vehicle := self._fleet.owner(session):
            self._owners[site, session.cp_seid] = vehicle
            account, now = self._accounts[vehicle], self._world.clock.now
            account.longest_gap = max(account.longest_gap, now - max(account.last_packet, vehicle.arrived_at))
            account.first_packet, account.last_packet = min(account.first_packet, now), now

    def upf_removed(self, site: int, session: Session) -> None:
        vehicle = self._owners.get((site, session.cp_seid))
        if vehicle and ("anchor", site) in self._judge.excused:
            self._accounts[vehicle].lost += _unreported(session)

    def upf_sent(self, site: int, datagram: bytes) -> None:
        if datagram[1] not in _WITH_USAGE or len(datagram) < 30 or (site, datagram) in self._heard:
            return
        (message,) = decode(datagram)
        vehicle, octets = self._owners.get((site, message.seid or 0)), sum(map(_octets, _usage(message)))
        if vehicle and octets:
            habits = self._world.upfs[site][0].habits
            kept = math.inf if message.type == Msg.REPORT else habits.response_seconds * habits.answers_repeats
            unheard = self._unheard.setdefault((site, datagram), _Unheard(vehicle, site, octets, self._now + kept))
            unheard.sends += message.type == Msg.REPORT

    def controller_heard(self, datagram: bytes, source: Endpoint) -> None:
        if source != SMF:
            key = self._world.site_at[source], datagram
            if self._unheard.pop(key, None):
                self._heard.add(key)
        elif datagram[1] == Msg.REPORT + 1 and (message := decode(datagram)[0]).seid:
            account, numbers = self._reports.get(message.sequence, (_Account(), []))
            for number in numbers:
                account.acknowledged.setdefault(number, self._now)

    def controller_sent(self, datagram: bytes, peer: Endpoint) -> None:
        if peer != SMF or datagram[1] not in _WITH_USAGE or not (message := decode(datagram)[0]).seid:
            return
        vehicle = self._fleet.vehicles[(message.seid or 0) - 1]
        account, numbers = self._accounts[vehicle], []
        for report in _usage(message):
            numbers.append(number := values.number(require(report, Ie.UR_SEQN)))
            if account.owed is None and self._now > account.acknowledged.get(number, math.inf) + _IN_FLIGHT_SECONDS:
                raise Violation(f"usage of {vehicle.name}'s that the SMF has acknowledged is sent again")
            if number not in account.told:
                account.told[number] = _octets(report)
                self._check_triggers(vehicle, read_triggers(require(report, Ie.USAGE_REPORT_TRIGGER)))
        if message.type == Msg.REPORT:
            self._reports[message.sequence] = account, numbers
        elif message.type == Msg.DELETION + 1 and account.owed is None:
            account.owed = vehicle.carried - self._out_of_reach(vehicle)

    def top_up(self, vehicle: Vehicle) -> None:
        """Have the SMF grant a new quota."""
        account, least = self._accounts[vehicle], vehicle.billed
        account.ended_by, account.unclear = 0, False
        self._fleet.top_up(vehicle, lambda: setattr(account, "quota_from", (least, vehicle.carried)))

    def is_exhausted(self, vehicle: Vehicle) -> bool:
        return bool(self._accounts[vehicle].ended_by & Trigger.VOLUME_QUOTA)

    def knows_the_quota(self, vehicle: Vehicle) -> bool:
        return vehicle.grants_asked == vehicle.grants_answered and not self._accounts[vehicle].unclear

    def write_off(self) -> None:
        """Call before the judge's excuses end."""
        for key, unheard in list(self._unheard.items()):
            if self._is_lost(unheard):
                self._accounts[unheard.vehicle].lost += self._unheard.pop(key).octets
                self._heard.add(key)

    def check_quota(self, vehicle: Vehicle) -> None:
        """The SMF must hear of the end of a volume quota within one report, and the packet that completes it."""
        account = self._accounts[vehicle]
        used = vehicle.carried - self._out_of_reach(vehicle) - account.quota_from[1]
        if used >= QUOTA + THRESHOLD + LARGEST_PACKET and not self.is_exhausted(vehicle):
            raise Violation(f"{vehicle.name} has used {used} octets of a quota of {QUOTA}, and the SMF is not told")

    def check_threshold(self, vehicle: Vehicle) -> None:
        """Call it after a packet. All copies together then hold back less than one threshold, as one UPF would."""
        untold = vehicle.carried - self._out_of_reach(vehicle) - sum(self._accounts[vehicle].told.values())
        if untold >= THRESHOLD:
            raise Violation(f"{untold} octets of {vehicle.name}'s are unreported, with a threshold of {THRESHOLD}")

    def check_time_quota(self, vehicle: Vehicle) -> None:
        account = self._accounts[vehicle]
        due = account.first_packet + TIME_QUOTA
        if self._now > due + _ROUNDING_SECONDS and not account.ended_by and not self._out_of_reach(vehicle):
            raise Violation(f"{vehicle.name}'s time quota ended at {due:.1f} s, and the SMF is not told")

    def query(self, vehicle: Vehicle, everything: bool) -> Callable[[], None]:
        """Have the SMF ask for usage. Returns a check that it is told all but what lost reports have yet to repeat."""
        on_its_way = sum(one.octets for one in self._unheard.values() if one.vehicle is vehicle)
        self._fleet.query(vehicle, everything)
        return functools.partial(self._check_told, vehicle, vehicle.carried - self._out_of_reach(vehicle) - on_its_way)

    def _check_told(self, vehicle: Vehicle, known: int) -> None:
        told = sum(self._accounts[vehicle].told.values())
        if told < known:
            raise Violation(f"after a query, the SMF has been told of {told} of {vehicle.name}'s {known} octets")

    def check_bills(self) -> int:
        """Returns how many bills had to be right to the octet."""
        exact = 0
        for vehicle in self._fleet.vehicles:
            owed = (self._accounts[vehicle].owed or 0) if vehicle.deleted else 0
            if not owed <= vehicle.billed <= vehicle.carried:
                carried = f"{vehicle.carried} were carried and {owed} could be known"
                raise Violation(f"{vehicle.billed} octets are billed to {vehicle.name}, where {carried}")
            if vehicle.deleted:
                expect("the reports' numbers", sorted(vehicle.reports), list(range(len(vehicle.reports))))
                exact += owed == vehicle.carried
        return exact

    @property
    def _now(self) -> float:
        return self._world.clock.now

    def _check_triggers(self, vehicle: Vehicle, triggers: int) -> None:
        account, name = self._accounts[vehicle], vehicle.name
        if triggers & Trigger.VOLUME_QUOTA and vehicle.carried < account.quota_from[0] + QUOTA:
            used = vehicle.carried - account.quota_from[0]
            raise Violation(f"{name}'s quota of {QUOTA} octets is reported as used up after {used}")
        account.thresholds += bool(triggers & Trigger.VOLUME_THRESHOLD)
        if vehicle.carried < account.thresholds * THRESHOLD:
            raise Violation(f"{name}'s threshold is reported {account.thresholds} times in {vehicle.carried} octets")
        if triggers & Trigger.TIME_QUOTA and self._now < account.first_packet + TIME_QUOTA - _ROUNDING_SECONDS:
            raise Violation(f"{name}'s time quota is reported as used up too early")
        gap = max(account.longest_gap, self._now - max(account.last_packet, vehicle.arrived_at))
        if triggers & Trigger.HOLDING_TIME and gap < HOLDING_TIME and not self._out_of_reach(vehicle):
            raise Violation(f"{name}'s holding time of {HOLDING_TIME} s is reported after {gap:.1f} s without traffic")
        account.ended_by |= triggers & (Trigger.VOLUME_QUOTA | Trigger.TIME_QUOTA | Trigger.HOLDING_TIME)
        account.unclear |= bool(triggers & Trigger.VOLUME_QUOTA) and vehicle.grants_asked > vehicle.grants_answered

    def _out_of_reach(self, vehicle: Vehicle) -> int:
        """The octets that the controller cannot know of now."""
        octets = self._accounts[vehicle].lost
        octets += sum(one.octets for one in self._unheard.values() if one.vehicle is vehicle and self._is_lost(one))
        for site, (upf, _) in self._world.upfs.items():
            if vehicle.overdue or ("anchor", site) in self._judge.excused:
                octets += sum(_unreported(one) for one in upf.sessions.values() if self._fleet.owner(one) is vehicle)
        return octets

    def _is_lost(self, unheard: _Unheard) -> bool:
        spent = unheard.sends >= SENDS or self._now >= unheard.kept_until
        return spent or unheard.vehicle.overdue or ("anchor", unheard.site) in self._judge.excused


def _usage(message: Message) -> Iterator[Ies]:
    return (parse(value) for kind, value in message.ies() if kind in USAGE_REPORTS)


def _octets(report: Ies) -> int:
    return values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT) or b"\0")[0] or 0


def _unreported(session: Session) -> int:
    return sum(meter.counts[0] for meter in session.meters.values())
