"""kolntrace: `time id x y speed`. The paper's authors add the serving station, and then their predictions."""

from __future__ import annotations

import re
from collections.abc import Sequence

from anchor_core.files.columns import Columns
from anchor_core.files.trace_formats.dialect import Dialect, rough
from anchor_core.text.fields import is_number

_TIME = re.compile(r"[-+]?\d[-+\d.,:/eETZ]*( [-+\d.:Z]*:[-+\d.:Z]*)?")


def _columns(fields: Sequence[str]) -> Columns | None:
    is_row = len(fields) >= 4 and all(map(is_number, fields[2:4])) and _TIME.fullmatch(fields[0])
    return {"time": 0, "id": 1, "x": 2, "y": 3} if is_row else None


def starts_with_bounds(rows: Sequence[Sequence[str]]) -> bool:
    """The ONE simulator's files begin with the least and the greatest time, x, y and perhaps z of their rows."""
    first, *others = ([rough(field) for field in row if field] for row in rows)
    if len(first) not in (6, 8) or not others or not all(4 <= len(row) < len(first) for row in others):
        return False
    return all(first[2 * i] <= row[at] <= first[2 * i + 1] for row in others for i, at in enumerate((0, 2, 3)))


DIALECT = Dialect("koln.tr rows", _columns)
