"""The titles by which a trace's columns are known, in text and in Parquet."""

from __future__ import annotations

from collections.abc import Sequence

from anchor_core.files.columns import Columns, axes_of, overlaid
from anchor_core.files.trace_formats.batch import FILE_NAME, Hints
from anchor_core.text.fields import POSITION_NAMES, column_name, find_columns

NEEDED = "time, id, and x and y, lat and lon, or cell; name other columns with --columns time=…,id=…,x=…,y=…"
_OWNERS = ("vehicle", "veh", "ue", "cab", "taxi", "car", "device", "user", "track", "trip", "object", "bus", "node")
_RIDERS = ("trajectory", "traj", "driver", "agent", "person", "subscriber")
_STATIONS = ("servingcell", "targetcell", "tocell", "newcell", "cell", "station", "bs", "gnb", "enb", "site", "tower")
NAMES = {
    **POSITION_NAMES,
    "time": ("time", "timestamp", "t", "datetime", "timesteptime", "timestep", "ts", "epoch", "unixtime", "seconds"),
    "date": ("date",),
    # A plain `id` beside `vehicle_id` numbers the rows.
    "id": (
        *(f"{owner}id" for owner in _OWNERS),
        *("vehicle", "ue", "id", "name", *_OWNERS, "imsi", "supi", "imei", "msisdn", "uid"),
        *(f"{rider}{suffix}" for rider in _RIDERS for suffix in ("id", "")),
    ),
    "lonlat": ("geometry", "geom", "wkt", "point", "position", "location"),
    "cell": (*(f"{station}{suffix}" for station in _STATIONS for suffix in ("", "id")), "eci", "nci"),
}
_KNOWN = {name for names in NAMES.values() for name in names}


def titled_columns(titles: Sequence[str], hints: Hints) -> Columns | None:
    """The columns, if `titles` are a trace's header."""
    found = find_columns(titles, NAMES) if any(column_name(title)[0] in _KNOWN for title in titles) else {}
    if not found and all(column.isdecimal() or column == FILE_NAME for column in hints.columns.values()):
        return None
    if "time" not in found and "time" not in hints.columns and "date" in found:
        found["time"] = found.pop("date")
    return completed(found, titles, hints, titled=True)


def completed(
    found: Columns, fields: Sequence[str], hints: Hints, titled: bool, nameless: bool = False
) -> Columns | None:
    """`found` with the user's word on top, if that makes a trace. `nameless` says that a file is one vehicle."""
    stated = dict(hints.columns)
    if stated.get("id") == FILE_NAME:
        del stated["id"]
        found, nameless = {role: i for role, i in found.items() if role != "id"}, True
    columns = overlaid(found, stated, fields, titled)
    if not columns or "time" not in columns or not ("id" in columns or nameless or hints.vehicle):
        return None
    if axes_of(columns) and "cell" not in stated:  # Positions come first, unless the user asks for the cells.
        columns.pop("cell", None)
    return columns if axes_of(columns) or "cell" in columns else None
