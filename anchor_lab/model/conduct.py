"""Judges the controller as a PFCP peer: its patience, its repeats, the order of its messages, and its paging."""

from __future__ import annotations

import math
from collections import Counter, defaultdict

from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, find
from anchor_lab.model.judge import Judge
from anchor_lab.model.tap import Tap, Violation
from anchor_lab.model.vehicles import SMF, Fleet, Vehicle
from anchor_lab.model.world import World
from anchor_lab.upf.rules import Session

ANSWER_SECONDS = 3.7  # OAI, the least patient SMF, gives up at 4 s.
_DEADLINE_SECONDS = 2.5  # An answer this late was given because time ran out, and not because every copy had confirmed.
_REPEAT_SECONDS = 2.5  # No UPF repeats a report sooner, and free5GC bills every copy.
_PAGING_SECONDS = 29.0  # By then an AMF has given up on a UE that does not answer.
_IN_FLIGHT_SECONDS = 0.5
_MOST_SENDS = 8
_MOST_ASSOCIATIONS = 40  # For one site in a schedule. It takes one each time that the UPF starts or forgets us.
_SESSION_REQUESTS = (Msg.ESTABLISHMENT, Msg.MODIFICATION, Msg.DELETION)


class Conduct(Tap):
    def __init__(self, world: World, fleet: Fleet, judge: Judge) -> None:
        self._world, self._fleet, self._judge = world, fleet, judge
        self.associations: Counter[int] = Counter()  # The requests that have reached each site.
        self.last_answer: dict[int, float] = {}  # When the controller last heard each site answer a heartbeat.
        self.paged_at: dict[Vehicle, float] = {}  # When it last told the SMF of downlink data.
        self._reported_at: dict[Vehicle, dict[int, float]] = defaultdict(dict)  # When each site's report reached it.
        self._asked: dict[tuple[object, int], float] = {}  # By the SMF's life and the sequence number, until answered.
        self._seen: set[tuple[object, int]] = set()
        self._reports: dict[int, tuple[float, int]] = {}  # By sequence number: the last send, and how many.
        self._pagings: dict[bytes, Vehicle] = {}  # The UPFs' reports of downlink data.
        self._woken_at: dict[Vehicle, float] = {}  # When it answered the request that ended the buffering.
        self._at_upfs: set[bytes] = set()  # The requests that have reached a UPF which answers no repeat.
        self._repeat_dropped_at = -math.inf
        world.taps.append(self)

    def reported_since(self, vehicle: Vehicle, site: int | None = None) -> float:
        """Since when the controller has known that a site, or any, holds data from the vehicle's last idle time."""
        times = [when for at, when in self._reported_at[vehicle].items() if site in (at, None)]
        return min((when for when in times if when >= vehicle.idle_since), default=math.inf)

    def upf_heard(self, site: int, datagram: bytes) -> None:
        if datagram[1] in _SESSION_REQUESTS and not self._world.upfs[site][0].habits.answers_repeats:
            if datagram in self._at_upfs:  # Its response was lost, maybe seconds ago, and stays lost.
                self._repeat_dropped_at = self._world.clock.now
            self._at_upfs.add(datagram)
        elif datagram[1] == Msg.ASSOCIATION_SETUP:
            self.associations[site] += 1
            if self.associations[site] > _MOST_ASSOCIATIONS:
                raise Violation(f"the UPF at {site} has had over {_MOST_ASSOCIATIONS} association requests")

    def upf_sent(self, site: int, datagram: bytes) -> None:
        if datagram[1] == Msg.REPORT and _is_paging(report := decode(datagram)[0]):
            for session in self._world.upfs[site][0].sessions.values():
                if session.cp_seid == report.seid and (vehicle := self._fleet.owner(session)):
                    self._pagings[datagram] = vehicle

    def upf_removed(self, site: int, session: Session) -> None:
        vehicle = self._fleet.owner(session)
        if not (session.buffered and vehicle and vehicle.live) or ("anchor", site) in self._judge.excused:
            return
        if (
            _IN_FLIGHT_SECONDS < self._world.clock.now - self.reported_since(vehicle, site) < _PAGING_SECONDS
            and not vehicle.overdue
        ):
            raise Violation(f"the packets that the anchor at {site} had buffered for {vehicle.name} are thrown away")

    def controller_heard(self, datagram: bytes, source: Endpoint) -> None:
        now = self._world.clock.now
        if source != SMF:
            if datagram[1] == Msg.HEARTBEAT + 1:
                self.last_answer[self._world.site_at[source]] = now
            elif vehicle := self._pagings.pop(datagram, None):
                self._reported_at[vehicle][self._world.site_at[source]] = now
        elif datagram[1] in _SESSION_REQUESTS and self._fleet.associated:
            key = self._fleet.smf, decode(datagram)[0].sequence
            if key not in self._seen:
                self._seen.add(key)
                self._asked[key] = now
                self._world.clock.later(ANSWER_SECONDS, self._check_answered, key, datagram[1])

    def controller_sent(self, datagram: bytes, peer: Endpoint) -> None:
        if peer != SMF or datagram[1] < Msg.ESTABLISHMENT:
            return
        world, (message,) = self._world, decode(datagram)
        vehicle = self._fleet.vehicles[message.seid - 1] if message.seid else None
        if message.type == Msg.REPORT:
            self._check_report(message, vehicle)
        elif (asked := self._asked.pop((self._fleet.smf, message.sequence), None)) is not None and vehicle:
            hindered = max(world.last_loss, world.absent_until, self._repeat_dropped_at) >= asked or self._judge.excused
            vehicle.overdue |= bool(hindered) and world.clock.now - asked >= _DEADLINE_SECONDS
            if vehicle.waking and message.type == Msg.MODIFICATION + 1:
                self._woken_at[vehicle] = world.clock.now

    def _check_answered(self, key: tuple[object, int], kind: int) -> None:
        awaited = key in self._asked and key[0] is self._fleet.smf and self._fleet.associated
        if awaited and self._world.absent_until < self._asked[key]:
            raise Violation(f"the SMF's request of type {kind} has no answer after {ANSWER_SECONDS} s")

    def _check_report(self, report: Message, vehicle: Vehicle | None) -> None:
        world, now = self._world, self._world.clock.now
        last, sends = self._reports.get(report.sequence, (-math.inf, 0))
        self._reports[report.sequence] = now, sends + 1
        if last > world.absent_until and now - last < _REPEAT_SECONDS:
            raise Violation(f"a report is repeated after {now - last:.2f} s, and free5GC bills every copy")
        if sends >= _MOST_SENDS + world.crashed:
            raise Violation(f"a report is sent over {_MOST_SENDS} times")
        if vehicle and not sends and _is_paging(report):
            self.paged_at[vehicle] = now
            woken = self._woken_at.get(vehicle, -math.inf)
            if woken >= self.reported_since(vehicle) and woken > world.absent_until:
                raise Violation(
                    f"{vehicle.name}'s downlink data is reported after the response that ended its buffering"
                )


def _is_paging(report: Message) -> bool:
    return find(report.ies(), Ie.DOWNLINK_DATA_REPORT) is not None
