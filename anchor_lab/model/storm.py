"""What goes wrong in a schedule. Each fault tells the judge what it excuses, and is mended after a while."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from anchor_core.network.wiring import CORE
from anchor_lab.model.judge import Judge
from anchor_lab.model.vehicles import Fleet
from anchor_lab.model.world import TAKEOVER_SECONDS, World


class Storm:
    """`counts` has how often each fault came about, and `unmended` how many of them are still to be mended."""

    def __init__(self, world: World, fleet: Fleet, judge: Judge, counts: Counter[str]) -> None:
        self._world, self._fleet, self._judge, self._counts = world, fleet, judge, counts
        self._rng = world.rng
        self.unmended = 0
        world.batching = True  # Outside a storm always, since it saves much of the work.
        self.smf_restarted_at = -1.0

    def begin(self, seconds: float) -> None:
        world, rng = self._world, self._rng
        world.delay, world.loss = rng.choice((0.002, 0.02, 0.1)), rng.choice((0, 0, 0.05, 0.2))
        world.repeats, world.crashes = rng.choice((0, 0.2)), rng.choice((0, 0.001, 0.005))
        world.batching, world.store_delay = rng.random() < 0.7, rng.choice((0, 0, 0, 0.02))
        faults = (
            self._kill_upf,
            self._cut_link,
            self._part_the_network,
            self._drop_switch,
            self._empty_switch,
            self._tear_a_batch,
            self._refuse,
            self._never_start,
            self._restart_smf,
            self._depose,
            self._cut_the_power,
            self._skew_the_clock,
        )
        for fault in rng.choices(faults, k=rng.choice((0, 0, 1, 2))):
            world.clock.later(rng.uniform(0.2, seconds), fault)

    def end(self) -> None:
        world = self._world
        world.delay, world.loss, world.repeats, world.crashes = 0.002, 0, 0, 0
        world.batching, world.store_delay, world.on_tear = True, 0, None
        world.depose(0.0)

    def _mend_later(self, fault: str, mend: Callable[[], object]) -> None:
        def mended() -> None:
            self.unmended -= 1
            mend()

        self._counts[fault] += 1
        self.unmended += 1
        self._world.clock.later(self._rng.uniform(0.1, 3.0), mended)

    def _kill_upf(self) -> None:
        world = self._world
        site = self._rng.choice(sorted(world.upfs) or [CORE])
        self._judge.excused.add(("anchor", site))
        world.kill_upf(site)
        stops = world.stops[site]

        def restart() -> None:
            if world.stops[site] == stops:  # Its supervisor does, unless it has been told to stop.
                world.start_upf(site)

        self._mend_later("UPF deaths", restart)

    def _cut_link(self) -> None:
        """Every other link that is cut alone stays so, which leaves the controller to find the way round."""
        end = self._rng.choice(sorted(self._world.plane.far_end))
        lasting = not self._world.plane.cut and self._rng.random() < 0.5
        self._cut(end)
        self._mend_later("link failures", lambda: self._join([] if lasting else [end]))

    def _part_the_network(self) -> None:
        switch = self._rng.randrange(len(self._world.plane.flows))
        ends = [end for end in sorted(self._world.plane.far_end) if end[0] == switch]
        for end in ends:
            self._cut(end)
        self._mend_later("partitions", lambda: self._join(ends))

    def _cut(self, end: tuple[int, int]) -> None:
        self._judge.excused.add("links")
        self._world.set_link(end, up=False)

    def _join(self, ends: list[tuple[int, int]]) -> None:
        for end in ends:
            self._world.set_link(end, up=True)

    def _drop_switch(self) -> None:
        self._unplug("switch disconnections", self._rng.randrange(len(self._world.plane.flows)))

    def _empty_switch(self) -> None:
        switch = self._rng.randrange(len(self._world.plane.flows))
        self._judge.excused.add(("switch", switch))
        self._unplug("switches emptied", switch)
        self._world.empty(switch)

    def _tear_a_batch(self) -> None:
        self._world.on_tear = lambda switch: self._unplug("batches half applied", switch)

    def _unplug(self, fault: str, switch: int) -> None:
        world = self._world
        self._judge.excused.add("unplugged")
        world.unplugged.add(switch)
        world.disconnect(switch)

        def plug_in() -> None:
            world.unplugged.discard(switch)
            world.connect(switch)

        self._mend_later(fault, plug_in)

    def _refuse(self) -> None:
        switch = self._rng.randrange(len(self._world.plane.flows))
        self._world.refusing.add(switch)
        self._mend_later("switches refusing", lambda: self._world.refusing.discard(switch))

    def _never_start(self) -> None:
        site = self._rng.randrange(len(self._world.topology.ids))
        self._world.never_starts.add(site)
        self._mend_later("failed starts", lambda: self._world.never_starts.discard(site))

    def _depose(self) -> None:
        """After a longer freeze its N4 address has lapsed, and it can send nothing."""
        self._world.depose(self._rng.uniform(TAKEOVER_SECONDS, 2.0))

    def _cut_the_power(self) -> None:
        """The disk is slow for a moment, and whatever it has not synced by then is lost."""
        world, seconds = self._world, self._rng.uniform(0.05, 0.3)

        def cut() -> None:
            world.store_delay = 0
            world.crash(self._rng.uniform(0.05, 1.0))

        self._counts["power cuts"] += 1
        world.store_delay = seconds
        world.clock.later(seconds, cut)

    def _skew_the_clock(self) -> None:
        """A standby whose clock is wrong takes over."""
        self._counts["skewed clocks"] += 1
        self._world.clock_error = self._rng.choice((-120.0, 120.0, 86_400.0))
        self._world.crash(TAKEOVER_SECONDS)

    def _restart_smf(self) -> None:
        if self._fleet.associated:
            self._counts["SMF restarts"] += 1
            self.smf_restarted_at = self._world.clock.now
            self._fleet.restart_smf(self._rng.uniform(0.5, 1.0))
