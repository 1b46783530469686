"""Microsoft's GeoLife: six lines of preamble, then `latitude,longitude,0,feet,days,date,time`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from anchor_core.files.columns import Columns
from anchor_core.files.trace_formats.batch import stem
from anchor_core.files.trace_formats.dialect import DATE, Dialect
from anchor_core.text.fields import is_number


def _columns(fields: Sequence[str]) -> Columns | None:
    is_row = len(fields) >= 7 and all(map(is_number, fields[:3])) and DATE.fullmatch(fields[5]) and ":" in fields[6]
    return {"lat": 0, "lon": 1, "date": 5, "time": 6} if is_row else None


def _vehicle(path: str) -> str:
    """The data set keeps each person's trips in USER/Trajectory/."""
    folder = Path(os.path.abspath(path)).parent
    return folder.parent.name if folder.name == "Trajectory" else stem(path)


DIALECT = Dialect("GeoLife", _columns, _vehicle)
