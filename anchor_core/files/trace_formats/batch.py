"""What the user says about a trace, and what every format makes of a file."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.columns import stated_columns
from anchor_core.files.times import FORMATS
from anchor_core.files.values import seconds
from anchor_core.geometry.box import Box

ROLES = ("time", "date", "id", "x", "y", "lat", "lon", "lonlat", "latlon", "cell")
FILE_NAME = "filename"  # In place of a column: `--columns id=filename`.


@dataclass
class Hints:
    """The keywords of `read_trace`. Times become seconds, `columns` a mapping, and `bbox` a `Box`."""

    units: str | None = None
    from_time: Any = -math.inf
    until_time: Any = math.inf
    columns: Any = None
    time_format: str | None = None
    bbox: Any = None
    encoding: str | None = None
    vehicle: str | None = None  # in a folder: the id of a file that names no vehicle itself

    def __post_init__(self) -> None:
        if self.units not in (None, "metres", "degrees"):
            raise InputError(f"units is {self.units!r}; use 'metres' or 'degrees'")
        if (given := self.time_format) is not None and given not in FORMATS and ("%" not in given or "%s" in given):
            cure = f"use {', '.join(FORMATS)}, or a pattern such as '%d/%m/%Y %H:%M:%S'"
            raise InputError(f"--time-format is {given!r}; {cure}")
        try:
            self.from_time, self.until_time = (
                float(time) if isinstance(time, numbers.Real) else seconds(str(time))
                for time in (self.from_time, self.until_time)
            )
        except ValueError:
            raise InputError("from_time and until_time must be seconds, or ISO 8601 times") from None
        self.columns = stated_columns(self.columns, ROLES, "--columns")
        self.bbox = None if self.bbox is None else Box.parse(self.bbox)


class Batch(NamedTuple):
    """Rows in the file's own order and units. A missing time or position is NaN."""

    where: str  # such as "taxis.csv, line"
    numbers: np.ndarray  # (m,) what follows `where`, to say where a row is
    time: np.ndarray  # (m,)
    ids: np.ndarray  # (m,) UTF-8 bytes
    xy: np.ndarray | None  # (m, 2) x and y, or longitude and latitude; None in a log of serving cells
    cells: np.ndarray | None = None  # (m,) UTF-8 bytes: the serving station's id

    @classmethod
    def of_one(cls, where: str, numbers: np.ndarray, vehicle: str, fixes: np.ndarray) -> Batch:
        """`fixes` are (m, 3): time, x and y."""
        return cls(where, numbers, fixes[:, 0], np.full(len(fixes), vehicle.encode()), fixes[:, 1:])

    def place(self, row: Any) -> str:
        return f"{self.where} {self.numbers[row]}"

    def only(self, rows: np.ndarray) -> Batch:
        xy, cells = (None if column is None else column[rows] for column in (self.xy, self.cells))
        return Batch(self.where, self.numbers[rows], self.time[rows], self.ids[rows], xy, cells)


class Opened(NamedTuple):
    format: str
    batches: Callable[[], Iterator[Batch]]
    columns: Mapping[str, str] = {}  # of a table: the column that each role is read from
    time_style: str = "number"  # or "clock", with no date, or "date"
    time_unit: float | None = None  # the seconds in one unit, where the file says so
    units: str | None = None  # "metres" or "degrees", where the file says so
    likely_units: str | None = None  # where it only suggests them, and the user may know better
    unused: Mapping[str, Sequence[str]] = {}  # a table's other columns, with their first values


def stem(path: str) -> str:
    """A file's name without its folder and its suffixes of format and compression."""
    name = Path(path)
    return (Path(name.stem) if name.suffix in (".gz", ".bz2", ".xz") else name).stem
