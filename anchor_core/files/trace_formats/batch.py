"""What the user says about a trace, and what every format makes of a file."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from anchor_core.files.columns import Stated

FILE_NAME = "filename"  # In place of a column: `--columns id=filename`.
_SUFFIXES = (".gz", ".bz2", ".xz")


class Hints(NamedTuple):
    columns: Stated = MappingProxyType({})
    time_format: str | None = None
    units: str | None = None
    encoding: str | None = None
    vehicle: str | None = None  # in a folder: the id of a file that names no vehicle itself


class Batch(NamedTuple):
    """Rows in the file's own order and units. A missing time or position is NaN."""

    time: np.ndarray  # (m,)
    ids: np.ndarray  # (m,) UTF-8 bytes
    xy: np.ndarray | None  # (m, 2) x and y, or longitude and latitude; None in a log of serving cells
    place: Callable[[int], str]  # where a row is, such as "taxis.csv, line 7"
    cells: np.ndarray | None = None  # (m,) UTF-8 bytes: the serving station's id

    def only(self, rows: np.ndarray) -> Batch:
        xy, cells = (None if column is None else column[rows] for column in (self.xy, self.cells))
        return Batch(self.time[rows], self.ids[rows], xy, lambda row: self.place(int(rows[row])), cells)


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
    return (Path(name.stem) if name.suffix in _SUFFIXES else name).stem
