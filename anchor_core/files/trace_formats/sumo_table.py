"""SUMO's floating car data as CSV or Parquet, which has rows that are no vehicle's. Its XML gives the same vehicles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from anchor_core.text.fields import find_columns

_NAMES = {
    "lane": ("vehiclelane", "personlane", "lane"),
    "edge": ("vehicleedge", "personedge", "edge"),
    "type": ("vehicletype", "persontype", "type"),
}


class Vehicles(NamedTuple):
    """The columns that tell a vehicle's row from a person's, or from the bare row of an empty step."""

    id: int
    lane: int | None  # None where vehicles have no lanes either, as in a mesoscopic run
    edge: int | None
    type: int | None

    @classmethod
    def of(cls, titles: Sequence[str], id_column: int | None, first_rows: Iterable[Sequence[str]]) -> Vehicles | None:
        """None if the table is not SUMO's."""
        found = find_columns(titles, {**_NAMES, "time": ("timesteptime",), "slope": ("slope",)})
        if id_column is None or not ("time" in found or found.keys() >= {"slope", "lane"}):
            return None
        lane = found.get("lane")
        laned = lane is not None and any(row[lane] for row in first_rows)
        return cls(id_column, lane if laned else None, found.get("edge"), found.get("type"))

    def rows_in(self, piece: dict[int, Any]) -> np.ndarray:
        def holds(column: int | None, value: str) -> Any:
            if column is None:
                return np.bool_(not value)
            return pc.equal(piece[column].cast("string").fill_null(""), value).to_numpy(zero_copy_only=False)

        walks = (self.lane is not None) & holds(self.lane, "") & ~holds(self.edge, "")
        return ~(holds(self.id, "") | walks | holds(self.type, "DEFAULT_PEDTYPE"))
