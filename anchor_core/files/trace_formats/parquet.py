"""Parquet, read by PyArrow, with the same columns as a CSV file."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.columns import Columns, axes_of, described, wanted
from anchor_core.files.streams import Source
from anchor_core.files.times import is_pattern, time_parser, time_style, time_unit
from anchor_core.files.trace_formats import rome
from anchor_core.files.trace_formats.batch import Batch, Hints, Opened, stem, with_file_name
from anchor_core.files.trace_formats.roles import NEEDED, completed, titled_columns
from anchor_core.files.trace_formats.sumo_table import Vehicles
from anchor_core.text.fields import column_name, identifier, number, unit_factor

_ROWS = 1 << 15


def recognises(source: Source) -> bool:
    return source.head.startswith(b"PAR1")


def read(source: Source, hints: Hints) -> Opened:
    with _opened(source) as file:
        titles = file.schema_arrow.names
        first = next(file.iter_batches(1000), None)
    columns = titled_columns(titles, hints) or completed({}, titles, hints, titled=True)
    if not columns:
        expected = wanted(hints.columns, "--columns", NEEDED)
        raise InputError(f"{source.name}: its columns are {', '.join(titles)}; expected {expected}")
    sample = [] if first is None else list(zip(*map(_first_values, first.columns)))
    vehicles = Vehicles.of(titles, columns.get("id"), sample)
    times = first and _times(first, titles, columns)
    style = time_style(str(_first_values(times)[0]) if times else "", hints.time_format)
    for role in columns.keys() & {"x", "y", "lat", "lon", "time"}:
        settled = (style != "number" or hints.time_format) if role == "time" else role in hints.columns
        if not settled and unit_factor(title := titles[columns[role]], role) is None:
            cure = (
                "give it with --time-format" if role == "time" else "name the column in --columns to take it as it is"
            )
            raise InputError(f"{source.name}: we do not know the unit {column_name(title)[1]!r} of {title!r}; {cure}")
    return Opened(
        format="SUMO Parquet" if vehicles else "Parquet",
        batches=functools.partial(_batches, source, columns, vehicles, hints),
        columns=with_file_name(described(columns, titles)),
        time_style=style,
        time_unit=time_unit(titles[columns["time"]]) if style == "number" and not _is_ticks(times) else None,
        units=None if axes_of(columns) in ((), ("x", "y")) else "degrees",
        unused={title: [str(row[i]) for row in sample] for i, title in enumerate(titles) if i not in columns.values()},
    )


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[Any]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f'{source.name}: Parquet needs pyarrow; run pip install ".[parquet]" in the checkout'
        ) from None
    try:
        with source.seekable() as file:
            yield pyarrow.parquet.ParquetFile(file)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source.name}: cannot read it as Parquet ({error}); write or copy it again") from None


def _batches(source: Source, columns: Columns, vehicles: Vehicles | None, hints: Hints) -> Iterator[Batch]:
    with _opened(source) as file:
        titles, done, axes = file.schema_arrow.names, 0, axes_of(columns)
        needed = sorted({*columns.values(), *(column for column in vehicles or () if column is not None)})
        for part in file.iter_batches(_ROWS, columns=[titles[i] for i in needed]):
            numbers = np.arange(done + 1, (done := done + part.num_rows) + 1)
            source.position = source.size * done // max(file.metadata.num_rows, 1)
            if vehicles:
                blank = [None] * part.num_rows
                telling = [part.column(title).to_pylist() if i in vehicles else blank for i, title in enumerate(titles)]
                kept = np.fromiter(map(vehicles.has, zip(*telling)), bool)
                part, numbers = part.filter(kept), numbers[kept]
            if not part.num_rows:
                continue
            place = functools.partial(_row, source.name, numbers)
            values = {
                role: _values(part.column(titles[i]), role, place, hints)
                for role, i in columns.items()
                if role not in ("time", "date")
            }
            xy = None
            if len(axes) == 2:
                xy = np.column_stack([values[axis] * (unit_factor(titles[columns[axis]], axis) or 1) for axis in axes])
            elif axes:
                xy = values[axes[0]][:, :: -1 if "latlon" in axes else 1]
            ids = values.get("id", np.full(part.num_rows, (hints.vehicle or stem(source.name)).encode()))
            time = _values(_times(part, titles, columns), "time", place, hints)
            yield Batch(time, ids, xy, place, values.get("cell"))


def _row(name: str, numbers: np.ndarray, row: int) -> str:
    return f"{name}, row {numbers[row]}"


def _first_values(column: Any) -> list[Any]:
    """Times are given as text, since Python's own stop at microseconds."""
    import pyarrow

    return (column.cast(pyarrow.string()) if pyarrow.types.is_temporal(column.type) else column).to_pylist()


def _is_ticks(column: Any) -> bool:
    import pyarrow

    return column is not None and (pyarrow.types.is_timestamp(column.type) or pyarrow.types.is_duration(column.type))


def _times(part: Any, titles: list[str], columns: Columns) -> Any:
    """The column of times, with their dates if those have a column of their own."""
    import pyarrow.compute

    time = part.column(titles[columns["time"]])
    if "date" not in columns or ":" not in str(_first_values(time[:1])[0])[:3]:
        return time
    texts = (column.cast(pyarrow.string()) for column in (part.column(titles[columns["date"]]), time))
    return pyarrow.compute.binary_join_element_wise(*texts, " ")


def _values(column: Any, role: str, place: Callable[[int], str], hints: Hints) -> np.ndarray:
    import pyarrow

    kinds = pyarrow.types
    if kinds.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.null_count:
        row = column.is_null().index(True).as_py()
        raise InputError(f"{place(row)}: {role} is null or NaN; give a value or remove the row")
    if role == "time" and _is_ticks(column):
        ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
        whole, part = np.divmod(column.cast(pyarrow.int64()).to_numpy(), ticks)
        return whole + part / ticks
    as_text = role in ("id", "cell") or (role == "time" and is_pattern(hints.time_format))
    if not as_text and (kinds.is_integer(column.type) or kinds.is_floating(column.type)):
        values = column.to_numpy().astype(float)
        if np.isfinite(values).all():
            return values
    parsers: dict[str, Callable[[str], Any]] = {
        **dict.fromkeys(("id", "cell"), lambda text: identifier(text).encode()),
        **dict.fromkeys(("lonlat", "latlon"), rome.point),
        "time": time_parser(hints.time_format),
    }
    distinct = column.cast(pyarrow.string()).dictionary_encode()
    indices, parsed = distinct.indices.to_numpy(), []
    for i, text in enumerate(distinct.dictionary.to_pylist()):
        try:
            parsed.append(parsers.get(role, number)(text))
        except ValueError as error:
            raise InputError(f"{place(int((indices == i).argmax()))}: {role} {error}") from None
    return np.array(parsed)[indices]
