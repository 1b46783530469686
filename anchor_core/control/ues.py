"""The one table of UEs, as NumPy columns, which planning and the sessions share. A UE keeps its row until it leaves."""

from __future__ import annotations

import bisect
import math
from collections import Counter
from enum import IntEnum

import numpy as np

from anchor_core.foresight import NOWHERE
from anchor_core.mobility.tracks import Tracks
from anchor_core.network.wiring import CORE

# A column of cells holds stations or NO_CELL. A column of anchors holds stations, CORE, UNPINNED or LEFT_OUT.
NO_CELL, UNPINNED, LEFT_OUT = -2, -3, -4
_MOST_INSERTED = 1000
_ALL = slice(None)


class Why(IntEnum):
    """What last decided a UE's target."""

    PLAN = 0
    REACTION = 1  # The UE has attached, woken or handed over.
    DAMPED = 2  # It would go back to the anchor that it has just left, and stays for now.
    RETURN = 3  # That wait is over.
    PIN = 4


_FREE_ROW = {
    "serial": 0,
    "cell": NO_CELL,
    "previous": NO_CELL,
    "handed_over_at": 0.0,
    "anchor": CORE,
    "idle": False,
    "fixed": False,
    "heard_at": np.nan,
    "predicted": NO_CELL,
    "target": CORE,
    "expected": NOWHERE,
    "chosen": LEFT_OUT,
    "why": Why.PLAN.value,
    "left": LEFT_OUT,
    "left_until": 0.0,
    "returns": 0,
    "refused": LEFT_OUT,
    "pin": UNPINNED,
    "load": np.nan,
    "diverted_to": LEFT_OUT,
}


