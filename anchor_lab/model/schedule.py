"""One seeded run: vehicles come, move and go, while messages are delayed, lost and repeated, and things break.

A schedule is a storm and then a calm, in which everything must come right. Some go on to a long outage of the
controller and a second calm. At the end every vehicle leaves, and the bills are judged.
"""

from __future__ import annotations

import dataclasses
import random
from collections import Counter
from functools import cache
from itertools import product

from anchor_core.network.inventory import Inventory, Probe
from anchor_core.network.numbering import lab_inventory
from anchor_core.network.wiring import CORE
from anchor_core.placement.settings import PlanSettings
from anchor_core.topology import Topology
from anchor_lab.model.adapter import ControlOptions
from anchor_lab.model.application import HABITS, Application, ApplicationJudge
from anchor_lab.model.billing import Billing
from anchor_lab.model.conduct import Conduct
from anchor_lab.model.drivers import IDENTITIES, Drivers
from anchor_lab.model.judge import Judge
from anchor_lab.model.mishaps import Mishaps
from anchor_lab.model.old_state import OldState
from anchor_lab.model.policies import Policies
from anchor_lab.model.recovery import KEEP_QUOTAS, Recovery
from anchor_lab.model.reloads import Reloads
from anchor_lab.model.storm import Storm
from anchor_lab.model.tap import Violation, expect
from anchor_lab.model.vehicles import POSTPAID, PREPAID, TIMED, Fleet
from anchor_lab.model.world import World
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.upf.habits import UPF_HABITS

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
_NOTICED_SECONDS = 3.5  # After a shorter outage, no SMF has given up on anything.
_MOST_ASSOCIATIONS = 4  # For each UPF, after an outage.
_CELLS = 4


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
        self._tariffs += [TIMED] * KEEP_QUOTAS.issuperset(kinds.values())
        self.drivers = Drivers(world, self.fleet, self.judge, self.billing, self.counts, self._tariffs)
        self._events_seen = 0
        self._reload_draws = random.Random(f"reloads {seed}")
        self._policies = Policies(world, self.fleet, self.judge, self.counts, random.Random(f"policies {seed}"))
        self._application: tuple[Application, ApplicationJudge] | None = None
        if random.Random(f"application {seed}").random() < APPLICATION_SHARE:
            application = Application(world, seed=seed, expects=seed % 3 > 0)
            application.counts, application.habits = self.counts, (*HABITS, *["approves"] * 3)
            self._application = application, ApplicationJudge(world, self.fleet, self.judge, application)
            self.cast += ", an application"
        informed = self._application[1] if self._application else None
        self.recovery = Recovery(self.drivers, self.conduct, self.storm, self._policies, informed)

    def run(self) -> Counter[str]:
        rng, clock = self.rng, self.clock
        clock.after_step = self._after_step
        clock.run(0.1)
        for identity in range(1, IDENTITIES + 1):
            self.drivers.arrive(identity, by_rest=rng.random() < 0.25)
        self.storm.begin(STORM_SECONDS)
        self._policies.change_during(STORM_SECONDS)
        self.drivers.keep_busy(STORM_SECONDS, drives=14, packets=30)
        clock.run(STORM_SECONDS)
        self.storm.end()
        if self._application:
            self._application[0].habits = HABITS[3:]  # It stays slow and wilful, but is up.
        self.recovery.calm(orphans_before=self.storm.smf_restarted_at)
        if self._mishap_draws.random() < MISHAP_SHARE:
            Mishaps(self.world, self.fleet, self.judge, self.counts).cause_one(self._mishap_draws)
            self.recovery.calm(orphans_before=-1.0)
        if self._reload_draws.random() < RELOAD_SHARE:
            self._reload()
        if rng.random() < OUTAGE_SHARE:
            self._outage(rng.choice(OUTAGES))
        if TIMED in self._tariffs:
            self.recovery.query()
        for vehicle in self.drivers.live():
            self.fleet.leave(vehicle)
        self.recovery.eventually(self.recovery.check_at_rest, self.judge.check_tidy)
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

    def _reload(self) -> None:
        world, reloads = self.world, Reloads(self.world, self.counts, self._reload_draws)
        self.drivers.cells = [cell for cell, name in enumerate(world.topology.ids) if name != reloads.gone]
        for vehicle in self.drivers.live():
            if vehicle.cell not in self.drivers.cells:
                self.fleet.hand_over(vehicle, self.drivers.cells[0])
        self.recovery.eventually(self.recovery.check_at_rest)
        world.tell(lambda controller: controller.pause(False))
        self.judge.forbidden.update(product((one.name for one in self.fleet.vehicles), reloads.sites_that_leave()))
        world.delay = self._reload_draws.choice((0.002, 0.02, 0.1))
        self.drivers.keep_busy(2.0, drives=10, packets=10)
        over_at = self.clock.now + 2.0
        reloads.run()
        self.clock.run(max(over_at - self.clock.now, 0.0))
        world.delay = 0.002
        self.recovery.calm(orphans_before=-1.0)
        self.drivers.cells = list(range(_CELLS))

    def _outage(self, seconds: float) -> None:
        world, fleet = self.world, self.fleet
        self.counts["long outages"] += 1
        world.tell(lambda controller: controller.pause(False))
        self.drivers.keep_busy(0.5, drives=4, packets=2)
        self.clock.run(self.rng.uniform(0.5, 1.0))
        (world.crash if self.rng.random() < 0.7 else world.freeze)(seconds)
        self.drivers.keep_busy(seconds, drives=6, packets=8)
        self.clock.run(seconds)
        self.conduct.associations.clear()
        ended = self.clock.now
        self.recovery.eventually(self.recovery.check_ready)
        first = self.drivers.arrive(IDENTITIES + 1, by_rest=False)
        self.recovery.eventually(lambda: expect("an attach is under way", first.busy, False))
        if not first.live and fleet.associated:
            raise Violation(f"the first attach after an outage of {seconds:g} s fails, though the status is ready")
        noticed = seconds >= _NOTICED_SECONDS
        self.recovery.calm(orphans_before=ended if noticed else -1.0, names_the_cut_off=noticed)
        site, most = max(self.conduct.associations.items(), key=lambda item: item[1], default=(CORE, 0))
        if most > _MOST_ASSOCIATIONS:
            raise Violation(f"after an outage of {seconds:g} s the UPF at {site} gets {most} association requests")
