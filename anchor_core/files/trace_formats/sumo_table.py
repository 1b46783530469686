"""SUMO's floating car data as CSV or Parquet, which has rows that are no vehicle's. Its XML gives the same vehicles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from anchor_core.files.columns import Columns
from anchor_core.text.fields import find_columns

_NAMES = {name: (f"vehicle{name}", f"person{name}", name) for name in ("lane", "edge", "type")}


def sumo_columns(titles: Sequence[str], columns: Columns, first_rows: Iterable[Sequence[str]]) -> Columns:
    """The columns that tell a vehicle's row from a person's or an empty step's. Other tables than SUMO's have none."""
    found = find_columns(titles, {**_NAMES, "time": ("timesteptime",), "slope": ("slope",)})
    if "id" not in columns or not ("time" in found or found.keys() >= {"slope", "lane"}):
        return {}
    if "lane" in found and not any(row[found["lane"]] for row in first_rows):  # In a mesoscopic run, nobody has one.
        del found["lane"]
    return {"id": columns["id"], **{name: found[name] for name in _NAMES if name in found}}


def vehicles_in(piece: dict[int, Any], columns: Columns) -> np.ndarray:
    def holds(name: str, value: str) -> Any:
        if name not in columns:
            return np.bool_(not value)
        return pc.equal(piece[columns[name]].cast("string").fill_null(""), value).to_numpy(zero_copy_only=False)

    walks = ("lane" in columns) & holds("lane", "") & ~holds("edge", "")
    return ~(holds("id", "") | walks | holds("type", "DEFAULT_PEDTYPE"))
