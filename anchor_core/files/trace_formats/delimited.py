"""Traces as delimited text: any table whose header names its columns, and the dialects that have no header."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from anchor_core.files.columns import Columns, wanted
from anchor_core.files.streams import Source
from anchor_core.files.tables import Table
from anchor_core.files.trace_formats.batch import Hints, Opened, stem
from anchor_core.files.trace_formats.dialects import DIALECTS, KOLN, T_DRIVE, Dialect
from anchor_core.files.trace_formats.roles import NEEDED, completed, titled_columns
from anchor_core.files.trace_formats.tabular import Tabular
from anchor_core.text.fields import is_number, rough

_AS_STATED = Dialect("table", lambda fields: {})
_EXPECTED = f"rows of `time id x y`, another format of `anchorctl trace --help`, or a header that names {NEEDED}"


def read(source: Source, hints: Hints) -> Opened:
    header, expected = functools.partial(titled_columns, hints=hints), wanted(hints.columns, "--columns", _EXPECTED)
    sampled = 30 if hints.vehicle else 200  # A folder may have thousands of short files.
    table = Table(source, header, lambda fields: _bare(fields, hints)[1], expected, bool(hints.columns), sampled)
    dialect = _AS_STATED if table.titles else _bare(table.sample[0], hints)[0]
    if dialect is KOLN and _starts_with_bounds(table.sample):
        table.skip, table.width, table.sample = table.skip + 1, len(table.sample[1]), table.sample[1:]
    if dialect is KOLN and not hints.columns and _resembles_bonnmotion(table.sample):
        raise table.error(
            table.skip + 1,
            "this looks like BonnMotion's waypoints, a line of `time x y` triples for each node; export it as ns-2 "
            "mobility with `bm NSFile`. If its rows are `time id x y`, say so with --columns time=1,id=2,x=3,y=4",
        )
    if dialect is KOLN and not hints.columns and _starts_with_box(table.sample):
        cure = "remove it, or if it is a vehicle's row, say so with --columns time=1,id=2,x=3,y=4"
        raise table.error(table.skip + 1, f"this looks like a line of bounds, as it encloses the rows below; {cure}")
    if not table.titles and not hints.columns and not hints.units and "x" in table.columns:
        table.check_positions("--columns", "time=1,id=2,cell=3")
    own = dialect.vehicle(source.name)
    vehicle = hints.vehicle if hints.vehicle and own == stem(source.name) else own
    sample = [row + [""] * (table.width - len(row)) for row in table.sample]
    tabular = Tabular(
        source.name, "line", table.titles, table.columns, sample, table.pieces, vehicle, table.decimal_comma
    )
    result = tabular.opened(hints, dialect.name, "SUMO CSV")
    if dialect is not T_DRIVE or "x" not in table.columns or hints.units == "metres":
        return result
    furthest = np.nanmedian([[abs(rough(row[table.columns[axis]])) for axis in "xy"] for row in sample], axis=0).max()
    if 0 < furthest <= 90 and "x" not in hints.columns:
        x, y = (table.columns[axis] + 1 for axis in "xy")
        cure = f"say which with --columns lon={x},lat={y} or --columns lat={x},lon={y}"
        raise table.error(table.skip + 1, f"its positions could have longitude or latitude first; {cure}")
    return result._replace(likely_units="degrees" if furthest <= 180 else None)


def _bare(fields: Sequence[str], hints: Hints) -> tuple[Dialect, Columns | None]:
    for dialect in (*DIALECTS, _AS_STATED):
        found = dialect.columns(fields)
        if found is None or (dialect is _AS_STATED and not hints.columns):
            continue
        columns = completed(found, fields, hints, titled=False, nameless=bool(found) and "id" not in found)
        numbers = [fields[i] for role, i in (columns or {}).items() if role in ("x", "y", "lat", "lon")]
        if columns and all(map(is_number, numbers)) and any(map(str.isdigit, fields[columns["time"]])):
            return dialect if columns.items() >= found.items() else _AS_STATED, columns
    return _AS_STATED, None


def _starts_with_bounds(rows: Sequence[Sequence[str]]) -> bool:
    """The ONE simulator's files begin with the least and the greatest time, x, y and perhaps z of their rows."""
    first, *others = ([rough(field) for field in row if field] for row in rows)
    # A first row that is as wide as the others is a vehicle's if its id comes again.
    unlike = all(len(row) >= 4 and (len(row) < len(first) or row[1] != first[1]) for row in others)
    inside = (first[2 * i] <= row[at] <= first[2 * i + 1] for row in others for i, at in enumerate((0, 2, 3)))
    return len(first) in (6, 8) and bool(others) and unlike and all(inside)


def _starts_with_box(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first row could be four whole bounds of x and y, in either order, and its id never comes again."""
    first, *others = ([rough(field) for field in row if field] for row in rows)
    if len(first) != 4 or len(others) < 3 or any(len(row) < 4 or row[1] == first[1] for row in others):
        return False
    xy, boxes = np.array([row[2:4] for row in others]), (np.reshape(first, (2, 2)), np.reshape(first, (2, 2)).T)
    return all(map(float.is_integer, first)) and any(((low <= xy) & (xy <= high)).all() for low, high in boxes)


def _resembles_bonnmotion(rows: Sequence[Sequence[str]]) -> bool:
    """Whether a table's first rows all begin at one time, and go on at later ones in every third or fourth field."""
    if len({row[0] for row in rows}) > 1 or not all(is_number(field) for row in rows for field in row):
        return False
    lengths = {len(row) for row in rows}
    if lengths <= {6, 8} and not all("." in row[1] for row in rows):  # Whole numbers there are the vehicles' ids.
        return False

    def waypoints(size: int) -> bool:
        times = [list(map(rough, row[::size])) for row in rows]
        rising = all(earlier <= later for each in times for earlier, later in zip(each, each[1:]))
        return rising and max(lengths) > size and not any(length % size for length in lengths)

    # A long run of rows at one time, as wide as the authors' files, is only a large city's first second.
    return (len(rows) < 200 or lengths not in ({6}, {8}, {9})) and (waypoints(3) or waypoints(4))
