"""The entrance to planning: the slots, the reactions between them, and the operator's orders."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from collections.abc import Set as AbstractSet
from itertools import repeat

import numpy as np

from anchor_core.control import messages
from anchor_core.control.owner import Context, Json, Owner, Stored
from anchor_core.control.planning.expectations import Expectations
from anchor_core.control.planning.job import PlanJob
from anchor_core.control.planning.permits import Permits
from anchor_core.control.planning.plan import Plan
from anchor_core.control.planning.preview import Preview
from anchor_core.control.planning.slots import Slots
from anchor_core.control.planning.view import PlanView
from anchor_core.control.policies import Policy
from anchor_core.control.ports import RulePace
from anchor_core.errors import Conflict
from anchor_core.foresight import NOWHERE
from anchor_core.network.changes import leaving_sites
from anchor_core.network.inventory import Inventory
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.data_network import DataNetwork
from anchor_core.step import Planner

__all__ = ["PlanJob", "Planning", "Preview"]


class Planning(Owner):
    def __init__(self, context: Context, stored: Stored, planner: Planner) -> None:
        self._context, self._ues = context, context.ues
        self._plan = Plan(context, stored)
        self._permits = Permits(context, stored.get("meta", {}))
        self._slots = Slots(context, self._plan, Expectations(context, stored.get("habits", {})), planner)
        self.view = PlanView(context, self._plan, self._permits, self._slots)
        context.plan = self
        self.handlers = {
            messages.AnchorChanged: self._anchor_changed,
            messages.OutageEnded: lambda _: self._watch_traffic(),
            messages.RulesCounted: lambda message: self._slots.counted(message.octets),
        }

    def resume(self) -> None:
        self._slots.want_anchors()

    def rewire(self) -> None:
        self._plan.rewire()
        self._permits.refresh()
        self._slots.rewire()

    def check_reload(self, inventory: Inventory) -> None:
        wiring = self._context.wiring
        self._permits.check_removal(wiring.site_named.keys() - {"core", *(upf.site for upf in inventory.upfs)})
        for name in leaving_sites(wiring.inventory, inventory):
            self._plan.check_drain(wiring.site_named[name])
            if self._plan.paused and wiring.site_named[name] in self._context.anchors.running():
                raise Conflict(f"the site {name} must be drained first, but relocations are paused: resume them")

    def decide(self) -> None:
        self._slots.react()

    def send(self) -> None:
        self._slots.tick()

    def next_due(self) -> float:
        return self._slots.next_due()

    def status(self) -> Json:
        return self.view.status()

    # Slots.

    def begin_slot(self) -> PlanJob | None:
        return self._slots.begin()

    def finish_slot(self, job: PlanJob) -> None:
        self._slots.finish(job)
        self._context.post(messages.SlotPlanned())
        if not self._plan.paused:
            self._context.post(messages.PlanApplied())

    def preview(self, planner: Planner | None, drain: Collection[int], free: Collection[int]) -> Preview | None:
        self._check_drains(drain, self._plan.drained.difference(free))
        return self._slots.preview(planner, drain, free)

    # The operator, and the position feed.

    def use(self, planner: Planner) -> None:
        self._slots.use(planner)

    def pin(self, ue: str, site: int | None) -> None:
        row, sessions = self._ues.row.get(ue), self._context.sessions
        if row is not None and site is not None and not sessions.may_serve(row, site):
            raise Conflict(f"site: a policy, or the DNNs that it lists, keep every session of {ue} away from it")
        self._plan.set_pin(ue, site)
        self._slots.want_anchors()
        if row is not None:
            sessions.wake_ue(row)

    def drain(self, site: int, drained: bool) -> None:
        self._check_drains([site] * drained, self._plan.drained)
        self._plan.set_drained(site, drained)
        if not drained:
            self._context.post(messages.SiteFreed(site))

    def _check_drains(self, sites: Collection[int], already: AbstractSet[int]) -> None:
        for site in sites:
            self._plan.check_drain(site)
        if sites:
            self._permits.check_drain({*sites, *already})

    def set_policies(self, policies: Sequence[Policy]) -> None:
        self._permits.replace(policies, self._plan.drained)
        self._context.sessions.renew_permits()

    def pause(self, paused: bool) -> None:
        self._plan.set_paused(paused)
        if paused:
            expecting = self._ues.rows(self._ues.expected != NOWHERE)
            self._plan.set_expected(expecting[:0], expecting[:0])
            self._context.sessions.review(expecting)

    def add_positions(self, names: Sequence[str], times: np.ndarray, xy: np.ndarray) -> int:
        rows = np.fromiter(map(self._ues.row.get, names, repeat(-1)), np.intp, len(names))
        known = rows >= 0
        self._ues.add_positions(rows[known], times[known], xy[known], self._context.clock.now)
        return int(known.sum())

    # Messages.

    def _anchor_changed(self, message: messages.AnchorChanged) -> None:
        """The UEs that were bound for a lost anchor stay where they are, or fall back to the core."""
        site, ues = message.site, self._ues
        if not (message.lost_copies or message.lost_path):
            if site in self._context.anchors.ready:
                self._slots.anchor_ready()
                if site == CORE and self._context.anchors.seids_at(CORE):  # Its reports of downlink data may be lost.
                    self._watch_traffic()
        elif site != CORE:
            rows = ues.rows(ues.target == site)
            self._plan.give_up_target(rows, np.where(ues.anchor[rows] == site, CORE, ues.anchor[rows]))
            self._context.sessions.review(rows)

    def _watch_traffic(self) -> None:
        if self._context.smfs.names():
            self._slots.watch_traffic()

    # Its port.

    @property
    def slot(self) -> int:
        return self._plan.slot

    @property
    def metering(self) -> bool:
        return self._plan.metering

    @property
    def drained(self) -> AbstractSet[int]:
        return self._plan.drained

    @property
    def deployed(self) -> frozenset[int]:
        return self._plan.deployed

    @property
    def paused(self) -> bool:
        return self._plan.paused

    def permitted(self, ue: str, network: DataNetwork) -> frozenset[int] | None:
        return self._permits.of(ue, network)

    def policy_for(self, ue: str, network: DataNetwork) -> int | None:
        return self._permits.policy_for(ue, network)

    def claim(self, sites: Iterable[int]) -> None:
        self._plan.set_claimed(sites)
        self._slots.want_anchors()

    def is_watching(self) -> bool:
        return self._slots.is_watching

    def rule_pace(self) -> RulePace:
        return self._slots.rule_pace()

    def give_up_target(self, row: int, anchor: int) -> None:
        self._plan.give_up_target(row, anchor)

    def restore_row(self, row: int, predicted: int, target: int, pin: int) -> None:
        self._plan.restore_row(row, predicted, target, pin)
