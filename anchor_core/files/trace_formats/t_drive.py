"""Microsoft's T-Drive, of Beijing's taxis: `id,date time,longitude,latitude`."""

from __future__ import annotations

from collections.abc import Sequence

from anchor_core.files.columns import Columns
from anchor_core.files.trace_formats.dialect import DATE, Dialect, dated
from anchor_core.text.fields import is_number


def _columns(fields: Sequence[str]) -> Columns | None:
    """The position is x and y, which their values will show to be degrees: others write metres in this shape."""
    if len(fields) < 4 or dated(fields[0]):
        return None
    if dated(fields[1]) and all(map(is_number, fields[2:4])):
        return {"id": 0, "time": 1, "x": 2, "y": 3}
    if len(fields) > 4 and DATE.fullmatch(fields[1]) and ":" in fields[2] and all(map(is_number, fields[3:5])):
        return {"id": 0, "date": 1, "time": 2, "x": 3, "y": 4}
    return None


DIALECT = Dialect("T-Drive", _columns, units="degrees")
