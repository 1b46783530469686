"""What must come right once a schedule's faults are over, and how long that may take."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Action, Cause
from anchor_lab.model import adapter
from anchor_lab.model.application import ApplicationJudge
from anchor_lab.model.billing import LARGEST_PACKET
from anchor_lab.model.conduct import Conduct
from anchor_lab.model.drivers import Drivers
from anchor_lab.model.policies import Policies
from anchor_lab.model.storm import Storm
from anchor_lab.model.tap import Violation, expect
from anchor_lab.model.vehicles import POSTPAID, PREPAID, TIMED, Vehicle
from anchor_lab.upf.sessions import REPORT_PATIENCE_SECONDS

KEEP_QUOTAS = {"standard", "free5gc"}  # The kinds of UPF that stop traffic at a quota, and know the holding time.
_RECOVERY_SECONDS = 40.0
_SMALLEST_PACKET = 40


class Recovery:
    def __init__(
        self, drivers: Drivers, conduct: Conduct, storm: Storm, policies: Policies, application: ApplicationJudge | None
    ) -> None:
        self.drivers, self.conduct, self.storm = drivers, conduct, storm
        self.world, self.fleet, self.judge = drivers.world, drivers.fleet, drivers.judge
        self.billing, self.counts, self.clock, self.rng = drivers.billing, drivers.counts, drivers.clock, drivers.rng
        self._policies, self._application = policies, application
        self._can_be_read = {*KEEP_QUOTAS, "open5gs"}.issuperset(self.world.habits.values())

    def calm(self, orphans_before: float, names_the_cut_off: bool = False) -> None:
        """Sessions that the SMF forgot by `orphans_before` must go unasked, and others when their address is used."""
        self.eventually(self._check_mended, lambda: self._check_no_orphans(orphans_before))
        if names_the_cut_off:
            self.eventually(self._check_the_cut_off_are_named)
        self._page_the_idle(after_outage=names_the_cut_off)
        returning = []
        for identity, vehicle in list(self.drivers.latest.items()):
            if vehicle.live and (vehicle.idle or vehicle.in_doubt):
                self.fleet.hand_over(vehicle, vehicle.cell)
            elif not vehicle.live and any(v.forgotten_at and v.address == vehicle.address for v in self.fleet.vehicles):
                returning.append(identity)
        self.eventually(partial(self._check_attached, returning))
        self.eventually(self.check_at_rest, self.judge.check_tidy, self._check_nobody_is_cut_off, self._policies.check)
        if self._application:
            self.eventually(self.check_at_rest, self._application.check_informed)
        expect("the attaches refused for a reason that time does not cure", self._lasting_refusals(), [])
        self.billing.write_off()
        self.judge.forgive_nothing()
        for vehicle in self.drivers.live():
            vehicle.overdue, vehicle.tunnels = False, vehicle.tunnels[-1:]
            if vehicle.tariff == PREPAID and self.billing.knows_the_quota(vehicle):
                self._use_up_the_quota(vehicle)
            elif vehicle.tariff == TIMED:
                self.eventually(partial(self.billing.check_time_quota, vehicle))
            elif vehicle.tariff == POSTPAID and not vehicle.by_rest and self._can_be_read:
                self._check_the_threshold(vehicle)

    def eventually(self, *checks: Callable[[], None]) -> None:
        """Wait until all the checks pass at once.

        A check that must act leaves that to the clock, so that a violation which follows is not taken for its own.
        """
        deadline, step = self.clock.now + _RECOVERY_SECONDS, 0.05
        while True:
            try:
                for check in checks:
                    check()
                return
            except Violation as violation:
                if self.clock.now > deadline:
                    raise Violation(f"{_RECOVERY_SECONDS:g} s after the last fault, {violation}") from None
            self.clock.run(step)
            step = min(2 * step, 0.5)

    def _status(self) -> adapter.Json:
        if self.world.controller is None or not self.world.is_up:
            raise Violation("the controller is away")
        return adapter.status(self.world.controller)

    def check_ready(self) -> None:
        expect("ready, and known to the SMF", (self._status()["ready"], self.fleet.associated), (True, True))

    def check_at_rest(self) -> None:
        """A move may wait for a UE that is being paged, so this comes only after all have woken."""
        self._check_mended()
        expect("settled", self._status()["settled"], True)

    def _check_mended(self) -> None:
        status = self._status()
        if not status["paused"]:
            self.clock.later(0, self.world.tell, lambda controller: controller.pause(True))
        expect("the sessions that were set aside", status.get("sessions_set_aside", 0), 0)
        expect("the faults still to be mended", self.storm.unmended, 0)
        expect("the vehicles that wait", [vehicle.name for vehicle in self.drivers.latest.values() if vehicle.busy], [])
        found = status["paused"], status["ready"], self.fleet.associated
        expect("paused, ready and associated", found, (True,) * 3)
        expect("the links shown as down", len(status["links_down"]), len(self.world.plane.cut) // 2)

    def _check_attached(self, identities: list[int]) -> None:
        """An orphan may hold their addresses. A UE that is refused for the moment tries again."""
        outside = [identity for identity in identities if not self.drivers.latest[identity].live]
        for identity in outside:
            if not self.drivers.latest[identity].busy and self.fleet.associated:
                self.clock.later(0, self.drivers.arrive, identity, False)
        expect("the returning UEs that cannot attach", [self.drivers.latest[identity].name for identity in outside], [])

    def _check_no_orphans(self, before: float) -> None:
        assert self.world.controller is not None
        gone = {v.name for v in self.drivers.latest.values() if v.forgotten_at is not None and v.forgotten_at <= before}
        if gone:
            shown = {item["ue"] for item in adapter.assignments(self.world.controller)}
            expect("the orphans", sorted(gone & shown), [])

    def _check_the_cut_off_are_named(self) -> None:
        """Their uplink gives them away, unless it comes from the very gNB that their downlink goes to."""
        named = {item["ue"] for item in self._status().get("cut_off", ())}
        for vehicle in self.drivers.live():
            if vehicle.in_doubt and not vehicle.idle and (found := self.judge.serving(vehicle)):
                (rule,) = (rule for rule in found[1].detections() if rule.teid is None)
                gnb = rule.tunnel[1] if rule.tunnel and rule.action & Action.FORWARD else None
                if gnb != vehicle.tunnels[-1][1] and vehicle.name not in named:
                    self.clock.later(0, self.judge.send, vehicle, 100, False)
                    raise Violation(f"{vehicle.name} has had no downlink since the outage, and is not named as cut off")
        self.counts["named as cut off"] += len(named)

    def _check_nobody_is_cut_off(self) -> None:
        expect("the UEs named as cut off", self._status().get("cut_off", []), [])

    def _page_the_idle(self, after_outage: bool) -> None:
        """A UPF reports only the first packet that it buffers, and only three times. N4 may have lost all three."""

        def check() -> None:
            for vehicle in self.drivers.live():
                found = self.judge.serving(vehicle) if vehicle.idle and not vehicle.in_doubt else None
                if found is None or self.conduct.paged_at.get(vehicle, -1.0) >= vehicle.idle_since:
                    continue
                site, copy = found
                heard = self.conduct.reported_since(vehicle, site) <= self.clock.now
                if copy.buffered and not (heard or after_outage or vehicle in fresh):
                    continue
                if self.world.upfs[site][0].habits.pages and not any(meter.stopped for meter in copy.meters.values()):
                    fresh.add(vehicle)
                    self.clock.later(0, self.judge.send, vehicle, 100)
                    raise Violation(f"{vehicle.name} is idle and has downlink data at {site}, but is not paged")

        fresh: set[Vehicle] = set()
        self.eventually(check)

    def query(self) -> None:
        """Queries a session's usage. Call it only where every UPF answers queries."""
        for vehicle in [vehicle for vehicle in self.drivers.live() if not vehicle.by_rest][:1]:
            self.counts["queries"] += 1
            self.eventually(self._check_mended, self.billing.query(vehicle, everything=self.rng.random() < 0.5))

    def _lasting_refusals(self) -> list[int]:
        passing = (Cause.NO_ASSOCIATION, Cause.CONGESTION, Cause.NO_RESOURCES, Cause.SYSTEM_FAILURE)
        return [cause for cause in self.fleet.refused_attaches if cause not in passing]

    def _check_the_threshold(self, vehicle: Vehicle) -> None:
        self.counts["thresholds checked"] += 1
        self.judge.send(vehicle, LARGEST_PACKET)
        self.clock.run(0.02)
        try:
            self.billing.check_threshold(vehicle)
        except Violation:  # A report may be late, and Open5GS notices a lowered threshold only with the next packet.
            self.clock.run(REPORT_PATIENCE_SECONDS)
            self.judge.send(vehicle, _SMALLEST_PACKET)
            self.eventually(partial(self.billing.check_threshold, vehicle))

    def _use_up_the_quota(self, vehicle: Vehicle) -> None:
        """Send until the SMF is told. From then on, a UPF that can stop traffic must do so, wherever the UE is."""
        billing = self.billing
        while not billing.is_exhausted(vehicle):
            before = vehicle.carried
            self.judge.send(vehicle, LARGEST_PACKET)
            self.clock.run(0.02)
            if vehicle.carried == before:
                self.eventually(
                    lambda: expect(f"{vehicle.name} is stopped; the SMF is told", billing.is_exhausted(vehicle), True)
                )
            self.eventually(lambda: billing.check_quota(vehicle))
        self.counts["quotas used up"] += 1

        def check_stopped() -> None:
            site, copy = self.judge.serving(vehicle) or (CORE, None)
            if copy and self.world.habits[site] in KEEP_QUOTAS and not all(m.stopped for m in copy.meters.values()):
                raise Violation(f"{vehicle.name} has used up its quota, but the anchor at {site} lets it go on")

        self.eventually(check_stopped)
