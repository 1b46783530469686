"""What is wanted now: the open sites, the operator's pins and drains, and each UE's target and predicted cell."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from anchor_core.control.clock import Clock
from anchor_core.control.columns import NO_CELL, UNPINNED, Columns, Why
from anchor_core.control.commit import Outbox
from anchor_core.errors import Conflict
from anchor_core.mobility.tracks import Tracks
from anchor_core.network.wiring import CORE, Wiring

LEFT_OUT = -4  # In place of an anchor: the last plan did not place this UE.


class Plan(Columns):
    BLANK: ClassVar = {
        "predicted": NO_CELL,
        "target": CORE,
        "chosen": LEFT_OUT,
        "why": Why.PLAN.value,
        "left": LEFT_OUT,
        "left_until": 0.0,
        "refused": LEFT_OUT,
        "pin": UNPINNED,
        "heard_at": np.nan,
        "load": np.nan,
    }
    predicted: np.ndarray
    target: np.ndarray  # The anchor that the UE should be on.
    chosen: np.ndarray  # The last plan's choice, even if the target has been given up since. It only explains.
    why: np.ndarray
    left: np.ndarray  # The anchor that it last left, and until when a move back there is damped.
    left_until: np.ndarray
    refused: np.ndarray  # A target that it had to give up since the last plan.
    pin: np.ndarray
    heard_at: np.ndarray  # When its position last came. NaN for a UE that has no position feed.
    load: np.ndarray  # In Mbit/s, or NaN where it is not measured.

    def __init__(self, clock: Clock, outbox: Outbox, wiring: Wiring, meta: Mapping[str, Any]) -> None:
        super().__init__()
        self._clock, self._outbox, self._name = clock, outbox, wiring.anchor_name
        sites = wiring.site_named
        self.slot: int = meta.get("slot", 0)
        self.paused: bool = meta.get("paused", False)
        self.deployed = frozenset(sites[name] for name in meta.get("deployed", ()) if name in sites)
        self.drained = {sites[name] for name in meta.get("drained", ()) if name in sites}
        self.metering = False  # Whether every session needs rules of its own, for their counters.
        self.in_new_cells: set[int] = set()  # Rows that have yet to react.
        self.tracks = Tracks()

    def clear_row(self, row: int) -> None:
        super().clear_row(row)
        self.tracks.forget(np.array([row]))

    def restore_row(self, row: int, predicted: int, target: int, pin: int, has_feed: bool) -> None:
        self.predicted[row], self.target[row], self.pin[row] = predicted, target, pin
        self.heard_at[row] = self._clock.now if has_feed else np.nan

    # The operator.

    def set_pin(self, row: int, site: int | None) -> None:
        if site in self.drained:
            raise Conflict("site: it is drained; end the drain first")
        self.pin[row] = UNPINNED if site is None else site
        if site is not None:
            self.chosen[row] = LEFT_OUT

    def pinned_sites(self) -> set[int]:
        return set(np.unique(self.pin[self.pin > CORE]).tolist())

    def check_drain(self, site: int) -> None:
        if (self.pin == site).any():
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
        self.predicted[rows] = cells

    def set_targets(self, rows: np.ndarray, targets: np.ndarray, sites: Iterable[int]) -> None:
        self.target[rows], self.deployed = targets, frozenset(sites)
        self.chosen[:] = self.refused[:] = LEFT_OUT
        self.why[:] = Why.PLAN
        self.chosen[rows] = targets
        self._outbox.store("meta", "deployed", [self._name(site) for site in sorted(self.deployed)])

    def apply_pins(self) -> set[int]:
        """Pins beat the plan. Returns the edge sites that they need."""
        pinned = self.pin != UNPINNED
        self.target[pinned], self.why[pinned] = self.pin[pinned], Why.PIN
        return self.pinned_sites()

    def give_up_target(self, row: int | np.ndarray, anchor: int | np.ndarray) -> None:
        """The target cannot be had, so the UE stays on `anchor` until the next plan."""
        self.refused[row], self.target[row] = self.target[row], anchor

    def set_metering(self, metering: bool) -> None:
        self.metering = metering
        self.load[:] = np.nan

    def set_loads(self, mbps: np.ndarray) -> None:
        self.load[:] = mbps

    # Between plans.

    def note_new_cell(self, row: int) -> None:
        self.in_new_cells.add(row)

    def take_new_cells(self) -> set[int]:
        rows, self.in_new_cells = self.in_new_cells, set()
        return rows

    def retarget(self, rows: np.ndarray, targets: np.ndarray, why: Why | np.ndarray) -> None:
        self.target[rows], self.why[rows] = targets, why

    def note_leaving(self, rows: np.ndarray, anchors: np.ndarray, until: float) -> None:
        self.left[rows], self.left_until[rows] = anchors, until

    # Positions.

    def add_positions(self, rows: np.ndarray, times: np.ndarray, xy: np.ndarray) -> None:
        """`times` (m,) is in the feed's seconds, and `xy` (m, 2) in metres."""
        self.tracks.add(rows, times, xy)
        self.heard_at[rows] = self._clock.now

    def note_sign_of_life(self, row: int) -> None:
        if not math.isnan(self.heard_at.item(row)):
            self.heard_at[row] = self._clock.now

    def forget_feed(self, row: int) -> None:
        self.heard_at[row] = np.nan
