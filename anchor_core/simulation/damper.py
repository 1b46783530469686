"""Holds back the UEs that keep going to and fro, as the controller does. Times are in slots."""

from __future__ import annotations

import numpy as np

from anchor_core.placement.damping import after_moves, may_wait_at, waits_long
from anchor_core.placement.objective import stations
from anchor_core.placement.resources import limits_anything
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import CORE, Decision
from anchor_core.topology import Topology


class Damper:
    """Each array has a value for each UE of the last round, and one more for newcomers."""

    def __init__(self, topology: Topology, settings: PlanSettings, ues: int) -> None:
        self._topology, self._settings = topology, settings
        self._left, self._until, self._returns = (np.full(ues + 1, blank) for blank in (CORE, -np.inf, 0))

    def follow(self, before: np.ndarray) -> None:
        """A round begins. `before` is as `Round` has it."""
        places = np.append(before, -1)
        self._left, self._until, self._returns = self._left[places], self._until[places], self._returns[places]

    def damp(self, slot: int, decision: Decision, was: np.ndarray, to: np.ndarray) -> tuple[float, int]:
        """Undo, in `to`, the moves that must wait. Returns the overhead and the relocations that this spares."""
        topology, settings, moves = self._topology, self._settings, np.flatnonzero(to != was)
        left, until, returns = self._left[moves], self._until[moves], self._returns[moves]
        # The shortest wait is not simulated, since a trace does not say when in its slot a UE handed over.
        is_held = (to[moves] == left) & (slot < until) & waits_long(returns)
        if is_held.any():  # Under limits, the place that a UE would keep may have been given away.
            places = may_wait_at(topology, settings, decision.site_indices.tolist(), decision.rule)
            is_held &= np.isin(was[moves], places) & (not limits_anything(topology, settings))
        held, goes = moves[is_held], ~is_held & (was[moves] != CORE)
        past = (to[moves] == left)[goes], until[goes], returns[goes]
        self._until[moves[goes]], self._returns[moves[goes]] = after_moves(settings, slot, 1, *past)
        self._left[moves[goes]] = was[moves[goes]]
        origin, destination, to[held] = was[held], to[held], was[held]
        counted = origin != CORE
        overhead = topology.latency[origin[counted], stations(topology, destination[counted])].sum()
        return float(overhead), int((destination[counted] != CORE).sum())
