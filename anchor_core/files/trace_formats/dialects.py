"""Data sets whose delimited text has no header. Each function gives the columns, if a first row is one of its own."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from anchor_core.files.columns import Columns
from anchor_core.files.times import DATE, has_clock
from anchor_core.files.trace_formats.batch import stem
from anchor_core.files.values import POINT
from anchor_core.text.fields import is_number, rough

_TIME = re.compile(r"[-+]?\d[-+\d.,:/eETZ]*( [-+\d.:Z]*:[-+\d.:Z]*)?")


class Dialect(NamedTuple):
    name: str
    columns: Callable[[Sequence[str]], Columns | None]
    vehicle: Callable[[str], str] = stem  # the id of a file's one vehicle, where there is no id column


def _geolife(fields: Sequence[str]) -> Columns | None:
    """Microsoft's GeoLife: six lines of preamble, then `latitude,longitude,0,feet,days,date,time`."""
    is_row = len(fields) >= 7 and all(map(is_number, fields[:3])) and DATE.fullmatch(fields[5]) and ":" in fields[6]
    return {"lat": 0, "lon": 1, "date": 5, "time": 6} if is_row else None


def _geolife_user(path: str) -> str:
    """The data set keeps each person's trips in USER/Trajectory/."""
    folder = Path(os.path.abspath(path)).parent
    return folder.parent.name if folder.name == "Trajectory" else stem(path)


def _rome(fields: Sequence[str]) -> Columns | None:
    """CRAWDAD's taxis of Rome: `id;date time;POINT(latitude longitude)`."""
    return {"id": 0, "time": 1, "lonlat": 2} if len(fields) >= 3 and re.fullmatch(POINT, fields[2]) else None


def _t_drive(fields: Sequence[str]) -> Columns | None:
    """Microsoft's T-Drive: `id,date time,longitude,latitude`. Others write metres so, hence x and y."""
    if len(fields) < 4 or has_clock(fields[0]):
        return None
    if has_clock(fields[1]) and all(map(is_number, fields[2:4])):
        return {"id": 0, "time": 1, "x": 2, "y": 3}
    if len(fields) > 4 and DATE.fullmatch(fields[1]) and ":" in fields[2] and all(map(is_number, fields[3:5])):
        return {"id": 0, "date": 1, "time": 2, "x": 3, "y": 4}
    return None


def _cabspotting(fields: Sequence[str]) -> Columns | None:
    """CRAWDAD's cabspotting: a file `new_ID.txt` for each taxi, of `latitude longitude occupied time`."""
    if len(fields) < 4 or any(fields[4:]):
        return None
    lat, lon, occupied, time = map(rough, fields[:4])
    is_row = abs(lat) <= 90 and abs(lon) <= 180 and occupied in (0, 1) and time > 1e8
    return {"lat": 0, "lon": 1, "time": 3} if is_row else None


def _koln(fields: Sequence[str]) -> Columns | None:
    """kolntrace: `time id x y speed`. The paper's authors add the serving station, and then their predictions."""
    is_row = len(fields) >= 4 and all(map(is_number, fields[2:4])) and _TIME.fullmatch(fields[0])
    return {"time": 0, "id": 1, "x": 2, "y": 3} if is_row else None


T_DRIVE, KOLN = Dialect("T-Drive", _t_drive), Dialect("koln.tr rows", _koln)
# The first that knows a file's first row reads it. koln.tr takes any four numbers, so it is last.
DIALECTS = (
    Dialect("GeoLife", _geolife, _geolife_user),
    Dialect("Rome's taxis", _rome),
    T_DRIVE,
    Dialect("cabspotting", _cabspotting, lambda path: stem(path).removeprefix("new_")),
    KOLN,
)
