"""What is wanted now: the open sites, the operator's pins and drains, and each UE's target and predicted cell."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from anchor_core.control.owner import Context, Stored
from anchor_core.control.ues import LEFT_OUT, NO_CELL, UNPINNED, Why
from anchor_core.errors import Conflict
from anchor_core.foresight import NOWHERE
from anchor_core.network.wiring import CORE


class Plan:
    def __init__(self, context: Context, stored: Stored) -> None:
        self._ues, self._outbox, self._name = context.ues, context.outbox, context.wiring.anchor_name
        self._wiring = context.wiring
        sites, meta = context.wiring.site_named, stored.get("meta", {})
        self.slot: int = meta.get("slot", 0)
        self.paused: bool = meta.get("paused", False)
        self.deployed = frozenset(sites[name] for name in meta.get("deployed", ()) if name in sites)
        self.drained_by_order = {sites[name] for name in meta.get("drained", ()) if name in sites}
        self.metering = False  # Whether every session needs rules of its own, for their counters.
        self.claimed: frozenset[int] = frozenset()  # Sites that run for sessions that are permitted on no open one.
        for ue, site in stored.get("pin", {}).items():
            if site in sites:
                self._ues.pins[ue] = sites[site]
            else:
                self._outbox.store("pin", ue, None)
        self._most_pins = context.options.max_sessions

    @property
    def drained(self) -> set[int]:
        return self.drained_by_order | self._wiring.leaving_sites

    def rewire(self) -> None:
        """Forget the sites that are gone. No UE is pinned to one."""
        ues, sites = self._ues, self._wiring.sites
        self.deployed, self.claimed = self.deployed.intersection(sites), self.claimed.intersection(sites)
        for site in self.drained_by_order.difference(sites):
            self.set_drained(site, False)
        ues.target[~np.isin(ues.target, list(sites))] = CORE
        ues.predicted[~np.isin(ues.predicted, list(self._wiring.cell_switch))] = NO_CELL

    def restore_row(self, row: int, predicted: int, target: int, pin: int) -> None:
        """Formats 1 and 2 kept the `pin` with each of the UE's sessions."""
        self._ues.predicted[row], self._ues.target[row] = predicted, target
        if pin != UNPINNED:
            self._store_pin(self._ues.name[row], pin)

    # The operator.

    def set_pin(self, ue: str, site: int | None) -> None:
        if site in self.drained:
            raise Conflict("site: it is drained; end the drain first")
        if site is not None and ue not in self._ues.pins and len(self._ues.pins) >= self._most_pins:
            raise Conflict(f"ue: there would be more pins than max_sessions = {self._most_pins:,}")
        self._store_pin(ue, site)

    def _store_pin(self, ue: str, site: int | None) -> None:
        ues = self._ues
        ues.pins.pop(ue, None)
        if site is not None:
            ues.pins[ue] = site
        self._outbox.store("pin", ue, None if site is None else self._name(site))
        if (row := ues.row.get(ue)) is not None:
            ues.pin[row] = UNPINNED if site is None else site
            if site is not None:
                ues.chosen[row], ues.expected[row] = LEFT_OUT, NOWHERE

    def pinned_sites(self) -> set[int]:
        return set(self._ues.pins.values()) - {CORE}

    def check_drain(self, site: int) -> None:
        if pinned := [ue for ue, at in self._ues.pins.items() if at == site]:
            who = f"{pinned[0]} is" if len(pinned) == 1 else f"{pinned[0]} and {len(pinned) - 1} more are"
            raise Conflict(f"site: {who} pinned to {self._name(site)}; unpin first")

    def set_drained(self, site: int, drained: bool) -> None:
        (self.drained_by_order.add if drained else self.drained_by_order.discard)(site)
        self._outbox.store("meta", "drained", sorted(map(self._name, self.drained_by_order)))

    def set_paused(self, paused: bool) -> None:
        self.paused = paused
        self._outbox.store("meta", "paused", paused)

    # Each slot.

    def count_slots(self, passed: int) -> None:
        self.slot += passed
        self._outbox.store("meta", "slot", self.slot)

    def set_predicted(self, rows: np.ndarray, cells: np.ndarray) -> None:
        self._ues.predicted[rows] = cells

    def set_targets(self, rows: np.ndarray, targets: np.ndarray, sites: Iterable[int]) -> None:
        self._ues.target[rows], self.deployed = targets, frozenset(sites)
        self._ues.chosen[:] = self._ues.refused[:] = LEFT_OUT
        self._ues.why[:] = Why.PLAN
        self._ues.chosen[rows] = targets
        self._outbox.store("meta", "deployed", [self._name(site) for site in sorted(self.deployed)])

    def set_expected(self, rows: np.ndarray, sites: np.ndarray) -> None:
        """Sets the expected sites of these rows, and clears those of all others."""
        self._ues.expected[:] = NOWHERE
        self._ues.expected[rows] = sites

    def apply_pins(self) -> set[int]:
        """Pins beat the plan. Returns the edge sites that they need."""
        pinned = self._ues.pin != UNPINNED
        self._ues.target[pinned], self._ues.why[pinned] = self._ues.pin[pinned], Why.PIN
        return self.pinned_sites()

    def give_up_target(self, row: int | np.ndarray, anchor: int | np.ndarray) -> None:
        """The target cannot be had, so the UE stays on `anchor` until the next plan."""
        self._ues.refused[row], self._ues.target[row] = self._ues.target[row], anchor

    def set_metering(self, metering: bool) -> None:
        self.metering = metering

    # Between plans.

    def set_claimed(self, sites: Iterable[int]) -> None:
        self.claimed = frozenset(sites)

    def retarget(self, rows: np.ndarray, targets: np.ndarray, why: Why | np.ndarray) -> None:
        """What was expected of a UE that moves was reckoned from its old anchor."""
        self._ues.expected[rows[self._ues.target[rows] != targets]] = NOWHERE
        self._ues.target[rows], self._ues.why[rows] = targets, why
