"""The slot clock: when to plan, how a plan is applied, and what each slot cost."""

from __future__ import annotations

import logging
import math
from collections import Counter, deque
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from anchor_core.control.owner import Context
from anchor_core.control.planning.expectations import Expectations
from anchor_core.control.planning.job import PlanJob, snapshot
from anchor_core.control.planning.latency import LatencyHistory, OnTarget
from anchor_core.control.planning.metering import Throughput
from anchor_core.control.planning.plan import Plan
from anchor_core.control.planning.preview import Preview
from anchor_core.control.planning.reactions import Reactions
from anchor_core.control.ports import RulePace
from anchor_core.control.ues import LEFT_OUT, UNPINNED
from anchor_core.foresight import NOWHERE
from anchor_core.network.pipeline import Match
from anchor_core.network.wiring import CORE, session_key
from anchor_core.placement.resources import limits_throughput
from anchor_core.step import Planner

LOG = logging.getLogger(__name__)
_FRESH_SLOTS = 3  # An older position predicts nothing.
_CHORES_AT = 0.8  # A share of the slot. By then its moves are over, and counters are current for the next.
_QUIET_BEFORE = 0.2  # A share of the slot. An audit that began later might last into the next one.
_SLOTS_KEPT = 360
_GATHER_SECONDS = 0.04  # A switch has one batch at a time, so a rule that just misses one waits a whole round trip.
_LONG_GATHER_SECONDS = 0.25  # Half of what a handover will wait for a switch.


