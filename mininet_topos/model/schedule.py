"""One seeded run: vehicles come, move and go, while messages are delayed, lost and repeated, and things break."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import cache

import numpy as np

from anchor_core.control.options import ControlOptions
from anchor_core.network.inventory import Inventory
from anchor_core.network.numbering import lab_inventory
from anchor_core.network.wiring import CORE
from anchor_core.placement.settings import PlanSettings
from anchor_core.topology import Topology
from mininet_topos.model.judge import Judge, Violation
from mininet_topos.model.vehicles import Fleet
from mininet_topos.model.world import World

STORM_SECONDS = 2.5
_RECOVERY_SECONDS = 30.0
_IDENTITIES = 3
OPTIONS = ControlOptions(drain_seconds=0.1, heartbeat_misses=4, start_timeout_seconds=3.0, avoid_seconds=2.0)


@cache
def ring() -> tuple[Topology, Inventory]:
    """Four stations, so that one failed link leaves a path and two do not."""
    links = [(0, 1, 1.0), (1, 2, 1.0), (2, 3, 1.0), (0, 3, 1.0)]
    topology = Topology("abcd", links, xy=[(0, 0), (400, 0), (400, 400), (0, 400)])
    return topology, lab_inventory(topology.ids, topology.links, topology.core_index)


def run_schedule(seed: int) -> Counter[str]:
    """Returns what happened, and raises Violation if the controller was at fault."""
    return _Schedule(seed).run()


class _Schedule:
    def __init__(self, seed: int) -> None:
        strategy = ("random", "greedy-average")[seed % 2]
        settings = PlanSettings(
            anchors=1 + seed // 2 % 2, strategy=strategy, predictor="last", slot_seconds=0.5, seed=seed
        )
        self.world = World(*ring(), settings, OPTIONS, seed)
        self.rng, self.clock = self.world.rng, self.world.clock
        self.fleet = Fleet(self.world)
        self.judge = Judge(self.world, self.fleet)
        self.counts: Counter[str] = Counter()
        self._events_seen = 0

    def run(self) -> Counter[str]:
        world, rng, clock = self.world, self.rng, self.clock
        clock.after_step = self._after_step
        clock.run(0.1)
        for identity in range(1, _IDENTITIES + 1):
            self.fleet.arrive(rng.randrange(4), rng.random() < 0.3, identity)
        world.delay, world.loss = rng.choice((0.002, 0.02, 0.1)), rng.choice((0, 0, 0.05, 0.2))
        world.repeats, world.crashes = rng.choice((0, 0.2)), rng.choice((0, 0.002, 0.01))
        faults = (
            self._kill_upf,
            self._cut_link,
            self._drop_switch,
            self._empty_switch,
            self._refuse,
            self._never_start,
        )
        for action in [self._drive] * 10 + [self._send] * 12 + rng.choices(faults, k=rng.choice((0, 0, 1, 2))):
            clock.later(rng.uniform(0.2, STORM_SECONDS), action)
        clock.run(STORM_SECONDS)
        world.delay, world.loss, world.repeats, world.crashes = 0.002, 0, 0, 0
        self._settle()
        self.judge.excused.clear()
        world.changes += 1
        self.judge.check()
        self.judge.check_tidy()
        for vehicle in self.fleet.vehicles:
            if vehicle.live:
                self.fleet.leave(vehicle)
        self._settle()
        self.judge.check_tidy()
        if not self.counts["anchors lost"]:  # What a dead UPF had counted dies with it.
            self.judge.check_bills()
        self.counts.update(schedules=1, steps=clock.steps, walks=self.judge.walks, crashes=world.crashed)
        return self.counts

    def _after_step(self) -> None:
        for name, data in self.world.events[self._events_seen :]:
            if name == "relocations" and data["stage"] == "steered":
                self.counts["relocations"] += len(data["moves"])
            elif name == "anchor" and data["state"] == "failed":  # Lost heartbeats, which look like death.
                self._lose(CORE if data["site"] == "core" else self.world.topology.index[data["site"]])
        self._events_seen = len(self.world.events)
        self.judge.check()

    def _settle(self) -> None:
        """Pause the plans, and wait for all else to finish."""
        world, deadline = self.world, self.clock.now + _RECOVERY_SECONDS
        while True:
            world.tell(lambda controller: controller.pause(True))
            self.clock.run(0.25)
            for vehicle in self.fleet.vehicles:  # A copy that buffers for a UE is kept until the UE answers its paging.
                if vehicle.live and vehicle.idle and vehicle.paged and not vehicle.busy:
                    self.fleet.hand_over(vehicle, vehicle.cell)
            if self._at_rest():
                return
            if self.clock.now > deadline:
                raise Violation(f"the network is not at rest {_RECOVERY_SECONDS:g} s after the last fault")

    def _at_rest(self) -> bool:
        world, controller = self.world, self.world.controller
        if controller is None or self.counts["mending"] or any(vehicle.busy for vehicle in self.fleet.vehicles):
            return False
        status, anchors = controller.queries.status(), controller._anchors
        refusing = any(table.refusing for table in controller._fabric.tables)
        lives = {site: world.stamps[site] for site in world.upfs}
        known = {site: anchors.at[site].its_stamp for site in anchors.ready}
        quiet = status["ready"] and status["settled"] and not status["links_down"] and not refusing
        return quiet and lives == known and known.keys() == set(anchors.running())

    def _drive(self) -> None:
        fleet, rng = self.fleet, self.rng
        identity = rng.randint(1, _IDENTITIES)
        vehicle = [vehicle for vehicle in fleet.vehicles if vehicle.address[3] == identity][-1]
        luck = rng.random()
        if vehicle.busy or not fleet.associated:
            return
        if not vehicle.live:
            fleet.arrive(rng.randrange(4), vehicle.by_rest, identity)
        elif luck < 0.1:
            fleet.leave(vehicle)
        elif luck < 0.25 and not vehicle.by_rest:
            fleet.go_idle(vehicle)
        elif luck < 0.45 and self.world.topology.xy is not None:
            xy = self.world.topology.xy[[rng.randrange(4)]]
            self.world.tell(
                lambda controller: controller.report_positions([vehicle.name], np.array([self.clock.now]), xy)
            )
        else:
            self.counts["handovers"] += 1
            fleet.hand_over(vehicle, rng.randrange(4))
        self.world.changes += 1

    def _send(self) -> None:
        vehicle = self.rng.choice(self.fleet.vehicles)
        if vehicle.live:
            self.judge.send(vehicle, self.rng.randint(100, 400))

    def _mend_later(self, fault: str, mend: Callable[[], object]) -> None:
        def mended() -> None:
            self.counts["mending"] -= 1
            mend()

        self.counts.update((fault, "mending"))
        self.clock.later(self.rng.uniform(0.1, 3.0), mended)

    def _lose(self, site: int) -> None:
        self.counts["anchors lost"] += 1
        self.judge.excused.add(("anchor", site))

    def _kill_upf(self) -> None:
        world = self.world
        site = self.rng.choice(sorted(world.upfs) or [CORE])
        self._lose(site)
        world.kill_upf(site)

        def restart() -> None:
            record = world.stored.get("anchor", {}).get(world.topology.ids[site], b"")
            if site == CORE or b"ready" in record:  # Its supervisor does, unless it has been told to stop.
                world.start_upf(site)

        self._mend_later("UPF deaths", restart)

    def _cut_link(self) -> None:
        end = self.rng.choice(sorted(self.world.plane.far_end))
        self.judge.excused.add("links")
        self.world.set_link(end, up=False)
        self._mend_later("link failures", lambda: self.world.set_link(end, up=True))

    def _drop_switch(self, fault: str = "switch disconnections") -> int:
        world, switch = self.world, self.rng.randrange(4)
        self.judge.excused.add("unplugged")
        world.unplugged.add(switch)
        world.disconnect(switch)

        def plug_in() -> None:
            world.unplugged.discard(switch)
            world.connect(switch)

        self._mend_later(fault, plug_in)
        return switch

    def _empty_switch(self) -> None:
        switch = self._drop_switch("switches emptied")
        self.judge.excused.add(("switch", switch))
        self.world.plane.empty(switch)
        self.world.changes += 1

    def _refuse(self) -> None:
        switch = self.rng.randrange(4)
        self.world.refusing.add(switch)
        self._mend_later("switches refusing", lambda: self.world.refusing.discard(switch))

    def _never_start(self) -> None:
        site = self.rng.randrange(4)
        self.world.never_starts.add(site)
        self._mend_later("failed starts", lambda: self.world.never_starts.discard(site))
