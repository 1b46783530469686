"""A data set's own order of columns, for delimited text with no header."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from anchor_core.files.columns import Columns
from anchor_core.files.trace_formats.batch import stem

DATE = re.compile(r"\d{1,4}([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d{1,4}")


class Dialect(NamedTuple):
    name: str
    columns: Callable[[Sequence[str]], Columns | None]  # if a first row with these fields is one of its rows
    vehicle: Callable[[str], str] = stem  # the id of a file's one vehicle, where there is no id column
    units: str | None = None  # what its x and y are likely to be


def dated(text: str) -> bool:
    """Whether a field is a time of day, with or without a date in any spelling."""
    return bool(re.search(r"^\d\d?:\d\d:\d\d([.,]\d+)?$|\d[ T]+\d\d?:\d\d", text))


def rough(text: str) -> float:
    """A field's number, to recognise a format by. NaN if it has none."""
    try:
        return float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return float("nan")
