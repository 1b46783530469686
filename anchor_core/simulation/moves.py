"""When moves take effect: anchors take time to start, applications to follow, and foresight wins some of it back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from anchor_core.foresight import NOWHERE, cell_chances, expected_sites, within_capacities
from anchor_core.mobility.habits import Habits
from anchor_core.mobility.visits import Visits
from anchor_core.placement.reaction import OpenSites
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import CORE
from anchor_core.simulation.rounds import Round
from anchor_core.topology import Topology


class Timing(NamedTuple):
    start_seconds: float = 0.0  # For an anchor to start.
    move_seconds: float = 0.0  # For an application to take a UE's state to another site.


class Moves:
    """Each array is (m,), for the UEs of the last round. A UE stays on its `anchor` until it can be on its target."""

    def __init__(self, topology: Topology, settings: PlanSettings, timing: Timing, first: Round, reacts: bool) -> None:
        self._topology, self._settings, self._timing, self._reacts = topology, settings, timing, reacts
        self._draws = np.random.default_rng([settings.seed, 1])
        self._ready_at = np.zeros(len(topology.ids) + 1)  # By site. CORE indexes the last.
        self._ready_at[CORE] = -np.inf
        self._visits = Visits.none().after(first.before, first.cells, settings.slot_seconds)
        self._habits = Habits.of().having_seen(self._visits, settings.slot_seconds)
        self.anchor = self._target = self.expected = np.full(len(first.cells), CORE)
        self._arrives_at = self._expected_since = np.zeros(len(first.cells))

    def play(
        self, each: Round, started: list[int], sites: OpenSites, planned: np.ndarray, target: np.ndarray
    ) -> dict[str, Any]:
        """The plan has given the round's UEs `planned`, and reacting has made that `target`. Returns the counts."""

        def carried(values: np.ndarray, blank: float) -> np.ndarray:
            return np.append(values, blank)[each.before]

        length, old = self._settings.slot_seconds, carried(self._target, CORE)
        held, since = carried(self.expected, NOWHERE), carried(self._expected_since, 0.0)
        self._ready_at[started] = each.start + self._timing.start_seconds
        # A trace does not say when in its slot a UE handed over.
        decided_at = each.start + length * self._draws.random(len(target)) * (target != planned)
        moves, foreseen = target != old, (target == held) & (held != NOWHERE)
        followed_at = np.where(foreseen, since, decided_at) + self._timing.move_seconds * (each.before >= 0)
        arrives_at = np.maximum.reduce([decided_at, self._ready_at[target], followed_at])
        self._arrives_at = np.where(moves, arrives_at, carried(self._arrives_at, 0.0))
        self.anchor = np.where(self._arrives_at <= each.start + length, target, carried(self.anchor, CORE))
        self._target, self.expected = target, self._expect(each, sites, target, held)
        self._expected_since = np.where(self.expected == held, since, each.start + length)
        relocated = moves & (old != CORE) & (target != CORE)
        return {
            "relocated": int(relocated.sum()),
            "foreseen": int((relocated & foreseen).sum()),
            "expecting": int((self.expected != NOWHERE).sum()),
            "expected_in_vain": int(((held != NOWHERE) & ~foreseen & (self.expected != held)).sum()),
            "lead_seconds": _mean((decided_at - since)[relocated & foreseen]),
            "wait_seconds": _mean((arrives_at - decided_at)[relocated]),
        }

    def _expect(self, each: Round, sites: OpenSites, target: np.ndarray, held: np.ndarray) -> np.ndarray:
        if not self._reacts:
            return np.full(len(target), NOWHERE)
        network = self._topology, self._settings
        self._visits = self._visits.after(each.before, each.cells, self._settings.slot_seconds)
        self._habits = self._habits.having_seen(self._visits, self._settings.slot_seconds)
        chances = cell_chances(self._habits, self._visits, each.ahead)
        return within_capacities(*network, target, expected_sites(*network, sites, chances, target, held))


def expectation_scores(records: list[dict[str, Any]]) -> dict[str, Any]:
    """Scores the second half of a run, when there has been time to learn. A share of nothing is None."""
    later = records[len(records) // 2 :]
    relocated, foreseen, in_vain, expecting, ues = (
        sum(record[key] for record in later)
        for key in ("relocated", "foreseen", "expected_in_vain", "expecting", "ues")
    )
    lead = sum(record["lead_seconds"] * record["foreseen"] for record in later if record["foreseen"])
    return {
        "relocations": relocated,
        "prepared": foreseen / relocated if relocated else None,
        "ues_at_a_time": expecting / ues if ues else None,
        "in_vain": in_vain / (in_vain + foreseen) if in_vain + foreseen else None,
        "lead_seconds": lead / foreseen if foreseen else None,
    }


def _mean(values: np.ndarray) -> float | None:
    return float(values.mean()) if len(values) else None
