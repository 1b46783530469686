"""What traces in text and in Parquet have in common: columns with roles, which become batches."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files import values
from anchor_core.files.columns import Columns, axes_of, described
from anchor_core.files.times import is_pattern, time_style, time_unit
from anchor_core.files.trace_formats import rome
from anchor_core.files.trace_formats.batch import FILE_NAME, Batch, Hints, Opened
from anchor_core.files.trace_formats.dialect import DATE, dated
from anchor_core.files.trace_formats.sumo_table import Vehicles
from anchor_core.text.fields import MISSING, column_name, unit_factor


class Tabular(NamedTuple):
    name: str
    noun: str  # "line" or "row"
    titles: Sequence[str]  # none where there is no header
    columns: Columns
    sample: Sequence[Sequence[str]]  # the first rows, as text
    pieces: Callable[[set[int]], Iterator[tuple[np.ndarray, dict[int, Any]]]]  # rows' numbers, and those columns
    vehicle: str  # the id, if no column has one
    decimal_comma: bool = False

    def first(self, column: int) -> str:
        """The first value that is not missing."""
        return next((row[column] for row in self.sample if row[column].lower() not in MISSING), "")


def opened(table: Tabular, hints: Hints, form: str, sumo_form: str) -> Opened:
    columns, titles = table.columns, table.titles
    vehicles = Vehicles.of(titles, columns.get("id"), table.sample)
    _settle_date_and_clock(table, hints)
    if "lonlat" in columns and "lonlat" not in hints.columns:
        _order_point(table)
    time = " ".join(table.first(columns[role]) for role in ("date", "time") if role in columns)
    style, axes = time_style(time, hints.time_format), axes_of(columns)
    for role in [role for role in ("x", "y", "lat", "lon", "time") if titles and role in columns]:
        settled = (style != "number" or hints.time_format) if role == "time" else role in hints.columns
        if not settled and unit_factor(title := titles[columns[role]], role) is None:
            cure = "give it with --time-format" if role == "time" else "name it in --columns to take it as it is"
            raise InputError(f"{table.name}: we do not know the unit {column_name(title)[1]!r} of {title!r}; {cure}")
    scale = [unit_factor(titles[columns[axis]], axis) or 1 for axis in axes] if titles and len(axes) == 2 else [1, 1]
    labels = titles or [str(i + 1) for i in range(len(table.sample[0]))]
    return Opened(
        format=sumo_form if vehicles else form,
        batches=functools.partial(_batches, table, vehicles, style, hints, scale),
        columns={"id": FILE_NAME, **described(columns, titles)} if "id" not in columns else described(columns, titles),
        time_style=style,
        time_unit=time_unit(titles[columns["time"]]) if titles and style == "number" else None,
        units=None if axes in ((), ("x", "y")) else "degrees",
        likely_units="metres" if scale[0] != 1 else None,
        unused={
            title: each for i, (title, each) in enumerate(zip(labels, zip(*table.sample))) if i not in columns.values()
        },
    )


def _settle_date_and_clock(table: Tabular, hints: Hints) -> None:
    """Finds the clock of a bare date, and the date of a bare clock, whatever their titles."""
    columns, time = table.columns, table.first(table.columns["time"])
    others = {i: table.first(i) for i in range(len(table.titles)) if i not in columns.values()}
    has_clock = is_pattern(hints.time_format) and re.search("%[HIT]", hints.time_format or "")
    if DATE.fullmatch(time) and ("time" not in hints.columns or has_clock):
        clocks = [i for i, text in others.items() if dated(text) or ":" in text[1:3]]
        days = [(row[columns["id"]] if "id" in columns else "", row[columns["time"]]) for row in table.sample]
        if len(clocks) > 1 or (not clocks and len(set(days)) < len(days)):
            raise InputError(
                f"{table.name}: its time, such as {time!r}, is only a date; name the clock with --columns date=…,time=…"
            )
        if clocks:
            columns.update(date=columns["time"], time=clocks[0])
            time = others[clocks[0]]
    dates = [i for i, text in others.items() if DATE.fullmatch(text)]
    if ":" in time[:3] and "date" not in columns and len(dates) == 1 and not hints.time_format:
        columns["date"] = dates[0]
    if "date" in columns and ":" not in time[:3] and (DATE.match(time) or not is_pattern(hints.time_format)):
        date = columns.pop("date")
        if len(time) < 9 and not hints.time_format and len({row[date] for row in table.sample}) > 1:
            raise InputError(
                f"{table.name}: its times are numbers, so its dates would not be used; give a --time-format for both, "
                "such as '%Y-%m-%d %H%M%S', or --time-format s for the numbers alone"
            )


def _order_point(table: Tabular) -> None:
    column = table.columns.pop("lonlat")
    role = rome.order_of(table.first(column))
    if role is None and not table.titles:
        cure = f"say which with --columns lonlat={column + 1} or --columns latlon={column + 1}"
        raise InputError(f"{table.name}: its points could have longitude or latitude first; {cure}")
    table.columns[role or "lonlat"] = column


def _batches(
    table: Tabular, vehicles: Vehicles | None, style: str, hints: Hints, scale: Sequence[float]
) -> Iterator[Batch]:
    pattern = hints.time_format if is_pattern(hints.time_format) else None
    for numbers, piece in table.pieces({*table.columns.values(), *(i for i in vehicles or () if i is not None)}):
        if vehicles:
            kept = vehicles.rows_in(piece)
            numbers, piece = numbers[kept], {i: column.filter(kept) for i, column in piece.items()}
        if len(numbers):
            columns = {role: piece[i] for role, i in table.columns.items()}
            yield _batch(table, columns, numbers, style, pattern, scale)


def _batch(
    table: Tabular,
    columns: dict[str, Any],
    numbers: np.ndarray,
    style: str,
    pattern: str | None,
    scale: Sequence[float],
) -> Batch:
    def place(row: int) -> str:
        return f"{table.name}, {table.noun} {numbers[row]}"

    def read(role: str, convert: Callable[..., np.ndarray], *options: Any) -> np.ndarray:
        try:
            return convert(columns[role], *options)
        except values.BadValue as error:
            raise InputError(f"{place(error.args[0])}: {role} {error.args[1]}") from None

    if "date" in columns:
        columns["time"] = values.joined(columns["date"], columns["time"])
    time, xy, axes = read("time", values.times, style, pattern, table.decimal_comma), None, axes_of(table.columns)
    if len(axes) == 1:
        xy = read(axes[0], values.points)[:, :: -1 if "latlon" in axes else 1]
    elif axes:
        x, y = (read(axis, values.numbers, table.decimal_comma) * factor for axis, factor in zip(axes, scale))
        for row in np.flatnonzero(np.isnan(x) != np.isnan(y)):  # Beside a number, NaN is a fault and no missing fix.
            axis = axes[int(np.isnan(y[row]))]
            if str(columns[axis][row].as_py()).strip().lower() == "nan":
                raise InputError(f"{place(int(row))}: {axis} is NaN; give a number or remove the row")
        xy = np.column_stack([x, y])
    ids = read("id", values.identifiers) if "id" in columns else np.full(len(time), table.vehicle.encode())
    return Batch(time, ids, xy, place, read("cell", values.identifiers) if "cell" in columns else None)
