"""An operator who changes the policies during a storm. At rest, each vehicle must be where they permit it."""

from __future__ import annotations

import random
from collections import Counter
from functools import partial

from anchor_core.network.wiring import CORE
from anchor_lab.model import adapter
from anchor_lab.model.judge import Judge
from anchor_lab.model.tap import Violation, expect
from anchor_lab.model.vehicles import Fleet
from anchor_lab.model.world import World

_SHARE = 0.25  # Of the schedules.


class Policies:
    def __init__(self, world: World, fleet: Fleet, judge: Judge, counts: Counter[str], draws: random.Random) -> None:
        self._world, self._fleet, self._judge, self._counts, self._draws = world, fleet, judge, counts, draws
        self._stored: dict[str, list[str]] = {}  # The anchors, by UE.
        self._to_come = 0

    def change_during(self, seconds: float) -> None:
        if self._draws.random() < _SHARE:
            self._to_come = self._draws.randint(1, 3)
            self._world.clock.later(self._draws.uniform(0, seconds / 2), self._change, seconds / 4)

    def check(self) -> None:
        """The core is the last resort, for a vehicle none of whose sites is in service."""
        world = self._world
        expect("the changes of policy that are still to come", self._to_come, 0)
        assert world.controller is not None
        ready = {one["site"] for one in adapter.anchors(world.controller)["anchors"] if one["state"] == "ready"}
        for vehicle in self._fleet.vehicles:
            permitted = self._stored.get(vehicle.name)
            if permitted and vehicle.live and (found := self._judge.serving(vehicle)):
                anchor = "core" if found[0] == CORE else world.topology.ids[found[0]]
                if anchor not in permitted and (
                    anchor != "core" or ready.intersection(permitted) or not world.troubled
                ):
                    raise Violation(f"{vehicle.name} is at {anchor}, though its policy permits only {permitted}")

    def _change(self, longest_pause: float) -> None:
        draws, anchors = self._draws, ["core", *self._world.topology.ids]
        names = sorted({vehicle.name for vehicle in self._fleet.vehicles})
        policies = {name: draws.sample(anchors, draws.randint(1, 3)) for name in names if draws.random() < 0.6}
        self._judge.forbidden.update((name, one) for name in policies for one in anchors if one not in policies[name])

        def stored() -> None:
            self._stored, self._to_come = policies, self._to_come - 1
            self._counts["changes of policy"] += 1
            if self._to_come:
                self._world.clock.later(draws.uniform(0, longest_pause), self._change, longest_pause)

        self._fleet.call(partial(adapter.set_policies, anchors_by_ue=policies), stored)
