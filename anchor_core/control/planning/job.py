"""One slot's plan: a snapshot of the UEs, which is worked on while the controller goes on."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from anchor_core.control.planning.plan import Plan
from anchor_core.control.ports import SwitchesPort
from anchor_core.control.ues import NO_CELL, UNPINNED, Ues
from anchor_core.foresight import cell_chances, expected_sites
from anchor_core.mobility.habits import Habits
from anchor_core.mobility.lstm import Model
from anchor_core.mobility.tracks import Tracks
from anchor_core.mobility.visits import Visits
from anchor_core.network.routes import Routes
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.placement.reaction import OpenSites
from anchor_core.step import Fleet, Forecast, Planner, Step
from anchor_core.topology import Topology

_DETOUR_TOLL = 1 + 1e-6  # A link that stands for a detour loses ties against the detour's own links.


class Pinned(NamedTuple):
    """Pinned and fixed UEs are not planned, but they are predicted, so that a handover finds its rule waiting."""

    rows: np.ndarray
    serials: np.ndarray
    fleet: Fleet


class Outlook(NamedTuple):
    """What foresight starts a slot from, or ends it with."""

    visits: Visits
    habits: Habits
    expected: np.ndarray


@dataclass(eq=False)
class PlanJob:
    planner: Planner
    topology: Topology
    links: list[tuple[int, int, float]] | None  # Given while links are down, and latencies differ from the topology's.
    fleet: Fleet
    tracks: Tracks  # Not a snapshot: copying all of them would stall the event loop.
    rows: np.ndarray
    serials: np.ndarray
    deployed: list[int]
    barred: list[int]
    pinned: Pinned
    outlook: Outlook | None = None  # A preview has none.
    ahead: np.ndarray | None = None  # As `Forecast` has it.
    step: Step | None = None
    errors: dict[str, Exception] = dataclasses.field(default_factory=dict)
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)

    def run(self, clock: Callable[[], float]) -> None:
        self.predict(clock, partial(self.planner.forecast, self.topology))
        self.plan(clock)

    def predict(self, clock: Callable[[], float], ask: Callable[[Fleet], Forecast], most: int = sys.maxsize) -> None:
        """Call it from the controller's thread. `ask` predicts `most` UEs at a time, and may let events in.

        With the LSTM it may do so only when it has finished, as the histories are then not copied.
        Never raises: without a prediction UEs are planned where they are.
        """
        began, fleet = clock(), dataclasses.replace(self.fleet, visits=self.outlook.visits if self.outlook else None)
        cells, self.ahead = self._forecast(fleet, self.rows, ask, most)
        self.fleet = dataclasses.replace(self.fleet, predicted=cells)
        cells = self._forecast(self.pinned.fleet, self.pinned.rows, ask, most).cells
        self.pinned = self.pinned._replace(fleet=dataclasses.replace(self.pinned.fleet, predicted=cells))
        self.seconds["predict"] = clock() - began

    def _forecast(self, fleet: Fleet, rows: np.ndarray, ask: Callable[[Fleet], Forecast], most: int) -> Forecast:
        cells, ahead = fleet.cell.copy(), np.full((len(rows), 3), -1)
        try:
            for start in range(0, len(cells), most):
                piece = slice(start, start + most)
                history = self.tracks.take(rows[piece], lend=isinstance(self.planner.predictor, Model))
                visits = fleet.visits and fleet.visits.of(piece)
                cells[piece], paths = ask(Fleet(fleet.cell[piece], fleet.anchor[piece], history, visits=visits))
                ahead[piece] = -1 if paths is None else paths
        except Exception as error:
            self.errors["predictor"] = error
            return Forecast(fleet.cell)
        return Forecast(cells, ahead)

    def plan(self, clock: Callable[[], float]) -> None:
        """Another thread may run it. Never raises: without a plan UEs stay as they are."""
        began = clock()
        try:
            if self.links is not None:
                self.topology = self.topology.with_links(self.links)
            if len(self.rows) or not self.deployed or not set(self.deployed).isdisjoint(self.barred):
                self.step = self.planner.step(self.topology, self.fleet, self.deployed, self.barred)
            if self.step and self.outlook and self.planner.settings.react:
                self.outlook = self._foresee(self.step, *self.outlook)
        except Exception as error:
            self.errors["planner"] = error
        self.seconds["plan"] = clock() - began

    def _foresee(self, step: Step, visits: Visits, habits: Habits, held: np.ndarray) -> Outlook:
        settings = self.planner.settings
        habits, sites = habits.having_seen(visits, settings.slot_seconds), OpenSites(step.sites, step.decision.rule)
        chances = cell_chances(habits, visits, self.ahead)
        return Outlook(visits, habits, expected_sites(self.topology, settings, sites, chances, step.assigned, held))


def snapshot(
    planner: Planner,
    topology: Topology,
    wiring: Wiring,
    plan: Plan,
    ues: Ues,
    fabric: SwitchesPort,
    unusable: Iterable[int],
) -> PlanJob:
    """Plan for the UEs that are connected, free to move, and in the part of the network that most cells are in."""
    parts = fabric.steady_parts
    cell_parts = [parts[switch] for switch in wiring.cell_switch.values()]
    main = max(set(cell_parts), key=cell_parts.count)
    cells = [cell for cell, switch in wiring.cell_switch.items() if parts[switch] == main]
    rows = ues.rows(np.isin(ues.cell, cells) & ues.are_planned())
    usable = {site for site, upf in wiring.sites.items() if parts[upf.n3.switch] == main} - set(unusable)
    # A UE on its way to its target counts as there. Otherwise a slow start would have it planned afresh each slot.
    anchor = np.where(np.isin(ues.target[rows], list(plan.deployed)), ues.target[rows], ues.anchor[rows])
    expected = np.maximum(ues.predicted[rows], -1)  # The planner's mark for "none".
    pinned = ues.rows(((ues.pin != UNPINNED) | ues.fixed & (ues.anchor != CORE)) & (ues.cell != NO_CELL) & ~ues.idle)
    return PlanJob(
        planner,
        topology,
        _links_now(topology, wiring, fabric.routes) if fabric.down else None,
        Fleet(ues.cell[rows], anchor, None, expected, ues.load[rows] if plan.metering else None),
        ues.tracks,
        rows,
        ues.serial[rows],
        sorted(plan.deployed),
        [site for site in range(len(topology.ids)) if site not in usable],
        Pinned(pinned, ues.serial[pinned], Fleet(ues.cell[pinned], ues.anchor[pinned])),
    )


def _links_now(topology: Topology, wiring: Wiring, routes: Routes) -> list[tuple[int, int, float]]:
    """The topology's links, each stretched by as much as the path between its stations' switches has grown."""
    switch_of = {i: wiring.index[name] for i, name in enumerate(topology.ids) if name in wiring.index}
    switch_of.setdefault(topology.core_index, wiring.sites[CORE].n3.switch)
    switch_of.update({site: upf.n3.switch for site, upf in wiring.sites.items() if site != CORE})
    switch_of.update(wiring.cell_switch)
    links = []
    for a, b, latency in topology.links:
        if a in switch_of and b in switch_of:
            ends = switch_of[a], switch_of[b]
            if routes.intact_distance[ends] * _DETOUR_TOLL < routes.distance[ends] < np.inf:
                latency *= routes.distance[ends] / routes.intact_distance[ends] * _DETOUR_TOLL
        links.append((a, b, float(latency)))
    return links
