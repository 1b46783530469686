"""CRAWDAD's taxis of Rome: `id;date time;POINT(latitude longitude)`. In standard WKT, longitude comes first."""

from __future__ import annotations

import re
from collections.abc import Sequence

from anchor_core.files.columns import Columns
from anchor_core.files.trace_formats.dialect import Dialect, rough
from anchor_core.files.values import POINT

_POINT = re.compile(POINT)


def order_of(text: str) -> str | None:
    """The role that a point must have, if its numbers settle that. In WKT's order, Rome would be in Ethiopia."""
    first, second = map(rough, found.groups()) if (found := _POINT.fullmatch(text)) else (0, 0)
    if abs(second) > 90 or (41 < first < 43 and 11.5 < second < 13.5):
        return "latlon"
    return "lonlat" if abs(first) > 90 else None


def _columns(fields: Sequence[str]) -> Columns | None:
    return {"id": 0, "time": 1, "lonlat": 2} if len(fields) >= 3 and _POINT.fullmatch(fields[2]) else None


DIALECT = Dialect("Rome's taxis", _columns)
