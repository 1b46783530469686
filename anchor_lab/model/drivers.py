"""What a schedule's vehicles do, at random: they come, hand over, go idle, wake, send and leave."""

from __future__ import annotations

from collections import Counter

import numpy as np

from anchor_lab.model.billing import LARGEST_PACKET, Billing
from anchor_lab.model.judge import Judge
from anchor_lab.model.vehicles import POSTPAID, Fleet, Vehicle
from anchor_lab.model.world import World

IDENTITIES = 6  # A vehicle that has left comes back with its identity, and so with its address.


class Drivers:
    def __init__(
        self, world: World, fleet: Fleet, judge: Judge, billing: Billing, counts: Counter[str], tariffs: list[str]
    ) -> None:
        self.world, self.fleet, self.judge, self.billing, self.counts = world, fleet, judge, billing, counts
        self.rng, self.clock, self._tariffs = world.rng, world.clock, tariffs
        self.latest: dict[int, Vehicle] = {}  # By identity.
        self.cells = list(range(len(world.topology.ids)))  # Those that they may go to.

    def live(self) -> list[Vehicle]:
        return [vehicle for vehicle in self.latest.values() if vehicle.live]

    def keep_busy(self, seconds: float, drives: int, packets: int) -> None:
        for action in [self._drive] * drives + [self._send] * packets:
            self.clock.later(self.rng.uniform(0.08, 1) * seconds, action)

    def arrive(self, identity: int, by_rest: bool) -> Vehicle:
        tariff = POSTPAID if by_rest else self.rng.choice(self._tariffs)
        self.latest[identity] = self.fleet.arrive(self.rng.choice(self.cells), by_rest, identity, tariff)
        return self.latest[identity]

    def _drive(self) -> None:
        fleet, rng = self.fleet, self.rng
        identity = rng.randint(1, IDENTITIES)
        vehicle, luck = self.latest[identity], rng.random()
        elsewhere = rng.choice([cell for cell in self.cells if cell != vehicle.cell])
        if vehicle.busy or not (fleet.associated or vehicle.by_rest):
            return
        if not vehicle.live:
            self.arrive(identity, vehicle.by_rest)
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
        self.fleet.hand_over(vehicle, self.rng.choice(self.cells))
        self.clock.later(self.rng.uniform(0, 1.5 * self.world.delay), self._send, vehicle)

    def _send(self, vehicle: Vehicle | None = None) -> None:
        vehicle = vehicle or self.latest[self.rng.randint(1, IDENTITIES)]
        if vehicle.live:
            self.judge.send(vehicle, self.rng.randint(100, LARGEST_PACKET), vehicle.idle or self.rng.random() < 0.5)
