"""SUMO's floating car data as CSV or Parquet, which has rows that are no vehicle's. Its XML gives the same vehicles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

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
    def of(cls, titles: Sequence[str], id_column: int | None, first_rows: Iterable[Sequence[Any]]) -> Vehicles | None:
        """None if the table is not SUMO's."""
        found = find_columns(titles, {**_NAMES, "time": ("timesteptime",), "slope": ("slope",)})
        if id_column is None or not ("time" in found or found.keys() >= {"slope", "lane"}):
            return None
        lane = found.get("lane")
        laned = lane is not None and any(_field(row, lane) for row in first_rows)
        return cls(id_column, lane if laned else None, found.get("edge"), found.get("type"))

    def has(self, row: Sequence[Any]) -> bool:
        walks = self.lane is not None and not _field(row, self.lane) and _field(row, self.edge)
        return bool(_field(row, self.id)) and not walks and _field(row, self.type) != "DEFAULT_PEDTYPE"


def _field(row: Sequence[Any], column: int | None) -> str:
    return "" if column is None or column >= len(row) or row[column] is None else str(row[column])
