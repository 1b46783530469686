"""Traces as delimited text: any table whose header names its columns, and the dialects that have no header."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from anchor_core.files.columns import Columns, wanted
from anchor_core.files.pieces import pieces
from anchor_core.files.streams import Source
from anchor_core.files.tables import Table
from anchor_core.files.trace_formats import bonnmotion, cabspotting, geolife, koln, rome, t_drive
from anchor_core.files.trace_formats.batch import Hints, Opened, stem
from anchor_core.files.trace_formats.dialect import Dialect, rough
from anchor_core.files.trace_formats.roles import NEEDED, completed, titled_columns
from anchor_core.files.trace_formats.tabular import Tabular, opened
from anchor_core.text.fields import is_number

# The first that knows a file's first row reads it. koln.tr takes any four numbers, so it is last.
DIALECTS = (geolife.DIALECT, rome.DIALECT, t_drive.DIALECT, cabspotting.DIALECT, koln.DIALECT)
_AS_STATED = Dialect("table", lambda fields: {})
_EXPECTED = f"rows of `time id x y`, another format of `anchorctl trace --help`, or a header that names {NEEDED}"


def read(source: Source, hints: Hints) -> Opened:
    header, expected = functools.partial(titled_columns, hints=hints), wanted(hints.columns, "--columns", _EXPECTED)
    sampled = 30 if hints.vehicle else 200  # A folder may have thousands of short files.
    table = Table(source, header, lambda fields: _bare(fields, hints)[1], expected, bool(hints.columns), sampled)
    dialect = _AS_STATED if table.titles else _bare(table.sample[0], hints)[0]
    if dialect is koln.DIALECT:
        if koln.starts_with_bounds(table.sample):
            table.skip_first_row()
        if not hints.columns and bonnmotion.resembles(table.sample):
            raise table.error(table.skip + 1, bonnmotion.REFUSAL)
    if not table.titles and not hints.columns and not hints.units and "x" in table.columns:
        table.check_positions("--columns", "time=1,id=2,cell=3")
    own = dialect.vehicle(source.name)
    vehicle = hints.vehicle if hints.vehicle and own == stem(source.name) else own
    sample = [row + [""] * (table.width - len(row)) for row in table.sample]
    split = functools.partial(pieces, table)
    tabular = Tabular(source.name, "line", table.titles, table.columns, sample, split, vehicle, table.decimal_comma)
    result = opened(tabular, hints, dialect.name, "SUMO CSV")
    if dialect.units != "degrees" or "x" not in table.columns or hints.units == "metres":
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
