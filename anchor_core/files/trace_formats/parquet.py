"""Parquet, with the same columns as a CSV file."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from anchor_core.errors import InputError
from anchor_core.files.columns import wanted
from anchor_core.files.streams import Source
from anchor_core.files.trace_formats.batch import Hints, Opened, stem
from anchor_core.files.trace_formats.roles import NEEDED, completed, titled_columns
from anchor_core.files.trace_formats.tabular import Tabular

_ROWS = 1 << 15


def recognises(source: Source) -> bool:
    return source.head.startswith(b"PAR1")


def read(source: Source, hints: Hints) -> Opened:
    with _opened(source) as file:
        schema, first = file.schema_arrow, next(file.iter_batches(1000), None)
    titles = schema.names
    columns = titled_columns(titles, hints) or completed({}, titles, hints, titled=True)
    if not columns:
        expected = wanted(hints.columns, "--columns", NEEDED)
        raise InputError(f"{source.name}: its columns are {', '.join(titles)}; expected {expected}")
    sample = [] if first is None else list(zip(*map(_texts, first.columns)))
    pieces = functools.partial(_pieces, source)
    table = Tabular(source.name, "row", titles, columns, sample, pieces, hints.vehicle or stem(source.name))
    result = table.opened(hints, "Parquet", "SUMO Parquet")
    return result._replace(time_unit=None) if pa.types.is_duration(schema[columns["time"]].type) else result


def _texts(column: Any) -> list[str]:
    """Python's own times stop at microseconds, so PyArrow writes them."""
    column = column.cast(pa.string()) if pa.types.is_temporal(column.type) else column
    return ["" if value is None else str(value) for value in column.to_pylist()]


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[Any]:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(source.unpacked()) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source.name}: cannot read it as Parquet ({error}); write or copy it again") from None


def _pieces(source: Source, needed: list[int]) -> Iterator[tuple[np.ndarray, dict[int, Any]]]:
    with _opened(source) as file:
        titles, done = file.schema_arrow.names, 0
        for part in file.iter_batches(_ROWS, columns=[titles[i] for i in needed]):
            numbers = np.arange(done + 1, (done := done + part.num_rows) + 1)
            source.share_read = done / max(file.metadata.num_rows, 1)
            yield numbers, {i: part.column(titles[i]) for i in needed}
