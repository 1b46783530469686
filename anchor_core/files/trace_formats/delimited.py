"""Traces as delimited text: any table whose header names its columns, and the dialects that have no header."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.columns import Columns, axes_of, described, wanted
from anchor_core.files.regular_rows import Irregular, RegularRows
from anchor_core.files.streams import Source
from anchor_core.files.tables import Table
from anchor_core.files.times import is_pattern, time_parser, time_style, time_unit
from anchor_core.files.trace_formats import bonnmotion, cabspotting, geolife, koln, rome, t_drive
from anchor_core.files.trace_formats.batch import Batch, Hints, Opened, stem, with_file_name
from anchor_core.files.trace_formats.dialect import DATE, Dialect, rough
from anchor_core.files.trace_formats.roles import NEEDED, completed, titled_columns
from anchor_core.files.trace_formats.sumo_table import Vehicles
from anchor_core.text.fields import MAX_ID_BYTES, identifier, is_number, number

# The first that knows a file's first row reads it. koln.tr takes any four numbers, so it is last.
DIALECTS = (geolife.DIALECT, rome.DIALECT, t_drive.DIALECT, cabspotting.DIALECT, koln.DIALECT)
_AS_STATED = Dialect("table", lambda fields: {})
_EXPECTED = f"rows of `time id x y`, another format of `anchorctl trace --help`, or a header that names {NEEDED}"


def read(source: Source, hints: Hints) -> Opened:
    text = _Text(source, hints)
    table, columns = text.table, text.table.columns
    time = text.time_of(text.sample[0]) if text.sample else ""
    style = time_style(time, hints.time_format)
    numbers = [role for role in ("x", "y", "lat", "lon") if role in columns and role not in hints.columns]
    if unknown := table.unknown_unit(numbers):
        raise InputError(f"{unknown}; convert it, or name the column in --columns to take its numbers as they are")
    if style == "number" and not hints.time_format and (unknown := table.unknown_unit(["time"])):
        raise InputError(f"{unknown}; give it with --time-format, such as s or ms")
    if (
        style == "number"
        and "date" in columns
        and len({row[columns["date"]] for row in text.sample}) > 1
        and len(time) < 9
    ):
        warnings.warn(
            f"{source.name}: its dates are not used, as its times are numbers; see --time-format", stacklevel=2
        )
    labels = table.titles or [str(i + 1) for i in range(table.width)]
    in_metres = text.axes == ("x", "y") and table.factor("x") != 1
    return Opened(
        format="SUMO CSV" if text.vehicles else text.dialect.name,
        batches=text.batches,
        columns=with_file_name(described(columns, table.titles)),
        time_style=style,
        time_unit=time_unit(table.titles[columns["time"]]) if table.titles and style == "number" else None,
        units=None if text.axes in ((), ("x", "y")) else "degrees",
        likely_units="metres" if in_metres else text.likely_units(),
        unused={
            label: [row[i] for row in text.sample if i < len(row)]
            for i, label in enumerate(labels)
            if i not in columns.values()
        },
    )


class _Text:
    def __init__(self, source: Source, hints: Hints) -> None:
        self._hints, self.dialect = hints, _AS_STATED
        self.table = table = Table(
            source,
            functools.partial(titled_columns, hints=hints),
            self._bare,
            wanted(hints.columns, "--columns", _EXPECTED),
            any_header=bool(hints.columns),
        )
        if self.dialect is koln.DIALECT and not hints.columns and bonnmotion.resembles(table.sample):
            raise table.error(table.skip + 1, bonnmotion.REFUSAL)
        self.vehicles = Vehicles.of(table.titles, table.columns.get("id"), table.sample)
        if self.vehicles:
            table.only_rows(self.vehicles.has)
        self.sample = [row for row in table.sample if len(row) >= table.least and not row[0].startswith("#")]
        self.sample = self.sample or [row for row in table.sample if len(row) >= table.least]
        if "lonlat" in table.columns and "lonlat" not in hints.columns and self.sample:
            self._order_point()
        self.axes = axes_of(table.columns)
        own = self.dialect.vehicle(source.name)
        self._vehicle = (hints.vehicle if hints.vehicle and own == stem(source.name) else own).encode()

    def _bare(self, fields: Sequence[str]) -> Columns | None:
        for dialect in (*DIALECTS, _AS_STATED):
            found = dialect.columns(fields)
            if found is None or (dialect is _AS_STATED and not self._hints.columns):
                continue
            columns = completed(found, fields, self._hints, titled=False, nameless=bool(found) and "id" not in found)
            numbers = [i for role, i in (columns or {}).items() if role in ("x", "y", "lat", "lon")]
            if (
                columns
                and all(is_number(fields[i]) for i in numbers)
                and any(map(str.isdigit, fields[columns["time"]]))
            ):
                self.dialect = dialect if columns.items() >= found.items() else _AS_STATED
                return columns
        return None

    def _order_point(self) -> None:
        table = self.table
        role = table.value(table.skip + 1, self.sample[0], "lonlat", rome.order_of)
        if role is None and not table.titles:
            column = table.columns["lonlat"] + 1
            cure = f"say which with --columns lonlat={column} or --columns latlon={column}"
            raise table.error(table.skip + 1, f"its points could have longitude or latitude first; {cure}")
        table.columns[role or "lonlat"] = table.columns.pop("lonlat")

    def likely_units(self) -> str | None:
        """A dialect's, unless the first rows rule them out."""
        if self.dialect.units != "degrees" or self.axes != ("x", "y"):
            return None
        x, y = np.median([[abs(rough(row[self.table.columns[axis]])) for axis in "xy"] for row in self.sample], axis=0)
        if 0 < max(x, y) <= 90:  # The text names no file, so that a folder's thousands give one warning.
            warnings.warn(
                f"the trace's longitude is taken to come before its latitude, as in {self.dialect.name}; "
                "confirm or change that with --columns lon=…,lat=…",
                stacklevel=2,
            )
        return "degrees" if max(x, y) <= 180 else None

    def time_of(self, fields: Sequence[str]) -> str:
        """With its date, if that has a column of its own."""
        time, day = fields[self.table.columns["time"]], self.table.columns.get("date")
        joined = day is not None and (":" in time[:3] or (is_pattern(self._hints.time_format) and not DATE.match(time)))
        return f"{fields[day]} {time}" if joined and day is not None else time

    def batches(self) -> Iterator[Batch]:
        table = self.table
        scale = [table.factor(axis) for axis in self.axes] if len(self.axes) == 2 else [1, 1]
        for first, block in table.blocks():
            place = functools.partial(self._line_of, first, block)
            batch = self._plain_block(block, place) or self._any_block(first, block, place)
            if len(batch.time):
                yield batch if scale == [1, 1] or batch.xy is None else batch._replace(xy=batch.xy * scale)

    def _line_of(self, first: int, block: bytes, row: int) -> str:
        line, _ = next(itertools.islice(self.table.rows(first, block), row, None))
        return f"{self.table.source.name}, line {line}"

    def _plain_block(self, block: bytes, place: Callable[[int], str]) -> Batch | None:
        """The fast parsers, for a block with nothing unusual in it. Anything doubtful is left to `_any_block`."""
        table, columns = self.table, self.table.columns
        if not block.isascii() or b'"' in block or block.isspace() or "date" in columns or table.decimal_comma:
            return None
        if len(self.axes) == 1 or is_pattern(self._hints.time_format) or (self.vehicles and b"_PEDTYPE" in block):
            return None
        commented = block.startswith(b"#") or b"\n#" in block
        with contextlib.suppress(Irregular):
            rows = RegularRows(block, table.separator, table.width)
            if self.vehicles and self.vehicles.lane is not None:
                rows.texts(self.vehicles.lane)  # Declines a block with a row that has no lane.
            time = rows.times(columns["time"])
            xy = np.column_stack([rows.numbers(columns[axis]) for axis in self.axes]) if self.axes else None
            ids = rows.texts(columns["id"]) if "id" in columns else np.full(len(time), self._vehicle)
            if min(columns.values()) == 0 or not commented:
                return Batch(time, ids, xy, place, rows.texts(columns["cell"]) if "cell" in columns else None)
        if commented or self.vehicles or "cell" in columns or "id" not in columns:
            return None
        found = _loaded(table, [columns[role] for role in ("time", "id", *self.axes)], block)
        return found and Batch(*found, place)

    def _any_block(self, first: int, block: bytes, place: Callable[[int], str]) -> Batch:
        table, columns, comma = self.table, self.table.columns, self.table.decimal_comma
        moment = functools.lru_cache(maxsize=None)(time_parser(self._hints.time_format))
        time, ids, xy, cells = [], [], [], []
        for line, fields in table.rows(first, block):
            if "date" in columns:
                fields[columns["time"]] = self.time_of(fields)
            time.append(table.value(line, fields, "time", moment, comma))
            ids.append(table.value(line, fields, "id", identifier).encode() if "id" in columns else self._vehicle)
            if len(self.axes) == 1:
                xy.append(table.value(line, fields, self.axes[0], rome.point)[:: -1 if "latlon" in columns else 1])
            else:
                xy.append(tuple([table.value(line, fields, axis, number, comma) for axis in self.axes]))
            if "cell" in columns:
                cells.append(table.value(line, fields, "cell", identifier).encode())
        served = np.array(cells, dtype="S") if "cell" in columns else None
        return Batch(np.array(time), np.array(ids, dtype="S"), np.array(xy) if self.axes else None, place, served)


