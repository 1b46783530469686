"""An operator who takes things out of the inventory and puts them back, while vehicles move. Nothing is excused."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from anchor_core.errors import Conflict
from anchor_core.network.changes import Stage, leaving_sites, stages
from anchor_core.network.inventory import Inventory, Link
from anchor_lab.model import adapter
from anchor_lab.model.tap import Violation
from anchor_lab.model.world import World

_WATCH_SECONDS, _PATIENCE_SECONDS = 0.05, 40.0


def without(
    inventory: Inventory, switches: Collection[str] = (), sites: Collection[str] = (), links: Collection[Link] = ()
) -> Inventory:
    """A switch takes its gNB, its site and its links with it."""
    return replace(
        inventory,
        switches={name: dpid for name, dpid in inventory.switches.items() if name not in switches},
        links=tuple(one for one in inventory.links if not (one in links or one.a in switches or one.b in switches)),
        gnbs=tuple(gnb for gnb in inventory.gnbs if gnb.plug.switch not in switches),
        upfs=tuple(upf for upf in inventory.upfs if upf.site not in sites and upf.n3.switch not in switches),
    )


def reload(world: World, inventory: Inventory) -> None:
    """Returns when both stages are over. Raises Conflict if the controller refuses it."""
    assert world.controller is not None
    world.controller.check_reload(inventory)
    cells, sites = [gnb.name for gnb in inventory.gnbs], [upf.site for upf in inventory.upfs]
    first, last = stages(*world.listed[:2], world.topology.restricted(cells=cells, sites=sites), inventory)
    _enter(world, first)
    deadline = world.clock.now + _PATIENCE_SECONDS
    while waiting := adapter.still_leaving(world.controller):
        if world.clock.now > deadline:
            raise Violation(f"after {_PATIENCE_SECONDS:g} s a reload still waits for {waiting[0]}")
        world.clock.run(_WATCH_SECONDS)
    _enter(world, last)


def _enter(world: World, stage: Stage) -> None:
    world.listed = stage
    world.tell(lambda controller: controller.rewire(stage))
    world.follow_listed_switches()


class Reloads:
    """`gone` is the station whose switch will be taken out, if any. No vehicle may be there."""

    def __init__(self, world: World, counts: Counter[str], draws: random.Random) -> None:
        self._world, self._counts, self._draws = world, counts, draws
        whole, core = world.inventory, world.inventory.core.n3.switch
        # A cut link leaves no way round another.
        kind = draws.choice(("site", "latency") if world.plane.cut else ("site", "latency", "link", "switch"))
        self.gone = draws.choice([name for name in whole.switches if name != core]) if kind == "switch" else None
        self._reduced = without(
            whole,
            switches=[self.gone] if self.gone else [],
            sites=[upf.site for upf in draws.sample(whole.upfs, 2 if kind == "site" else draws.randint(0, 1))],
            links=[draws.choice(whole.links)] * (kind == "link"),
        )
        if kind == "latency":
            links = tuple(replace(link, latency=draws.choice((1.0, 5.0))) for link in whole.links)
            self._reduced = replace(self._reduced, links=links)

    def sites_that_leave(self) -> list[str]:
        return leaving_sites(self._world.inventory, self._reduced)

    def run(self) -> None:
        world, draws = self._world, self._draws
        for inventory in (self._reduced, world.inventory):
            world.clock.run(draws.uniform(0.1, 0.7))
            try:
                reload(world, inventory)
            except Conflict:  # A policy names a site that would go.
                self._counts["reloads refused"] += 1
                return
            self._counts["reloads"] += 1
