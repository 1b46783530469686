"""Per-UE values as NumPy columns. A UE has the same row in every owner's table, until it leaves."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

# A column of cells holds station indices or NO_CELL. A column of anchors holds those, CORE (-1) or UNPINNED.
NO_CELL, UNPINNED = -2, -3


class Why(IntEnum):
    """What last decided a UE's target."""

    PLAN = 0
    REACTION = 1  # It has attached, woken or handed over.
    DAMPED = 2  # It would go back to the anchor that it has just left, and stays for now.
    RETURN = 3  # That wait is over.
    PIN = 4


def by_cell(rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`rows` in the order of the column `cells`."""
    return rows[cells[rows].argsort(kind="stable")]


class Columns:
    """`BLANK` names the columns, each with the value of a free row."""

    BLANK: ClassVar[Mapping[str, Any]]

    def __init__(self) -> None:
        for column, blank in self.BLANK.items():
            setattr(self, column, np.full(0, blank))

    def add_rows(self, count: int) -> None:
        for column, blank in self.BLANK.items():
            setattr(self, column, np.append(getattr(self, column), np.full(count, blank)))

    def clear_row(self, row: int) -> None:
        for column, blank in self.BLANK.items():
            getattr(self, column)[row] = blank