class Slots:
    """Boundaries are absolute. One that passes while a plan is still being made is skipped, not caught up on."""

    def __init__(self, context: Context, plan: Plan, expectations: Expectations, planner: Planner) -> None:
        clock, topology, ues = context.clock, context.topology, context.ues
        self._context, self._clock, self._outbox, self._options = context, clock, context.outbox, context.options
        self._wiring, self._plan, self._ues, self._intact = context.wiring, plan, ues, topology
        self._anchors, self._switches = context.anchors, context.switches
        self._throughput, self._reactions = Throughput(ues), Reactions(context, plan)
        self._expectations = expectations
        self.topology = topology  # As the last plan saw it, failed links included.
        self.next_at = clock.now + planner.settings.slot_seconds
        self.history: deque[dict[str, Any]] = deque(maxlen=_SLOTS_KEPT)
        self.latency_history = LatencyHistory(ues)
        self.on_target = OnTarget()
        self._relocated = 0  # By the last report.
        self.troubles: Counter[str] = Counter()
        self.last_errors: dict[str, str] = {}
        self._job: PlanJob | None = None  # While a plan is being made.
        self._report: dict[str, Any] | None = None  # While a plan is being carried out.
        self._began = self._planned_at = self._anchors_up_at = 0.0
        self._chores_at = math.inf
        self._watch_until: float | None = None
        self.use(planner)

    def use(self, planner: Planner) -> None:
        self.planner, self._job = planner, None
        self.on_target.aim_at(planner.settings.target_latency)
        self.has_applied_settings = False  # Whether the targets come from this planner.
        self.next_at = min(self.next_at, self._clock.now + planner.settings.slot_seconds)
        self._update_metering()

    def rewire(self) -> None:
        """What a strategy remembers is of the old stations."""
        self.topology = self._intact = self._context.topology
        self._reactions.rewire(self.topology)
        self.use(self.planner.afresh())
        self.want_anchors()

    @property
    def is_watching(self) -> bool:
        return self._watch_until is not None

    def watch_traffic(self) -> None:
        """For `watch_seconds`, every session's traffic is counted each slot, to find those that are cut off."""
        if self._options.watch_seconds:
            self._watch_until = self._clock.now + self._options.watch_seconds
            self._update_metering()

    def _update_metering(self) -> None:
        planner = self.planner
        metering = self.is_watching or self._options.read_counters or limits_throughput(self._intact, planner.settings)
        if metering != self._plan.metering:
            self._plan.set_metering(metering)
            self._ues.load[:] = np.nan
            if len(self._ues):
                self._context.sessions.review()

    def begin(self) -> PlanJob | None:
        now, plan, length = self._clock.now, self._plan, self.planner.settings.slot_seconds
        if now < self.next_at:
            return None
        passed = int((now - self.next_at) // length) + 1
        self.next_at += passed * length
        self._chores_at = self.next_at - (1 - _CHORES_AT) * length
        if self._job or passed > 1:
            self.troubles["overrun"] += passed if self._job else passed - 1
            LOG.warning("slot %d overran; UEs stay on their anchors until the next plan", plan.slot)
        if self._job:
            return None
        self._publish_report(complete=False)
        plan.count_slots(passed)
        self._began = now
        self._expire_silent_ues()
        if plan.metering:
            self._ues.load[:] = self._throughput.mbps()
        self._job = self._snapshot(self.planner, plan.drained)
        self._job.outlook = self._expectations.outlook(self._job.rows, length)
        return self._job

    def preview(self, planner: Planner | None, drain: Collection[int], free: Collection[int]) -> Preview | None:
        """With `planner` in place of ours, if given. None while ours is at work, when its memory cannot be copied."""
        if planner is None and self._job:
            return None
        job = self._snapshot(planner or self.planner, self._plan.drained.difference(free).union(drain))
        return Preview(job, self._plan, self._ues, self._wiring.anchor_name)

    def _snapshot(self, planner: Planner, drained: Collection[int]) -> PlanJob:
        unusable = [*drained, *self._anchors.avoided(), *self._context.sessions.useless_sites()]
        return snapshot(planner, self._intact, self._wiring, self._plan, self._ues, self._switches, unusable)

    def finish(self, job: PlanJob) -> None:
        if job is not self._job:  # The settings have changed since.
            return
        plan, ues, step = self._plan, self._ues, job.step
        self._job, self.topology = None, job.topology
        self.last_errors = {stage: f"{type(error).__name__}: {error}" for stage, error in job.errors.items()}
        for stage, error in job.errors.items():
            self.troubles[stage] += 1
            LOG.error("the %s failed in slot %d", stage, plan.slot, exc_info=error)
        old_targets, old_predictions = ues.target.copy(), ues.predicted.copy()
        still_planned = (ues.serial[job.rows] == job.serials) & (ues.pin[job.rows] == UNPINNED)
        rows = job.rows[still_planned]
        plan.set_predicted(rows, np.asarray(job.fleet.predicted)[still_planned])
        still_here = ues.serial[job.pinned.rows] == job.pinned.serials
        plan.set_predicted(job.pinned.rows[still_here], np.asarray(job.pinned.fleet.predicted)[still_here])
        old_expected = ues.expected.copy()
        plan.set_expected(rows[:0], rows[:0])
        if step is not None and not plan.paused:
            self.has_applied_settings = True
            settings, chosen = self.planner.settings, step.assigned[still_planned]
            self._reactions.apply_plan(job.topology, settings, step.decision, rows, chosen, self.next_at)
            if settings.react and job.outlook and "planner" not in job.errors:
                self._expectations.keep(job.outlook.habits)
                as_planned = ues.target[rows] == chosen
                plan.set_expected(rows[as_planned], job.outlook.expected[still_planned][as_planned])
                self._reactions.keep_prepared_within_capacities(settings)
            # While the plan was made, some UEs have come or handed over.
            outdated = rows[ues.cell[rows] != job.fleet.cell[still_planned]]
            for row in (*outdated.tolist(), *ues.rows((ues.chosen == LEFT_OUT) & ~ues.idle & ~ues.fixed).tolist()):
                ues.note_new_cell(row)
        self.want_anchors()
        self.react()
        moving = (ues.bound_for() != ues.anchor) & ~ues.idle
        self._hand_out(moving, (ues.target != old_targets) | (ues.expected != old_expected), old_predictions)
        self._planned_at = self._anchors_up_at = self._clock.now
        terms = ("f1", "f2", "f3", "objective", "mean_latency")
        self._report = {
            "slot": plan.slot,
            "ues": len(ues),
            "sites": [self._wiring.anchor_name(site) for site in sorted(plan.deployed)],
            "relocations": int((moving & (ues.anchor != CORE)).sum()),
            "placements": int((moving & (ues.anchor == CORE)).sum()),
            **{term: float(getattr(step.decision, term)) if step else None for term in terms},
            "prepared": int(np.count_nonzero(ues.expected != NOWHERE)),
            "overflow": step.overflow if step else 0,
            "seconds": job.seconds,
        }

    def react(self) -> None:
        """Never raises: if a strategy's rule for one UE fails, the UEs wait for the next plan."""
        if self._reactions.next_due() > self._clock.now:
            return
        try:
            rows = self._reactions.run(self.planner.settings)
        except Exception as error:
            if "planner" not in self.last_errors:
                self.last_errors["planner"] = f"{type(error).__name__}: {error}"
                self.troubles["planner"] += 1
                LOG.exception("the planner failed to react in slot %d", self._plan.slot)
            return
        for row in rows.tolist():
            self._context.sessions.wake_ue(row)

    def want_anchors(self) -> None:
        """Run the plan's sites, those of pins and claims, and those of a part that is cut off from the plan's."""
        plan, sites, parts = self._plan, self._wiring.sites, self._switches.steady_parts
        planned = {parts[sites[site].n3.switch] for site in plan.deployed}
        running = self._anchors.wanted - plan.drained
        cut_off = {site for site in running if planned and parts[sites[site].n3.switch] not in planned}
        self._anchors.want(plan.deployed | cut_off | plan.claimed | plan.apply_pins())

    def anchor_ready(self) -> None:
        if self._plan.deployed <= self._anchors.ready:
            self._anchors_up_at = self._clock.now

    def counted(self, octets: Mapping[Match, int]) -> None:
        for match, count in octets.items():
            if (row := self._context.sessions.demand_of(session_key(match))) is not None:
                self._throughput.add(row, count)

    def tick(self) -> None:
        if self._clock.now >= self._chores_at:
            self._chores_at = math.inf
            if self._watch_until is not None and self._clock.now >= self._watch_until:
                self._watch_until = None
                self._context.sessions.end_watch()
                self._update_metering()
            # Not before the sessions on the core have their rules, or all their uplink would be copied to us.
            if not self.is_watching or not self._context.sessions.workload().reviews:
                self._switches.mirror_unmatched_uplink(self.is_watching)
            if self._plan.metering:
                self._throughput.begin_sample(self._clock.now)
                self._switches.read_counters()
        if self._report and not self._context.sessions.workload().for_the_plan:
            self._publish_report(complete=True)

    @property
    def is_behind(self) -> bool:
        """Whether half of the slot has gone, and its plan is still being carried out."""
        return bool(self._report) and self._clock.now > self.next_at - self.planner.settings.slot_seconds / 2

    @property
    def is_working(self) -> bool:
        """Whether a plan is being made or carried out."""
        return bool(self._job or self._report)

    def rule_pace(self) -> RulePace:
        return RulePace(self._calm_at(), self._gather_seconds(), leave_room=self.planner.settings.react)

    def _gather_seconds(self) -> float:
        if not self._report:
            return 0.0
        workload = self._context.sessions.workload()
        if workload.reviews:
            return _LONG_GATHER_SECONDS
        return _GATHER_SECONDS * (workload.turns or self._context.upfs.any_outstanding(self._anchors.running()))

    def _calm_at(self) -> float:
        """From when an audit is in no plan's way. It gives way to a plan for half of that plan's slot at most."""
        length = self.planner.settings.slot_seconds
        if self._clock.now >= self.next_at - _QUIET_BEFORE * length:
            return self.next_at + length / 2
        return self.next_at - length / 2 if self.is_working else -math.inf

    def next_due(self) -> float:
        return min(self.next_at, self._chores_at, self._reactions.next_due())

    def _hand_out(self, moving: np.ndarray, new_target: np.ndarray, old_predictions: np.ndarray) -> None:
        """Give a turn to each session that must move, or needs its rules at other cells.

        Each argument has one value for each row. Turns go cell by cell, so that a switch gets few batches.
        """
        ues = self._ues
        left_a_cell = ues.forget_previous_cells(self._clock.now - self._options.drain_seconds)
        stranded = (ues.anchor != CORE) & ~np.isin(ues.anchor, list(self._anchors.wanted))
        new_cells = (self._ues.predicted != old_predictions) | left_a_cell
        rows = ues.rows(new_target | moving | stranded | new_cells)
        self._context.sessions.carry_out(rows[ues.cell[rows].argsort(kind="stable")])

    def _publish_report(self, complete: bool) -> None:
        report, self._report, now = self._report, None, self._clock.now
        if report is None:
            return
        notice = self._options.notice_seconds if report["relocations"] or report["placements"] else 0.0
        steer = max(now - self._anchors_up_at - notice, 0.0)
        seconds = {**report["seconds"], "steer": steer, "work": self._planned_at - self._began + steer}
        seconds["total"] = now - self._began
        report.update(seconds={stage: round(value, 4) for stage, value in seconds.items()}, complete=complete)
        actual = self.latency_history.sample(report["slot"], self.topology)
        report.update({f"actual_{name}": actual.get(name) for name in ("mean", "p90", "p99")})
        self.on_target.note(actual.get("p90"))
        relocated = self._context.sessions.relocated()
        report["relocated"], self._relocated = relocated - self._relocated, relocated
        self.history.append(report)
        self._outbox.event("slot", **report)

    def _expire_silent_ues(self) -> None:
        """A UE whose positions have stopped loses its track, and later its session, unless an SMF owns that."""
        ues = self._ues
        silence = self._clock.now - ues.heard_at  # NaN, so never too long, for a UE that has no position feed.
        ues.tracks.forget(ues.rows(silence > _FRESH_SLOTS * self.planner.settings.slot_seconds))
        for row in ues.rows(silence > (self._options.expire_seconds or math.inf)).tolist():
            ues.forget_feed(row)
            self.troubles["expired"] += self._context.sessions.expire(row)
