"""kolntrace: `time id x y speed`. The paper's authors add the serving station, and then their predictions."""

from __future__ import annotations

import re
from collections.abc import Sequence

from anchor_core.files.columns import Columns
from anchor_core.files.trace_formats.dialect import Dialect
from anchor_core.text.fields import is_number

_TIME = re.compile(r"[-+]?\d[-+\d.,:/eETZ]*( [-+\d.:Z]*:[-+\d.:Z]*)?")


def _columns(fields: Sequence[str]) -> Columns | None:
    is_row = len(fields) >= 4 and all(map(is_number, fields[2:4])) and _TIME.fullmatch(fields[0])
    return {"time": 0, "id": 1, "x": 2, "y": 3} if is_row else None


DIALECT = Dialect("koln.tr rows", _columns)
