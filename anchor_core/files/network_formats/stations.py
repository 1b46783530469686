"""Station lists: `id x y` rows, CSV with named columns, and OpenCelliD exports."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.columns import Columns, Stated, axes_of, described, overlaid, wanted
from anchor_core.files.gaps import Gaps
from anchor_core.files.streams import Source
from anchor_core.files.tables import Table
from anchor_core.geometry.projection import Projection
from anchor_core.geometry.sizes import MAX_STATIONS, check_size
from anchor_core.graphs.graph import Graph, GraphOptions
from anchor_core.text.fields import MISSING, POSITION_NAMES, find_columns, flag, identifier, is_number, number

ROLES = ("id", "x", "y", "lat", "lon", "site", "cell", "capacity", "throughput")
_OWNERS = ("station", "site", "bs", "node", "tower", "cell", "gnb", "enb", "enodeb", "basestation")
ID_NAMES = ("id", *(f"{owner}id" for owner in _OWNERS), "station", "name", *_OWNERS, "stationname", "sitename", "label")
_NAMES = {
    **POSITION_NAMES,
    "id": ID_NAMES,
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
_EXPECTED = (
    "rows of `id x y` or `from to latency`, a header that names id with x and y or lat and lon, GraphML, GML, GeoJSON "
    "or node-link JSON; name other columns with --topology-columns id=…,x=…,y=…"
)


def read(source: Source, options: GraphOptions, need_positions: bool) -> Graph:
    """The stations in the file's order, with attributes under the names that a graph's nodes use."""
    stated = {role: column for role, column in options.columns.items() if role in ROLES}
    table = Table(
        source,
        functools.partial(_header, stated, need_positions),
        functools.partial(_bare, stated),
        wanted(stated, "--topology-columns", _EXPECTED),
        any_header=bool(stated),
    )
    cells, axes = "mcc" in table.columns, axes_of(table.columns)
    if unknown := table.unknown_unit([axis for axis in axes if axis not in stated and not options.units]):
        raise InputError(f"{unknown}; convert the column, or set --topology-units to take its numbers as they are")
    if not table.titles and not stated and not options.units and not cells and need_positions:
        table.check_positions("--topology-columns", "source=1,target=2,latency=3")
    scale = {axis: table.factor(axis) for axis in axes}
    # A country's export has more stations than the limit, so it is cropped as it is read. Links need all their ends.
    box, outside = options.bbox if need_positions else None, None
    stations: dict[str, dict[str, Any]] = {}
    points: dict[str, list[list[float]]] = {}
    lines: dict[str, int] = {}
    gaps, rows = Gaps("position"), 0
    for line, fields in table.rows():
        rows, written = rows + 1, [fields[table.columns[axis]].lower() for axis in axes]
        # Beside a number, NaN is a fault and no missing position. Links may end at a station that has none.
        placed = not any(text in MISSING for text in written) or written.count("nan") == 1
        if not placed and (need_positions or cells):
            gaps.add(f"{source.name}, line {line}")
            continue
        point = [table.value(line, fields, axis, number, table.decimal_comma) * scale[axis] for axis in axes if placed]
        if box and not box.holds(*point):
            outside = point
            continue
        name = _site_of(table, line, fields) if cells else table.value(line, fields, "id", identifier)
        if lines.setdefault(name, line) != line and not cells:
            raise table.error(line, f"duplicate station id {name!r}, as on line {lines[name]}; give each its own")
        if (
            "lat" in axes
            and placed
            and options.units in (None, "degrees")
            and (abs(point[0]) > 180 or abs(point[1]) > 90)
        ):
            raise table.error(
                line,
                f"lat {point[1]}, lon {point[0]} is not on Earth; if swapped, use --topology-columns",
            )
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
        if len(stations) > MAX_STATIONS and need_positions:
            try:
                check_size(len(stations))
            except InputError as error:
                raise table.error(line, str(error)) from None
    gaps.settle(rows)
    if box and outside and not stations:
        raise InputError(f"{source.name}: {box.nothing_inside('station', *outside)}")
    if not stations:
        raise InputError(f"{source.name}: the file is empty below its header; list at least one station")
    if not table.titles and not stated and all(re.fullmatch(r"-?\d+[.,]\d\d+", name) for name in stations):
        raise InputError(
            f"{source.name}: its first column looks like coordinates and not like ids; "
            "name the columns, such as with --topology-columns id=1,x=2,y=3"
        )
    for name, members in points.items():
        if len(members) > 1:
            lon, lat = np.array(members).T
            local = Projection(lat[0], lon[0])
            stations[name] = dict(zip(("lat", "lon"), local.to_degrees(local.to_metres(lat, lon).mean(axis=0))[0]))
    for role in ("site", "cell"):  # Such a column may as well hold names.
        if any(flag(station.get(role, True)) is None for station in stations.values()):
            for station in stations.values():
                station.pop(role, None)
            table.columns.pop(role, None)
    return Graph("OpenCelliD" if cells else "station list", {}, stations, None, described(table.columns, table.titles))


def _site_of(table: Table, line: int, fields: Sequence[str]) -> str:
    radio = fields[table.columns["radio"]].upper() if "radio" in table.columns else "LTE"
    if radio not in _CELLS_PER_SITE:
        raise table.error(line, f"radio is {radio!r}; use one of {', '.join(_CELLS_PER_SITE)}")
    mcc, net, area, cell = (table.value(line, fields, role, _whole) for role in ("mcc", "net", "area", "cell"))
    site = cell // _CELLS_PER_SITE[radio]
    if radio in ("LTE", "NBIOT"):
        return f"{mcc}-{net}-{site}"
    return f"{mcc}-{net}-NR-{site}" if radio == "NR" else f"{mcc}-{net}-{radio}-{area}-{site}"


def _whole(text: str) -> int:
    if (value := number(text)) % 1:
        raise ValueError(f"is {text!r}, not a whole number; write it with no mark between thousands")
    return int(value)


def _header(stated: Stated, need_positions: bool, fields: Sequence[str]) -> Columns | None:
    found = find_columns(fields, _OPENCELLID)
    if set(_OPENCELLID) - {"radio"} <= set(found) and "id" not in stated:
        return overlaid(found, stated, fields, titled=True)
    found = find_columns(fields, _NAMES)
    if not found and all(map(str.isdecimal, stated.values())):
        return None
    if "id" not in found and fields and not fields[0]:  # The unnamed index that pandas writes.
        found["id"] = 0
    columns = overlaid(found, stated, fields, titled=True)
    return columns if columns and "id" in columns and (axes_of(columns) or not need_positions) else None


def _bare(stated: Stated, fields: Sequence[str]) -> Columns | None:
    if len(fields) >= 8 and fields[0].upper() in _CELLS_PER_SITE and fields[1].isdigit() and not stated:
        return {"radio": 0, "mcc": 1, "net": 2, "area": 3, "cell": 4, "lon": 6, "lat": 7}
    columns = overlaid({"id": 0, "x": 1, "y": 2}, stated, fields, titled=False) if len(fields) >= 3 else None
    if not columns or "id" not in columns or not axes_of(columns) or fields[0] == "#":
        return None
    numeric = all(is_number(fields[columns[axis]]) for axis in axes_of(columns))
    return columns if numeric and (stated or not re.search(r"\s\S+\s", fields[0])) else None
