"""What is wanted now: the open sites, the operator's pins and drains, and each UE's target and predicted cell."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from anchor_core.control.owner import Context
from anchor_core.control.ues import LEFT_OUT, UNPINNED, Why
from anchor_core.errors import Conflict
from anchor_core.network.wiring import CORE


class Plan:
    def __init__(self, context: Context, meta: Mapping[str, Any]) -> None:
        self._ues, self._outbox, self._name = context.ues, context.outbox, context.wiring.anchor_name
        sites = context.wiring.site_named
        self.slot: int = meta.get("slot", 0)
        self.paused: bool = meta.get("paused", False)
        self.deployed = frozenset(sites[name] for name in meta.get("deployed", ()) if name in sites)
        self.drained = {sites[name] for name in meta.get("drained", ()) if name in sites}
        self.metering = False  # Whether every session needs rules of its own, for their counters.

    def restore_row(self, row: int, predicted: int, target: int, pin: int) -> None:
        self._ues.predicted[row], self._ues.target[row], self._ues.pin[row] = predicted, target, pin

    # The operator.

    def set_pin(self, row: int, site: int | None) -> None:
        if site in self.drained:
            raise Conflict("site: it is drained; end the drain first")
        self._ues.pin[row] = UNPINNED if site is None else site
        if site is not None:
            self._ues.chosen[row] = LEFT_OUT

    def pinned_sites(self) -> set[int]:
        return set(np.unique(self._ues.pin[self._ues.pin > CORE]).tolist())

    def check_drain(self, site: int) -> None:
        if (self._ues.pin == site).any():
            raise Conflict("site: UEs are pinned to it; unpin them first")

    def set_drained(self, site: int, drained: bool) -> None:
        if drained:
            self.check_drain(site)
        (self.drained.add if drained else self.drained.discard)(site)
        self._outbox.store("meta", "drained", sorted(map(self._name, self.drained)))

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

    def retarget(self, rows: np.ndarray, targets: np.ndarray, why: Why | np.ndarray) -> None:
        self._ues.target[rows], self._ues.why[rows] = targets, why
