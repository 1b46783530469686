"""One seeded run: vehicles come, move and go, while messages are delayed, lost and repeated, and things break.

A schedule is a storm and then a calm, in which everything must come right. Some go on to a long outage of the
controller and a second calm. At the end every vehicle leaves, and the bills are judged.
"""

from __future__ import annotations

import dataclasses
import random
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from itertools import product

import numpy as np

from anchor_core.network.inventory import Inventory, Probe
from anchor_core.network.numbering import lab_inventory
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Action, Cause
from anchor_core.placement.settings import PlanSettings
from anchor_core.topology import Topology
from anchor_lab.model import adapter
from anchor_lab.model.adapter import ControlOptions
from anchor_lab.model.application import HABITS, Application, ApplicationJudge
from anchor_lab.model.billing import LARGEST_PACKET, Billing
from anchor_lab.model.conduct import Conduct
from anchor_lab.model.judge import Judge
from anchor_lab.model.mishaps import Mishaps
from anchor_lab.model.old_state import OldState
from anchor_lab.model.policies import Policies
from anchor_lab.model.reloads import Reloads
from anchor_lab.model.storm import Storm
from anchor_lab.model.tap import Violation, expect
from anchor_lab.model.vehicles import POSTPAID, PREPAID, TIMED, Fleet, Vehicle
from anchor_lab.model.world import World
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.upf.habits import UPF_HABITS
from anchor_lab.upf.sessions import REPORT_PATIENCE_SECONDS

STORM_SECONDS = 2.5
OUTAGES, OUTAGE_SHARE = (1.0, 8.0, 20.0, 120.0), 0.15
APPLICATION_SHARE, RELOAD_SHARE = 0.3, 0.15
MISHAP_SHARE, PROBE_SHARE, OLD_STATE_SHARE = 0.25, 0.3, 0.1
SLOW_SHARE, SLOW_RATE = 0.15, 60.0  # At this `pfcp_rate`, a storm's requests and readings have to queue.
PROBE = Probe("10.200.0.4", ("10.79.255.254",))
# Short timers pack more moves into a storm. One schedule in five has the product's own.
OPTIONS = ControlOptions(
    drain_seconds=0.1, ack_seconds=0.3, heartbeat_misses=4, start_timeout_seconds=3.0, avoid_seconds=2.0
)
_DEFAULTS = ControlOptions(start_timeout_seconds=3.0, avoid_seconds=2.0)
_REVALIDATION_SECONDS = 1.3  # Open vSwitch may forward by a cached flow for this long after the barrier.
_RECOVERY_SECONDS = 40.0
_NOTICED_SECONDS = 3.5  # After a shorter outage, no SMF has given up on anything.
_MOST_ASSOCIATIONS = 4  # For each UPF, after an outage.
_SMALLEST_PACKET = 40
_IDENTITIES, _CELLS = 6, 4
_KEEP_QUOTAS = {"standard", "free5gc"}  # The kinds of UPF that stop traffic at a quota, and know the holding time.


@cache
def ring() -> tuple[Topology, Inventory]:
    """Four stations, so that one failed link leaves a path and two do not."""
    links = [(0, 1, 1.0), (1, 2, 1.0), (2, 3, 1.0), (0, 3, 1.0)]
    topology = Topology("abcd", links, xy=[(0, 0), (400, 0), (400, 400), (0, 400)])
    return topology, lab_inventory(topology.ids, topology.links, topology.core_index)


def run_schedule(seed: int) -> Counter[str]:
    """Returns what happened, and raises Violation if the controller was at fault."""
    schedule = Schedule(seed)
    try:
        return schedule.run()
    except Violation as violation:
        raise Violation(f"{violation} (at {schedule.clock.now:.3f} s; {schedule.cast})") from violation


