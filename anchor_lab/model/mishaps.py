"""What loses packets while every UPF answers PFCP. One comes to a network at rest, and must be found out in time."""

from __future__ import annotations

import random
from collections import Counter

from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.wire import Message
from anchor_lab.model import adapter
from anchor_lab.model.judge import Judge
from anchor_lab.model.tap import Violation, expect
from anchor_lab.model.vehicles import Fleet
from anchor_lab.model.world import CONTROLLER, World

_PORT_SECONDS, _RESTART_SECONDS = 1.0, 0.2


class Mishaps:
    def __init__(self, world: World, fleet: Fleet, judge: Judge, counts: Counter[str]) -> None:
        self._world, self._fleet, self._judge, self._counts = world, fleet, judge, counts

    def cause_one(self, draws: random.Random) -> None:
        """It has been mended when this returns, but the controller may still be at work."""
        if in_use := sorted(self._sites_in_use() - {CORE}):
            draws.choice((self._pull_a_cable, self._break_a_path, self._take_a_copy))(draws.choice(in_use))

    def _pull_a_cable(self, site: int) -> None:
        self._counts["UPF cables pulled"] += 1
        self._judge.excused.add(("anchor", site))
        self._world.set_upf_port(site, up=False)
        self._expect_left(site, _PORT_SECONDS)
        self._world.set_upf_port(site, up=True)

    def _break_a_path(self, site: int) -> None:
        """Breaks a UPF's data path, and leaves its port up."""
        options, path = self._world.options, self._path(site)
        if path is None or not path["n3_proven"]:
            return
        self._counts["data paths broken"] += 1
        self._judge.excused.add(("anchor", site))
        self._world.broken_paths.add(site)
        self._expect_left(site, options.probe_seconds + (options.heartbeat_misses + 1) * options.heartbeat_seconds)
        self._world.broken_paths.discard(site)

    def _take_a_copy(self, site: int) -> None:
        """As a controller on another state would, while ours is stopped. Not the oldest, which the proof asks about."""
        self._counts["copies taken"] += 1
        self._judge.excused.add(("anchor", site))
        self._world.crash(_RESTART_SECONDS)
        table = self._world.upfs[site][0]
        newest = [session for session in table.sessions.values() if self._fleet.owner(session)][-1]
        deletion = Message(Msg.DELETION, 0xFFFFFF, newest.seid, b"").encode()
        for answer, _ in table.handle(deletion, CONTROLLER, self._world.clock.now):
            for tap in self._world.taps:  # Its usage goes to the other controller.
                tap.upf_sent(site, answer)
        self._world.clock.run(_RESTART_SECONDS)

    def _expect_left(self, site: int, seconds: float) -> None:
        clock = self._world.clock
        deadline = clock.now + seconds
        # A plan may take the last UE away before the fault is noticed, so both are waited for.
        while clock.now < deadline and (site in self._sites_in_use() or self._seems_whole(site)):
            clock.run(0.1)
        if site in self._sites_in_use():
            raise Violation(f"{seconds:g} s after its data path broke, packets still go to the anchor at {site}")
        expect(f"the anchor at {site} is shown as whole", self._seems_whole(site), False)

    def _seems_whole(self, site: int) -> bool:
        path = self._path(site)
        return path is not None and not path["fault"]

    def _sites_in_use(self) -> set[int]:
        served = (self._judge.serving(vehicle) for vehicle in self._fleet.vehicles if vehicle.live)
        return {found[0] for found in served if found}

    def _path(self, site: int) -> adapter.Json | None:
        """None if the anchor has been stopped."""
        assert self._world.controller is not None
        shown = {anchor["site"]: anchor for anchor in adapter.anchors(self._world.controller)["anchors"]}
        anchor = shown.get(self._world.topology.ids[site])
        return None if anchor is None else dict(anchor["path"])
