"""The slot clock: when to plan, how a plan is applied, and what each slot cost."""

from __future__ import annotations

import logging
import math
from collections import Counter, deque
from typing import Any

import numpy as np

from anchor_core.control import changes, planning
from anchor_core.control.anchors import READY
from anchor_core.control.metering import Meter
from anchor_core.control.planning import PlanJob
from anchor_core.control.state import State
from anchor_core.control.ues import NOWHERE
from anchor_core.network.wiring import CORE
from anchor_core.placement.resources import limits_throughput
from anchor_core.step import Planner

LOG = logging.getLogger(__name__)
_FRESH_SLOTS = 3  # An older position predicts nothing.
_CHORES_AT = 0.8  # Of a slot: its moves are over, and counters that are read now are current for the next.
_QUIET_BEFORE = 0.2  # Of a slot: an audit that began now might last into the next.
_SLOTS_KEPT = 360
_GATHER_SECONDS = 0.04  # A switch has one batch at a time, so a rule that just misses one waits a whole round trip.
_LONG_GATHER_SECONDS = 0.25  # Half of what a handover will wait for a switch.


class Slots:
    """Boundaries are absolute. One that passes while a plan is still being made is skipped, not caught up on."""

    def __init__(self, state: State, planner: Planner) -> None:
        self._state = state
        self.planner = planner
        self.topology = state.topology  # As the last plan saw it, failed links included.
        self.meter = Meter()
        self.next_at = state.now + planner.settings.slot_seconds
        self.history: deque[dict[str, Any]] = deque(maxlen=_SLOTS_KEPT)
        self.troubles: Counter[str] = Counter()
        self.last_errors: dict[str, str] = {}
        self._job: PlanJob | None = None
        self._open: dict[str, Any] | None = None
        self._began = self._planned_at = self._anchors_up_at = 0.0
        self._chores_at = math.inf
        self.use(planner)

    def use(self, planner: Planner) -> None:
        state = self._state
        self.planner, self._job = planner, None
        self.next_at = min(self.next_at, state.now + planner.settings.slot_seconds)
        metering = state.options.read_counters or limits_throughput(state.topology, planner.settings)
        if metering != state.metering:
            state.metering = metering
            state.ues.load[:] = np.nan
            state.agenda.wake_many(state.sessions.by_seid)

    def begin(self) -> PlanJob | None:
        state, length = self._state, self.planner.settings.slot_seconds
        if state.now < self.next_at:
            return None
        passed = int((state.now - self.next_at) // length) + 1
        self.next_at += passed * length
        self._chores_at = self.next_at - (1 - _CHORES_AT) * length
        if self._job or passed > 1:
            self.troubles["overrun"] += passed if self._job else passed - 1
            LOG.warning("slot %d overran; UEs stay on their anchors until the next plan", state.slot)
        if self._job:
            return None
        self._report(complete=False)
        state.slot += passed
        state.outbox.store("meta", "slot", state.slot)
        self._began = state.now
        self._expire()
        self.meter.settle(state)
        self._job = planning.snapshot(state, self.planner)
        return self._job

    def finish(self, job: PlanJob) -> None:
        if job is not self._job:  # The settings have changed since.
            return
        state, ues, step = self._state, self._state.ues, job.step
        self._job, self.topology = None, job.topology
        self.last_errors = {stage: f"{type(error).__name__}: {error}" for stage, error in job.errors.items()}
        for stage, error in job.errors.items():
            self.troubles[stage] += 1
            LOG.error("the %s failed in slot %d", stage, state.slot, exc_info=error)
        before = ues.target.copy(), ues.predicted.copy()
        still = (ues.serial[job.rows] == job.serials) & (ues.pin[job.rows] < CORE)
        rows = job.rows[still]
        ues.predicted[rows] = np.asarray(job.fleet.predicted)[still]
        if step is not None and not state.paused:
            ues.target[rows] = step.assigned[still]
            state.deployed = frozenset(step.sites.tolist())
            state.outbox.store("meta", "deployed", [state.anchor_name(site) for site in sorted(state.deployed)])
        want_anchors(state)
        moving = (ues.target != ues.anchor) & ~ues.idle
        stranded = (ues.anchor != CORE) & ~np.isin(ues.anchor, list(state.anchors.wanted))
        redirected, foreseen = ues.target != before[0], ues.predicted != before[1]
        replanned = redirected | moving | stranded
        work, rules_only = ues.seids(ues.rows(replanned)), ues.seids(ues.rows(foreseen & ~replanned))
        under_way = state.moving.intersection(ues.seids(ues.rows(replanned & ~redirected & ~foreseen)))
        state.agenda.wake_many(seid for seid in work if seid not in under_way)
        state.slot_work = {*work, *rules_only}
        state.agenda.new_cells += rules_only
        self._planned_at = self._anchors_up_at = state.now
        terms = ("f1", "f2", "f3", "objective", "mean_latency")
        self._open = {
            "slot": state.slot,
            "ues": len(ues),
            "sites": [state.anchor_name(site) for site in sorted(state.deployed)],
            "relocations": int((moving & (ues.anchor != CORE)).sum()),
            "placements": int((moving & (ues.anchor == CORE)).sum()),
            **{term: float(getattr(step.decision, term)) if step else None for term in terms},
            "overflow": step.overflow if step else 0,
            "seconds": job.seconds,
        }

    def tick(self) -> None:
        state = self._state
        if state.now >= self._chores_at:
            self._chores_at = math.inf
            self._forget_previous_cells()
            if state.metering:
                self.meter.ask(state)
        if self._open and not state.slot_work:
            self._report(complete=True)

    def anchor_ready(self) -> None:
        if all(self._state.anchors.at[site].state == READY for site in self._state.deployed):
            self._anchors_up_at = self._state.now

    @property
    def is_behind(self) -> bool:
        """Whether half of the slot has gone, and its plan is still being carried out."""
        return bool(self._open) and self._state.now > self.next_at - self.planner.settings.slot_seconds / 2

    @property
    def is_working(self) -> bool:
        """Whether a plan is being made or carried out."""
        return bool(self._job or self._open)

    def gather_seconds(self) -> float:
        """How long a rule should wait for more of the plan's: long for sessions still to look at, less for copies."""
        state = self._state
        if not self._open:
            return 0.0
        if state.agenda.has_bulk or state.agenda.new_cells:
            return _LONG_GATHER_SECONDS
        return _GATHER_SECONDS * (state.agenda.busy or any(anchor.channel for anchor in state.anchors.running.values()))

    def calm_at(self) -> float:
        """From when other work is in no plan's way. It waits for a plan until half of that plan's slot has gone."""
        length = self.planner.settings.slot_seconds
        if self._state.now >= self.next_at - _QUIET_BEFORE * length:
            return self.next_at + length / 2
        return self.next_at - length / 2 if self.is_working else -math.inf

    def next_due(self) -> float:
        return min(self.next_at, self._chores_at)

    def _report(self, complete: bool) -> None:
        report, self._open, now = self._open, None, self._state.now
        if report is None:
            return
        notice = self._state.options.notice_seconds if report["relocations"] or report["placements"] else 0.0
        steer = max(now - self._anchors_up_at - notice, 0.0)
        seconds = {**report["seconds"], "steer": steer, "work": self._planned_at - self._began + steer}
        seconds["total"] = now - self._began
        report.update(seconds={stage: round(value, 4) for stage, value in seconds.items()}, complete=complete)
        self.history.append(report)
        self._state.outbox.event("slot", **report)

    def _forget_previous_cells(self) -> None:
        state, ues = self._state, self._state.ues
        rows = ues.rows((ues.previous != NOWHERE) & (ues.handed_over_at < state.now - state.options.drain_seconds))
        ues.previous[rows] = NOWHERE
        state.agenda.new_cells += ues.seids(rows)

    def _expire(self) -> None:
        """A silent UE loses its track, and later its session, unless that is the SMF's to end."""
        state, ues = self._state, self._state.ues
        silence = state.now - ues.heard_at  # NaN, so never too long, for a UE that has no position feed.
        ues.tracks.forget(ues.rows(silence > _FRESH_SLOTS * self.planner.settings.slot_seconds))
        for row in ues.rows(silence > (state.options.expire_seconds or math.inf)).tolist():
            ues.heard_at[row] = np.nan
            if not ues.lead(row).smf:
                self.troubles["expired"] += 1
                changes.close(state, ues.lead(row))


def want_anchors(state: State) -> None:
    """The plan's sites, those that UEs are pinned to, and those that serve a part which is cut off from the plan's."""
    ues, wiring, parts = state.ues, state.wiring, state.fabric.routes.parts
    planned = {parts[wiring.sites[site].n3.switch] for site in state.deployed}
    cut_off = {
        site
        for site in state.anchors.wanted - state.drained
        if planned and parts[wiring.sites[site].n3.switch] not in planned
    }
    pinned = ues.pin >= CORE
    ues.target[pinned] = ues.pin[pinned]
    state.anchors.want(state.deployed | cut_off | set(np.unique(ues.pin[ues.pin > CORE]).tolist()))
