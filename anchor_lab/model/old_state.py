"""The end of some schedules: the controller is started on an old backup, while later sessions still run."""

from __future__ import annotations

import copy
import random
from collections import Counter

from anchor_lab.model import adapter
from anchor_lab.model.judge import Judge
from anchor_lab.model.tap import Violation, expect
from anchor_lab.model.vehicles import Fleet, Vehicle
from anchor_lab.model.world import World

_FIRST_IDENTITY = 100
_SETTLE_SECONDS = 2.0


class OldState:
    """The usual judges are dismissed, since no controller can serve or bill what its state does not know."""

    def __init__(self, world: World, fleet: Fleet, judge: Judge, counts: Counter[str], draws: random.Random) -> None:
        self._world, self._fleet, self._judge, self._counts, self._draws = world, fleet, judge, counts, draws
        self._identity = _FIRST_IDENTITY
        self._cells = sorted(world.wiring.cell_switch)

    def run(self) -> None:
        world, fleet, clock = self._world, self._fleet, self._world.clock
        world.taps.clear()
        clock.after_step = lambda: None
        world.tell(lambda controller: controller.pause(False))
        known = self._attach(3)
        backup = copy.deepcopy(world.stored)
        if len(known) < 3:
            return
        fleet.leave(known.pop(self._draws.randrange(3)))
        fleet.hand_over(known[0], self._draws.choice(self._cells))
        unknown = self._attach(2)
        world.crash(self._draws.choice((0.2, 4.0)))
        world.stored = backup
        self._counts["old states"] += 1
        clock.after_step = lambda: self._check_tunnels([*known, *unknown])
        clock.run(world.absent_until - clock.now + _SETTLE_SECONDS)
        taken = {vehicle.teid for vehicle in (*known, *unknown)}
        expect("the TEIDs given out twice", sorted(taken.intersection(new.teid for new in self._attach(3))), [])
        assert world.controller
        expect("that the state has gone back is named", "state" in adapter.status(world.controller)["errors"], True)

    def _attach(self, count: int) -> list[Vehicle]:
        identities = range(self._identity, self._identity + count)
        self._identity += count
        vehicles = [self._fleet.arrive(self._draws.choice(self._cells), False, identity) for identity in identities]
        self._world.clock.run(_SETTLE_SECONDS)
        return [vehicle for vehicle in vehicles if vehicle.live]

    def _check_tunnels(self, vehicles: list[Vehicle]) -> None:
        for vehicle in vehicles:
            found = self._judge.serving(vehicle)
            if found and vehicle.live and found[1].downlink_tunnel() not in vehicle.tunnels:
                raise Violation(f"after a restore, {vehicle.name}'s downlink goes into a tunnel that it has left")