class Ues:
    # Where the UE is. The methods below write these.
    serial: np.ndarray  # Unlike its row, a UE's serial number is never used again. 0 marks a free row.
    cell: np.ndarray
    previous: np.ndarray  # The cell before the last handover, for as long as that keeps its rule.
    handed_over_at: np.ndarray
    anchor: np.ndarray  # Where the switches have confirmed that they send it.
    idle: np.ndarray
    fixed: np.ndarray  # Each of its active sessions is permitted one anchor only, so it is no demand for a plan.
    heard_at: np.ndarray  # When its position last came. NaN for a UE that has no position feed.
    # What is wanted for the UE. `planning/plan.py` writes these.
    predicted: np.ndarray
    target: np.ndarray  # The anchor that the UE should be on.
    expected: np.ndarray  # The site that it is likely to need next, or NOWHERE.
    chosen: np.ndarray  # The last plan's choice, even if the target has been given up since. It only explains.
    why: np.ndarray
    refused: np.ndarray  # A target that it has had to give up since the last plan.
    pin: np.ndarray
    pins: dict[str, int]  # By name, since a pin outlasts the UE's row.
    # `planning/reactions.py` writes these.
    left: np.ndarray  # The anchor that the UE last left.
    left_until: np.ndarray  # Until then, a move back there is damped.
    returns: np.ndarray  # How many times in a row it has gone back.
    # `planning/slots.py` writes this.
    load: np.ndarray  # In Mbit/s, or NaN where it is not measured.
    # `sessions/moving/targets.py` writes this.
    diverted_to: np.ndarray  # Its lead session's target, where that is not the UE's.

    def __init__(self) -> None:
        for column, blank in _FREE_ROW.items():
            setattr(self, column, np.full(0, blank))
        self.row: dict[str, int] = {}  # By name.
        self.name: list[str] = []  # By row.
        self.pins = {}
        self.tracks = Tracks()
        self.on_anchor: Counter[int] = Counter()  # How many UEs each anchor has.
        self.in_new_cells: set[int] = set()  # The rows of the UEs that have yet to react.
        self.last_serial = 0
        self._sorted: list[str] = []
        self._unsorted: list[str] = []
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self.row)

    @property
    def in_order(self) -> list[str]:
        """The sorted names. Many new ones, as at a restart, are sorted in together."""
        if len(self._unsorted) > _MOST_INSERTED:
            self._sorted = sorted(self._sorted + self._unsorted)
        else:
            for name in self._unsorted:
                bisect.insort(self._sorted, name)
        self._unsorted.clear()
        return self._sorted

    def rows(self, chosen: np.ndarray | bool = True) -> np.ndarray:
        """The rows that are in use, and for which `chosen` is true."""
        return np.flatnonzero((self.serial > 0) & chosen)

    def are_planned(self, rows: np.ndarray | slice = _ALL) -> np.ndarray:
        """For each of the rows, whether plans and reactions choose its target."""
        return (self.cell[rows] != NO_CELL) & ~self.idle[rows] & ~self.fixed[rows] & (self.pin[rows] == UNPINNED)

    def bound_for(self) -> np.ndarray:
        """For each row, its lead session's target."""
        return np.where(self.diverted_to == LEFT_OUT, self.target, self.diverted_to)

    def add(self, name: str) -> int:
        if not self._free:
            self._grow()
        row = self.row[name] = self._free.pop()
        self.serial[row] = self.last_serial = self.last_serial + 1
        self.name[row] = name
        self._unsorted.append(name)
        self.on_anchor[CORE] += 1
        if name in self.pins:
            self.pin[row] = self.target[row] = self.pins[name]
            self.why[row] = Why.PIN
        return row

    def remove(self, row: int) -> None:
        name = self.name[row]
        del self.row[name], self.in_order[bisect.bisect_left(self.in_order, name)]
        self.on_anchor[self.anchor.item(row)] -= 1
        for column, blank in _FREE_ROW.items():
            getattr(self, column)[row] = blank
        self.tracks.forget(np.array([row]))
        self._free.append(row)

    def restore(self, row: int, cell: int, previous: int, has_feed: bool, now: float) -> None:
        self.cell[row], self.previous[row], self.handed_over_at[row] = cell, previous, now
        self.heard_at[row] = now if has_feed else np.nan

    def settle(self, row: int, anchor: int, idle: bool, fixed: bool) -> None:
        if self.fixed.item(row) and not fixed:
            self.note_new_cell(row)
        self.on_anchor[self.anchor.item(row)] -= 1
        self.on_anchor[anchor] += 1
        self.anchor[row], self.idle[row], self.fixed[row] = anchor, idle, fixed

    # Cells.

    def hand_over(self, row: int, cell: int, now: float) -> None:
        if cell != (before := self.cell.item(row)):
            self.previous[row], self.cell[row], self.handed_over_at[row] = before, cell, now
        if cell != before or self.idle.item(row):
            self.note_new_cell(row)

    def forget_cells_but(self, cells: list[int]) -> None:
        for column in (self.cell, self.previous):
            column[~np.isin(column, cells)] = NO_CELL

    def note_new_cell(self, row: int) -> None:
        self.in_new_cells.add(row)

    def take_new_cells(self) -> set[int]:
        rows, self.in_new_cells = self.in_new_cells, set()
        return rows

    def forget_previous_cells(self, handed_over_before: float) -> np.ndarray:
        """Returns, for each row, whether it has forgotten one."""
        due = (self.handed_over_at < handed_over_before) & (self.previous != NO_CELL)
        self.previous[due] = NO_CELL
        return due

    # Positions.

    def add_positions(self, rows: np.ndarray, times: np.ndarray, xy: np.ndarray, now: float) -> None:
        """`times` (m,) is in the feed's seconds, and `xy` (m, 2) in metres."""
        self.tracks.add(rows, times, xy)
        self.heard_at[rows] = now

    def note_sign_of_life(self, row: int, now: float) -> None:
        if not math.isnan(self.heard_at.item(row)):
            self.heard_at[row] = now

    def forget_feed(self, row: int) -> None:
        self.heard_at[row] = np.nan

    def _grow(self) -> None:
        size = len(self.name)
        more = max(256, size // 4)
        for column, blank in _FREE_ROW.items():
            setattr(self, column, np.append(getattr(self, column), np.full(more, blank)))
        self.name += [""] * more
        self._free = list(range(size + more - 1, size - 1, -1))
