"""What traces in text and in Parquet have in common: columns with roles, which become batches."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from anchor_core.errors import InputError, placed_in
from anchor_core.files import values
from anchor_core.files.columns import Columns, axes_of, described
from anchor_core.files.times import DATE, has_clock, is_pattern, time_style, time_unit
from anchor_core.files.trace_formats.batch import FILE_NAME, Batch, Hints, Opened
from anchor_core.files.trace_formats.sumo_table import sumo_columns, vehicles_in
from anchor_core.text.fields import MISSING, rough, scale_of

# Dates only under the title `date`: 20240304, a spreadsheet's count of days, and a day at midnight.
_OTHER_DATE = re.compile(r"(19|20)\d{6}|[3-5]\d{4}|\S+[T ]00:00(:00)?(\.0+)?")


class Tabular(NamedTuple):
    name: str
    noun: str  # "line" or "row"
    titles: Sequence[str]  # none where there is no header
    columns: Columns
    sample: Sequence[Sequence[str]]  # the first rows, as text
    pieces: Callable[[list[int]], Iterator[tuple[np.ndarray, dict[int, Any]]]]  # rows' numbers, and those columns
    vehicle: str  # the id, if no column has one
    decimal_comma: bool = False

    def opened(self, hints: Hints, form: str, sumo_form: str) -> Opened:
        columns, sumo = self.columns, sumo_columns(self.titles, self.columns, self.sample)
        with placed_in(self.name):
            self._settle_date_and_clock(hints)
            if "lonlat" in columns and "lonlat" not in hints.columns:
                self._order_point()
            time = " ".join(self._first(columns[role]) for role in ("date", "time") if role in columns)
            style, axes = time_style(time, hints.time_format), axes_of(columns)
            titles = {role: self.titles[i] if self.titles else "" for role, i in columns.items()}
            scale_of(titles["time"], "time", style != "number" or hints.time_format, "give it with --time-format")
            cure = "name it in --columns to take it as it is"
            scale = [scale_of(titles[axis], axis, axis in hints.columns, cure) for axis in axes if len(axes) == 2]
        others = enumerate(zip(self.titles or map(str, itertools.count(1)), zip(*self.sample)))
        return Opened(
            format=sumo_form if sumo else form,
            batches=functools.partial(self._batches, sumo, style, hints.time_format, scale),
            columns={**({} if "id" in columns else {"id": FILE_NAME}), **described(columns, self.titles)},
            time_style=style,
            time_unit=time_unit(titles["time"]) if style == "number" else None,
            units=None if axes in ((), ("x", "y")) else "degrees",
            likely_units="metres" if scale and scale[0] != 1 else None,
            unused={title: texts for i, (title, texts) in others if i not in columns.values()},
        )

    def _first(self, column: int) -> str:
        """The first value that is not missing."""
        return next((row[column] for row in self.sample if row[column].lower() not in MISSING), "")

    def _settle_date_and_clock(self, hints: Hints) -> None:
        """Finds the clock of a bare date, and the date of a bare clock, whatever their titles."""
        columns, time = self.columns, self._first(self.columns["time"])
        others = {i: self._first(i) for i in range(len(self.titles)) if i not in columns.values()}
        titled_date = self.titles and self.titles[columns["time"]].lower() == "date"
        is_date = DATE.fullmatch(time) or (titled_date and _OTHER_DATE.fullmatch(time))
        if is_date and ("time" not in hints.columns or re.search("%[HIT]", hints.time_format or "")):
            clocks = [i for i, text in others.items() if has_clock(text) or ":" in text[1:3]]
            days = [(row[columns["id"]] if "id" in columns else "", row[columns["time"]]) for row in self.sample]
            if len(clocks) > 1 or (not clocks and len(set(days)) < len(days)):
                cure = "name the clock with --columns date=…,time=…"
                raise InputError(f"its time, such as {time!r}, is only a date; {cure}")
            if clocks:
                columns.update(date=columns["time"], time=clocks[0])
                time = others[clocks[0]]
        dates = [i for i, text in others.items() if DATE.fullmatch(text)]
        if ":" in time[:3] and "date" not in columns and len(dates) == 1 and not hints.time_format:
            columns["date"] = dates[0]
        if "date" in columns and ":" not in time[:3] and (DATE.match(time) or not is_pattern(hints.time_format)):
            date = columns.pop("date")
            if len(time) < 9 and not hints.time_format and len({row[date] for row in self.sample}) > 1:
                raise InputError(
                    "its times are numbers, so its dates would not be used; give a --time-format for both, "
                    "such as '%Y-%m-%d %H%M%S', or --time-format s for the numbers alone"
                )

    def _order_point(self) -> None:
        """Standard WKT has longitude first. Rome's taxis do not, and would otherwise be in Ethiopia."""
        column = self.columns["lonlat"]
        first, second = map(rough, found.groups()) if (found := re.match(values.POINT, self._first(column))) else (0, 0)
        if abs(second) > 90 or (41 < first < 43 and 11.5 < second < 13.5):
            self.columns["latlon"] = self.columns.pop("lonlat")
        elif abs(first) <= 90 and not self.titles:
            cure = f"say which with --columns lonlat={column + 1} or --columns latlon={column + 1}"
            raise InputError(f"its points could have longitude or latitude first; {cure}")

    def _batches(self, sumo: Columns, style: str, time_format: str | None, scale: Sequence[float]) -> Iterator[Batch]:
        axes, where = axes_of(self.columns), f"{self.name}, {self.noun}"

        def read(role: str, convert: Callable[..., np.ndarray], *options: Any) -> np.ndarray:
            try:
                return convert(columns[role], *options)
            except values.BadValue as error:
                raise InputError(f"{where} {numbers[error.args[0]]}: {role} {error.args[1]}") from None

        for numbers, piece in self.pieces(sorted({*self.columns.values(), *sumo.values()})):
            if sumo:
                kept = vehicles_in(piece, sumo)
                numbers, piece = numbers[kept], {i: column.filter(kept) for i, column in piece.items()}
            if not len(numbers):
                continue
            columns = {role: piece[i] for role, i in self.columns.items()}
            if "date" in columns:
                columns["time"] = values.joined(columns["date"], columns["time"])
            time, xy = read("time", values.times, style, time_format, self.decimal_comma), None
            if len(axes) == 1:
                xy = read(axes[0], values.points)[:, :: -1 if "latlon" in axes else 1]
            elif axes:
                x, y = (read(axis, values.numbers, self.decimal_comma) * factor for axis, factor in zip(axes, scale))
                for row in np.flatnonzero(np.isnan(x) != np.isnan(y)):  # Beside a number, NaN is a fault and no gap.
                    axis = axes[int(np.isnan(y[row]))]
                    if str(columns[axis][row].as_py()).strip().lower() == "nan":
                        raise InputError(f"{where} {numbers[row]}: {axis} is NaN; give a number or remove the row")
                xy = np.column_stack([x, y])
            ids = read("id", values.identifiers) if "id" in columns else np.full(len(time), self.vehicle.encode())
            yield Batch(where, numbers, time, ids, xy, read("cell", values.identifiers) if "cell" in columns else None)