class Schedule:
    def __init__(self, seed: int) -> None:
        draws = random.Random(f"cast {seed}")
        strategy = ("random", "greedy-average")[seed % 2]
        settings = PlanSettings(
            anchors=1 + seed // 2 % 2, strategy=strategy, predictor="last", slot_seconds=0.5, seed=seed
        )
        smf, upf = draws.choice(list(SMF_HABITS)), draws.choice(["open5gs"] * 3 + ["standard", "mixed", *UPF_HABITS])
        kinds = {site: draws.choice(list(UPF_HABITS)) if upf == "mixed" else upf for site in range(CORE, _CELLS)}
        defaults = draws.random() < 0.2
        settings = settings.updated({"react": draws.random() < 0.7})
        self.cast = f"SMF {smf}, UPFs {upf}" + ", default timers" * defaults + ", reacting" * settings.react
        topology, inventory = ring()
        self._mishap_draws = random.Random(f"mishaps {seed}")
        if self._mishap_draws.random() < PROBE_SHARE:
            inventory, self.cast = dataclasses.replace(inventory, probe=PROBE), self.cast + ", probe sessions"
        options = _DEFAULTS if defaults else OPTIONS
        if random.Random(f"pace {seed}").random() < SLOW_SHARE:
            options, self.cast = dataclasses.replace(options, pfcp_rate=SLOW_RATE), self.cast + ", a slow pace"
        self.world = world = World(topology, inventory, settings, options, seed, kinds)
        self.rng, self.clock = world.rng, world.clock
        self.fleet = Fleet(world, SMF_HABITS[smf])
        self.judge = Judge(world, self.fleet, _REVALIDATION_SECONDS if defaults else 0.05)
        self.conduct = Conduct(world, self.fleet, self.judge)
        self.billing = Billing(world, self.fleet, self.judge)
        self.counts: Counter[str] = Counter()
        self.storm = Storm(world, self.fleet, self.judge, self.counts)
        self._tariffs = [POSTPAID] + [PREPAID] * ("eupf" not in kinds.values())  # eUPF sends no report.
        self._tariffs += [TIMED] * _KEEP_QUOTAS.issuperset(kinds.values())
        self._can_be_read = {*_KEEP_QUOTAS, "open5gs"}.issuperset(kinds.values())
        self._latest: dict[int, Vehicle] = {}  # By identity.
        self._events_seen = 0
        self._cells, self._reload_draws = list(range(_CELLS)), random.Random(f"reloads {seed}")
        self._policies = Policies(world, self.fleet, self.judge, self.counts, random.Random(f"policies {seed}"))
        self._application: tuple[Application, ApplicationJudge] | None = None
        if random.Random(f"application {seed}").random() < APPLICATION_SHARE:
            application = Application(world, seed=seed, expects=seed % 3 > 0)
            application.counts, application.habits = self.counts, (*HABITS, *["approves"] * 3)
            self._application = application, ApplicationJudge(world, self.fleet, self.judge, application)
            self.cast += ", an application"

    def run(self) -> Counter[str]:
        rng, clock = self.rng, self.clock
        clock.after_step = self._after_step
        clock.run(0.1)
        for identity in range(1, _IDENTITIES + 1):
            self._arrive(identity, by_rest=rng.random() < 0.25)
        self.storm.begin(STORM_SECONDS)
        self._policies.change_during(STORM_SECONDS)
        self._keep_busy(STORM_SECONDS, drives=14, packets=30)
        clock.run(STORM_SECONDS)
        self.storm.end()
        if self._application:
            self._application[0].habits = HABITS[3:]  # It stays slow and wilful, but is up.
        self._calm(orphans_before=self.storm.smf_restarted_at)
        if self._mishap_draws.random() < MISHAP_SHARE:
            Mishaps(self.world, self.fleet, self.judge, self.counts).cause_one(self._mishap_draws)
            self._calm(orphans_before=-1.0)
        if self._reload_draws.random() < RELOAD_SHARE:
            self._reload()
        if rng.random() < OUTAGE_SHARE:
            self._outage(rng.choice(OUTAGES))
        if TIMED in self._tariffs:
            self._query()
        for vehicle in self._live():
            self.fleet.leave(vehicle)
        self._eventually(self._check_at_rest, self.judge.check_tidy)
        exact = self.billing.check_bills()
        self.counts.update(
            {
                "schedules": 1,
                "steps": clock.steps,
                "walks": self.judge.walks,
                "crashes": self.world.crashed,
                "takeovers": self.world.takeovers,
                "sessions": len(self.fleet.vehicles),
                "exact bills": exact,
                "pagings": sum(vehicle.paged for vehicle in self.fleet.vehicles),
                "requests given up": self.fleet.smf.given_up,
            }
        )
        if self._mishap_draws.random() < OLD_STATE_SHARE:
            OldState(self.world, self.fleet, self.judge, self.counts, self._mishap_draws).run()
        return self.counts

    def _after_step(self) -> None:
        world = self.world
        if len(world.events) > self._events_seen:
            for name, data in world.events[self._events_seen :]:
                if name == "relocations" and data["stage"] == "steered":
                    self.counts["relocations"] += len(data["moves"])
                elif name == "relocations" and data["stage"] == "planned":
                    self.counts["reactions"] += sum(move.get("why") == "reaction" for move in data["moves"])
                elif name == "slot":
                    self.counts["moves prepared"] += data["prepared"]
                elif name == "anchor" and data["state"] == "failed":
                    self._given_up(CORE if data["site"] == "core" else world.topology.index[data["site"]])
            self._events_seen = len(world.events)
        self.judge.check()
        if self._application:
            self._application[1].check()

    def _given_up(self, site: int) -> None:
        """Lost heartbeats look like death. So a UPF that the controller gives up on is excused, if it was silent."""
        options, upf = self.world.options, self.world.upfs.get(site)
        probes_were_lost = (
            self.world.inventory.probe and self.world.last_loss > self.clock.now - options.start_timeout_seconds
        )
        untestable = "unplugged" in self.judge.excused or self.world.rules_refused or probes_were_lost
        if untestable and upf and not any(map(self.fleet.owner, upf[0].sessions.values())):
            return  # Its switch or N4 may have kept its data path from being proven, and it serves nobody.
        silence = self.clock.now - self.conduct.last_answer.get(site, 0.0)
        was_silent = silence >= (options.heartbeat_misses - 1) * options.heartbeat_seconds
        if not was_silent and ("anchor", site) not in self.judge.excused:
            raise Violation(f"the anchor at {site} is given up {silence:.2f} s after it answered a heartbeat")
        self.judge.excused.add(("anchor", site))

    # What vehicles do.

    def _live(self) -> list[Vehicle]:
        return [vehicle for vehicle in self._latest.values() if vehicle.live]

    def _keep_busy(self, seconds: float, drives: int, packets: int) -> None:
        for action in [self._drive] * drives + [self._send] * packets:
            self.clock.later(self.rng.uniform(0.08, 1) * seconds, action)

    def _arrive(self, identity: int, by_rest: bool) -> Vehicle:
        tariff = POSTPAID if by_rest else self.rng.choice(self._tariffs)
        self._latest[identity] = self.fleet.arrive(self.rng.choice(self._cells), by_rest, identity, tariff)
        return self._latest[identity]

    def _drive(self) -> None:
        fleet, rng = self.fleet, self.rng
        identity = rng.randint(1, _IDENTITIES)
        vehicle, luck = self._latest[identity], rng.random()
        elsewhere = rng.choice([cell for cell in self._cells if cell != vehicle.cell])
        if vehicle.busy or not (fleet.associated or vehicle.by_rest):
            return
        if not vehicle.live:
            self._arrive(identity, vehicle.by_rest)
        elif luck < 0.12:
            fleet.leave(vehicle)
        elif luck < 0.22 and (xy := self.world.topology.xy) is not None:
            when = np.array([self.clock.now])
            self.world.tell(lambda controller: controller.report_positions([vehicle.name], when, xy[[elsewhere]]))
        elif vehicle.idle:
            self._wake(vehicle)
        elif luck < 0.45 and not vehicle.by_rest:
            fleet.go_idle(vehicle)
        elif luck < 0.62 and not vehicle.by_rest:
            self.counts["N2 handovers"] += 1
            fleet.hand_over_by_n2(vehicle, elsewhere, rng.uniform(0, 0.2), lambda: self.judge.check_forwarding(vehicle))
        elif luck < 0.8 and self.billing.is_exhausted(vehicle):
            self.counts["quotas renewed"] += 1
            self.billing.top_up(vehicle)
        else:
            self.counts["handovers"] += 1
            fleet.hand_over(vehicle, elsewhere)

    def _wake(self, vehicle: Vehicle) -> None:
        """A packet races with the request that ends the buffering."""
        self.fleet.hand_over(vehicle, self.rng.choice(self._cells))
        self.clock.later(self.rng.uniform(0, 1.5 * self.world.delay), self._send, vehicle)

    def _send(self, vehicle: Vehicle | None = None) -> None:
        vehicle = vehicle or self._latest[self.rng.randint(1, _IDENTITIES)]
        if vehicle.live:
            self.judge.send(vehicle, self.rng.randint(100, LARGEST_PACKET), vehicle.idle or self.rng.random() < 0.5)

    # What must come right.

    def _reload(self) -> None:
        world, reloads = self.world, Reloads(self.world, self.counts, self._reload_draws)
        self._cells = [cell for cell, name in enumerate(world.topology.ids) if name != reloads.gone]
        for vehicle in self._live():
            if vehicle.cell not in self._cells:
                self.fleet.hand_over(vehicle, self._cells[0])
        self._eventually(self._check_at_rest)
        world.tell(lambda controller: controller.pause(False))
        self.judge.forbidden.update(product((one.name for one in self.fleet.vehicles), reloads.sites_that_leave()))
        world.delay = self._reload_draws.choice((0.002, 0.02, 0.1))
        self._keep_busy(2.0, drives=10, packets=10)
        over_at = self.clock.now + 2.0
        reloads.run()
        self.clock.run(max(over_at - self.clock.now, 0.0))
        world.delay = 0.002
        self._calm(orphans_before=-1.0)
        self._cells = list(range(_CELLS))

    def _outage(self, seconds: float) -> None:
        world, fleet = self.world, self.fleet
        self.counts["long outages"] += 1
        world.tell(lambda controller: controller.pause(False))
        self._keep_busy(0.5, drives=4, packets=2)
        self.clock.run(self.rng.uniform(0.5, 1.0))
        (world.crash if self.rng.random() < 0.7 else world.freeze)(seconds)
        self._keep_busy(seconds, drives=6, packets=8)
        self.clock.run(seconds)
        self.conduct.associations.clear()
        ended = self.clock.now
        self._eventually(self._check_ready)
        first = self._arrive(_IDENTITIES + 1, by_rest=False)
        self._eventually(lambda: expect("an attach is under way", first.busy, False))
        if not first.live and fleet.associated:
            raise Violation(f"the first attach after an outage of {seconds:g} s fails, though the status is ready")
        noticed = seconds >= _NOTICED_SECONDS
        self._calm(orphans_before=ended if noticed else -1.0, names_the_cut_off=noticed)
        site, most = max(self.conduct.associations.items(), key=lambda item: item[1], default=(CORE, 0))
        if most > _MOST_ASSOCIATIONS:
            raise Violation(f"after an outage of {seconds:g} s the UPF at {site} gets {most} association requests")

    def _calm(self, orphans_before: float, names_the_cut_off: bool = False) -> None:
        """Sessions that the SMF forgot by `orphans_before` must go unasked, and others when their address is used."""
        self._eventually(self._check_mended, lambda: self._check_no_orphans(orphans_before))
        if names_the_cut_off:
            self._eventually(self._check_the_cut_off_are_named)
        self._page_the_idle(after_outage=names_the_cut_off)
        returning = []
        for identity, vehicle in list(self._latest.items()):
            if vehicle.live and (vehicle.idle or vehicle.in_doubt):
                self.fleet.hand_over(vehicle, vehicle.cell)
            elif not vehicle.live and any(v.forgotten_at and v.address == vehicle.address for v in self.fleet.vehicles):
                returning.append(identity)
        self._eventually(partial(self._check_attached, returning))
        self._eventually(
            self._check_at_rest, self.judge.check_tidy, self._check_nobody_is_cut_off, self._policies.check
        )
        if self._application:
            self._eventually(self._check_at_rest, self._application[1].check_informed)
        expect("the attaches refused for a reason that time does not cure", self._lasting_refusals(), [])
        self.billing.write_off()
        self.judge.forgive_nothing()
        for vehicle in self._live():
            vehicle.overdue, vehicle.tunnels = False, vehicle.tunnels[-1:]
            if vehicle.tariff == PREPAID and self.billing.knows_the_quota(vehicle):
                self._use_up_the_quota(vehicle)
            elif vehicle.tariff == TIMED:
                self._eventually(partial(self.billing.check_time_quota, vehicle))
            elif vehicle.tariff == POSTPAID and not vehicle.by_rest and self._can_be_read:
                self._check_the_threshold(vehicle)

    def _eventually(self, *checks: Callable[[], None]) -> None:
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

    def _check_ready(self) -> None:
        expect("ready, and known to the SMF", (self._status()["ready"], self.fleet.associated), (True, True))

    def _check_at_rest(self) -> None:
        """A move may wait for a UE that is being paged, so this comes only after all have woken."""
        self._check_mended()
        expect("settled", self._status()["settled"], True)

    def _check_mended(self) -> None:
        status = self._status()
        if not status["paused"]:
            self.clock.later(0, self.world.tell, lambda controller: controller.pause(True))
        expect("the sessions that were set aside", status.get("sessions_set_aside", 0), 0)
        expect("the faults still to be mended", self.storm.unmended, 0)
        expect("the vehicles that wait", [vehicle.name for vehicle in self._latest.values() if vehicle.busy], [])
        found = status["paused"], status["ready"], self.fleet.associated
        expect("paused, ready and associated", found, (True,) * 3)
        expect("the links shown as down", len(status["links_down"]), len(self.world.plane.cut) // 2)

    def _check_attached(self, identities: list[int]) -> None:
        """An orphan may hold their addresses. A UE that is refused for the moment tries again."""
        outside = [identity for identity in identities if not self._latest[identity].live]
        for identity in outside:
            if not self._latest[identity].busy and self.fleet.associated:
                self.clock.later(0, self._arrive, identity, False)
        expect("the returning UEs that cannot attach", [self._latest[identity].name for identity in outside], [])

    def _check_no_orphans(self, before: float) -> None:
        assert self.world.controller is not None
        gone = {v.name for v in self._latest.values() if v.forgotten_at is not None and v.forgotten_at <= before}
        if gone:
            shown = {item["ue"] for item in adapter.assignments(self.world.controller)}
            expect("the orphans", sorted(gone & shown), [])

    def _check_the_cut_off_are_named(self) -> None:
        """Their uplink gives them away, unless it comes from the very gNB that their downlink goes to."""
        named = {item["ue"] for item in self._status().get("cut_off", ())}
        for vehicle in self._live():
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
            for vehicle in self._live():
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
        self._eventually(check)

    def _query(self) -> None:
        """Queries a session's usage. Call it only where every UPF answers queries."""
        for vehicle in [vehicle for vehicle in self._live() if not vehicle.by_rest][:1]:
            self.counts["queries"] += 1
            self._eventually(self._check_mended, self.billing.query(vehicle, everything=self.rng.random() < 0.5))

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
            self._eventually(partial(self.billing.check_threshold, vehicle))

    def _use_up_the_quota(self, vehicle: Vehicle) -> None:
        """Send until the SMF is told. From then on, a UPF that can stop traffic must do so, wherever the UE is."""
        billing = self.billing
        while not billing.is_exhausted(vehicle):
            before = vehicle.carried
            self.judge.send(vehicle, LARGEST_PACKET)
            self.clock.run(0.02)
            if vehicle.carried == before:
                self._eventually(
                    lambda: expect(f"{vehicle.name} is stopped; the SMF is told", billing.is_exhausted(vehicle), True)
                )
            self._eventually(lambda: billing.check_quota(vehicle))
        self.counts["quotas used up"] += 1

        def check_stopped() -> None:
            site, copy = self.judge.serving(vehicle) or (CORE, None)
            if copy and self.world.habits[site] in _KEEP_QUOTAS and not all(m.stopped for m in copy.meters.values()):
                raise Violation(f"{vehicle.name} has used up its quota, but the anchor at {site} lets it go on")

        self._eventually(check_stopped)
