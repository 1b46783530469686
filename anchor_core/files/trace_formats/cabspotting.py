"""CRAWDAD's cabspotting, of San Francisco: a file `new_ID.txt` for each taxi, of `latitude longitude occupied time`."""

from __future__ import annotations

from collections.abc import Sequence

from anchor_core.files.columns import Columns
from anchor_core.files.trace_formats.batch import stem
from anchor_core.files.trace_formats.dialect import Dialect, rough


def _columns(fields: Sequence[str]) -> Columns | None:
    if len(fields) < 4 or any(fields[4:]):
        return None
    lat, lon, occupied, time = map(rough, fields[:4])
    is_row = abs(lat) <= 90 and abs(lon) <= 180 and occupied in (0, 1) and time > 1e8
    return {"lat": 0, "lon": 1, "time": 3} if is_row else None


DIALECT = Dialect("cabspotting", _columns, lambda path: stem(path).removeprefix("new_"))
