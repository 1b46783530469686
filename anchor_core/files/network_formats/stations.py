"""Station lists: `id x y` rows, CSV with named columns, and OpenCelliD exports."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from anchor_core.errors import InputError, placed_in
from anchor_core.files.columns import ID_NAMES, STATION_ROLES, Columns, Stated, axes_of, described, overlaid, wanted
from anchor_core.files.gaps import Gaps
from anchor_core.files.streams import Source
from anchor_core.files.tables import Table
from anchor_core.geometry.box import EARTH
from anchor_core.geometry.projection import Projection
from anchor_core.geometry.sizes import MAX_STATIONS
from anchor_core.graphs.graph import Attributes, Graph, GraphOptions
from anchor_core.text.fields import (
    MISSING,
    POSITION_NAMES,
    find_columns,
    flag,
    identifier,
    is_number,
    number,
    one_spelling,
    scale_of,
)

_ATTRIBUTES = ("site", "cell", "capacity", "throughput")
_NAMES = {**POSITION_NAMES, "id": ID_NAMES, **{name: (name,) for name in _ATTRIBUTES}}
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
    stated = {role: column for role, column in options.columns.items() if role in STATION_ROLES}
    header, bare = functools.partial(_header, stated, need_positions), functools.partial(_bare, stated)
    table = Table(source, header, bare, wanted(stated, "--topology-columns", _EXPECTED), any_header=bool(stated))
    cells, axes, guessed = "mcc" in table.columns, axes_of(table.columns), not table.titles and not stated
    if guessed and not options.units and not cells and need_positions:
        table.check_positions("--topology-columns", "source=1,target=2,latency=3")
    stations: dict[str, Attributes] = {}
    points: dict[str, list[list[float]]] = {}
    lines: dict[str, int] = {}
    for line, fields, point in _rows(table, options, need_positions):
        name = _site_of(table, line, fields) if cells else table.value(line, fields, "id", identifier)
        if (earlier := lines.setdefault(one_spelling(name), line)) != line and not cells:
            raise table.error(line, f"duplicate station id {name!r}, as on line {earlier}; give each its own")
        if name.lower() in ("total", "totals", "sum"):
            raise table.error(line, f"{name!r} looks like a spreadsheet's sum and not a station; remove the row")
        points.setdefault(name, []).append(point)
        stations[name] = dict(zip(axes, point))
        for role in () if cells else table.columns.keys() & _ATTRIBUTES:
            if text := fields[table.columns[role]]:
                is_flag = role in ("site", "cell")
                stations[name][role] = text if is_flag else table.value(line, fields, role, number, table.decimal_comma)
        if len(stations) > MAX_STATIONS and need_positions:  # The graph will be refused for its size.
            break
    if not stations:
        raise InputError(f"{source.name}: the file is empty below its header; list at least one station")
    if guessed and all(re.fullmatch(r"-?\d+[.,]\d\d+", name) for name in stations):
        raise InputError(
            f"{source.name}: its first column looks like coordinates and not like ids; "
            "name the columns, such as with --topology-columns id=1,x=2,y=3"
        )
    for name, members in points.items():
        if len(members) > 1:
            lon, lat = np.array(members).T
            local = Projection(lat[0], lon[0])
            stations[name] = dict(zip(("lat", "lon"), local.to_degrees(local.to_metres(lat, lon).mean(axis=0))[0]))
    for role in ("site", "cell"):  # Such a column may as well hold names, and then it marks nothing.
        if any(flag(station.get(role, True)) is None for station in stations.values()):
            del table.columns[role]
    return Graph("OpenCelliD" if cells else "station list", {}, stations, None, described(table.columns, table.titles))


def _rows(table: Table, options: GraphOptions, crop: bool) -> Iterator[tuple[int, Sequence[str], list[float]]]:
    """Each row with its point. A country's export is above the limit, so it is cropped as it is read.

    Without `crop` all rows are kept, even those with no position, since links may end at them.
    """
    axes, box, outside = axes_of(table.columns), options.bbox if crop else None, []
    cure = "convert the column, or set --topology-units to take its numbers as they are"
    with placed_in(table.source.name):
        titles = {axis: table.titles[table.columns[axis]] if table.titles else "" for axis in axes}
        scale = {axis: scale_of(titles[axis], axis, options.units or axis in options.columns, cure) for axis in axes}
    gaps, rows, kept = Gaps("position"), 0, 0
    for line, fields in table.rows():
        rows, written = rows + 1, [fields[table.columns[axis]].lower() for axis in axes]
        # Beside a number, NaN is a fault and no missing position.
        placed = not any(text in MISSING for text in written) or written.count("nan") == 1
        point = [table.value(line, fields, axis, number, table.decimal_comma) * scale[axis] for axis in axes if placed]
        if not placed and (crop or "mcc" in table.columns):
            gaps.add(f"{table.source.name}, line {line}")
        elif box and not box.holds(*point):
            outside = point
        elif point and "lat" in axes and options.units in (None, "degrees") and not EARTH.holds(*point):
            raise table.error(
                line, f"lat {point[1]}, lon {point[0]} is not on Earth; if swapped, use --topology-columns"
            )
        else:
            kept += 1
            yield line, fields, point
    gaps.settle(rows)
    if box and outside and not kept:
        raise InputError(f"{table.source.name}: {box.nothing_inside('station', *outside)}")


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