def _loaded(table: Table, columns: Sequence[int], block: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Time, id, x and y by NumPy, which takes long numbers and uneven spacing nearly three times as fast as `csv`."""
    last = table.width - 1 if table.titles else table.least - 1
    for width in (32, MAX_ID_BYTES + 1):
        try:
            rows = np.loadtxt(
                io.StringIO(block.decode("ascii")),
                dtype=[("time", "f8"), ("id", f"S{width}"), ("x", "f8"), ("y", "f8"), ("last", "S1")],
                usecols=[*columns, last],
                delimiter=table.separator,
                comments=None,
                ndmin=1,
            )
        except ValueError:
            return None
        lengths = np.char.str_len(rows["id"])
        if lengths.max() < width:
            break
    else:
        return None
    ids = rows["id"].astype(f"S{max(lengths.max(), 1)}")
    if table.separator and (b" " in block or b"\t" in block):
        ids = np.char.strip(ids)
    if table.titles:
        fields = block.count(table.separator.encode()) + len(rows) if table.separator else len(block.split())
        if fields != len(rows) * table.width:
            return None
    time, xy = rows["time"].copy(), np.column_stack([rows["x"], rows["y"]])
    return (time, ids, xy) if np.isfinite(time).all() and np.isfinite(xy).all() and (ids != b"").all() else None
