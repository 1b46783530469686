"""Station lists: `id x y` rows, CSV with named columns, and OpenCelliD exports."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.fields import POSITION_NAMES, find_columns, identifier, number
from anchor_core.files.streams import Source
from anchor_core.files.tables import Columns, Table
from anchor_core.projection import Projection
from anchor_core.topology import MAX_STATIONS, check_size

_OWNERS = ("station", "site", "bs", "node", "tower", "cell", "gnb", "enb", "enodeb", "basestation")
_NAMES = {
    **POSITION_NAMES,
    "id": ("id", *(f"{owner}id" for owner in _OWNERS), "station", "name", *_OWNERS, "stationname", "sitename", "label"),
    **{name: (name,) for name in ("site", "cell", "capacity", "throughput")},
}
_OPENCELLID = {
    "radio": ("radio",),
    "mcc": ("mcc",),
    "net": ("net", "mnc"),
    "area": ("area", "lac", "tac"),
    "cell": ("cell", "cellid", "cid"),
    "lon": POSITION_NAMES["lon"],
    "lat": POSITION_NAMES["lat"],
}
# How many cell ids one site spans. Only LTE's is standard: NR assumes a 24-bit gNB id, the others a sector digit.
_CELLS_PER_SITE = {"LTE": 256, "NBIOT": 256, "NR": 4096, "GSM": 10, "UMTS": 10, "CDMA": 1}
_EXPECTED = "rows of `id x y`, a header that names id with x and y or lat and lon, GraphML or node-link JSON"


def read_stations(source: Source) -> dict[str, dict[str, Any]]:
    """Each station's attributes by its id, in the file's order, under the names that a graph's nodes use."""
    table = Table(source, _header, _bare, _EXPECTED)
    cells = "mcc" in table.columns
    axes = ("lon", "lat") if "lat" in table.columns else ("x", "y")
    scale = {axis: table.factor(axis) for axis in axes}
    stations: dict[str, dict[str, Any]] = {}
    points: dict[str, list[list[float]]] = {}
    lines: dict[str, int] = {}
    for block in table.blocks():
        for line, fields in table.rows(*block):
            name = _site_of(table, line, fields) if cells else table.value(line, fields, "id", identifier)
            if lines.setdefault(name, line) != line and not cells:
                raise table.error(line, f"duplicate station id {name!r}, as on line {lines[name]}; give each its own")
            point = [table.value(line, fields, axis, number, table.decimal_comma) * scale[axis] for axis in axes]
            if "lat" in axes and (abs(point[0]) > 180 or abs(point[1]) > 90):
                raise table.error(line, f"lat {point[1]}, lon {point[0]} is not on Earth; are the columns swapped?")
            if name.lower() in ("total", "totals", "sum"):
                raise table.error(line, f"{name!r} looks like a spreadsheet's sum and not a station; remove the row")
            points.setdefault(name, []).append(point)
            stations[name] = dict(zip(axes, point))
            for role in () if cells else ("site", "cell", "capacity", "throughput"):
                if role in table.columns and (text := fields[table.columns[role]]):
                    if role in ("capacity", "throughput"):
                        stations[name][role] = table.value(line, fields, role, number, table.decimal_comma)
                    else:
                        stations[name][role] = text
            if len(stations) > MAX_STATIONS:
                try:
                    check_size(len(stations))
                except InputError as error:
                    raise table.error(line, str(error)) from None
    if not stations:
        raise InputError(f"{source.name}: the file is empty below its header; list at least one station")
    for name, members in points.items():
        if len(members) > 1:
            lon, lat = np.array(members).T
            local = Projection(lat[0], lon[0])
            stations[name] = dict(zip(("lat", "lon"), local.to_degrees(local.to_metres(lat, lon).mean(axis=0))[0]))
    for role in ("site", "cell"):  # Such a column may as well hold names.
        if any(flag(station.get(role, True)) is None for station in stations.values()):
            for station in stations.values():
                station.pop(role, None)
    return stations


def flag(value: object) -> bool | None:
    """A yes or no as files spell it, or None if it is neither."""
    return {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}.get(str(value).lower())


def _site_of(table: Table, line: int, fields: Sequence[str]) -> str:
    radio = fields[table.columns["radio"]].upper() if "radio" in table.columns else "LTE"
    if radio not in _CELLS_PER_SITE:
        raise table.error(line, f"radio is {radio!r}; use one of {', '.join(_CELLS_PER_SITE)}")
    mcc, net, area, cell = (int(table.value(line, fields, role, number)) for role in ("mcc", "net", "area", "cell"))
    site = cell // _CELLS_PER_SITE[radio]
    if radio in ("LTE", "NBIOT"):
        return f"{mcc}-{net}-{site}"
    return f"{mcc}-{net}-NR-{site}" if radio == "NR" else f"{mcc}-{net}-{radio}-{area}-{site}"


def _header(fields: Sequence[str]) -> Columns | None:
    columns = find_columns(fields, _OPENCELLID)
    if set(_OPENCELLID) - {"radio"} <= set(columns):
        return columns
    columns = find_columns(fields, _NAMES)
    if "id" not in columns and fields and not fields[0]:  # The unnamed index that pandas writes.
        columns["id"] = 0
    for axes, others in ((("lat", "lon"), ("x", "y")), (("x", "y"), ("lat", "lon"))):
        if {"id", *axes} <= set(columns):
            return {role: i for role, i in columns.items() if role not in others}
    return None


def _bare(fields: Sequence[str]) -> Columns | None:
    if len(fields) >= 8 and fields[0].upper() in _CELLS_PER_SITE and fields[1].isdigit():
        return {"radio": 0, "mcc": 1, "net": 2, "area": 3, "cell": 4, "lon": 6, "lat": 7}
    numeric = len(fields) >= 3 and all(
        re.fullmatch(r"(?i)[-+]?([\d.,]*\d\.?(e[-+]?\d+)?|nan|inf)", f) for f in fields[1:3]
    )
    return {"id": 0, "x": 1, "y": 2} if numeric and fields[0] != "#" and not re.search(r"\s\S+\s", fields[0]) else None
