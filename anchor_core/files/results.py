"""Tables of results, written row by row as CSV or Parquet."""

from __future__ import annotations

import contextlib
import csv
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from anchor_core.errors import InputError
from anchor_core.files.streams import replacing

Row = Mapping[str, Any]
_GROUP_ROWS = 1024


def check_table_path(path: str | os.PathLike[str]) -> None:
    """Refuse before the work is done what `writing_table` would refuse after it."""
    if Path(path).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path}: cannot tell the format; end the name in .csv or .parquet")
    if Path(path).is_dir():
        raise InputError(f"{path}: this is a folder; name a file")


@contextlib.contextmanager
def writing_table(path: str | os.PathLike[str]) -> Iterator[Callable[[Row], None]]:
    """A function that adds a row. Its values are numbers, None for a missing number, text, or lists of ids."""
    check_table_path(path)
    with replacing(path) as scratch, (_csv if Path(path).suffix.lower() == ".csv" else _parquet)(scratch) as add:
        yield add


def write_rows(path: str | os.PathLike[str], rows: Iterable[Row]) -> None:
    with writing_table(path) as add:
        for row in rows:
            add(row)


@contextlib.contextmanager
def _csv(path: Path) -> Iterator[Callable[[Row], None]]:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer, count = csv.writer(file, lineterminator="\n"), itertools.count()

        def add(row: Row) -> None:
            if not next(count):
                writer.writerow(row)
            # In a JSON list, a spreadsheet cannot take 007 for a number, 1-2 for a date or =A1 for a formula.
            writer.writerow([json.dumps(value) if isinstance(value, list) else value for value in row.values()])

        yield add


@contextlib.contextmanager
def _parquet(path: Path) -> Iterator[Callable[[Row], None]]:
    import pyarrow as pa
    import pyarrow.parquet

    kinds = {bool: pa.bool_(), int: pa.int64(), str: pa.string(), list: pa.list_(pa.string())}
    rows: list[Row] = []
    writer: Any = None

    def add(row: Row) -> None:
        nonlocal writer
        if not writer:  # A value that the first row lacks is a number, except for an expected site.
            types = {key: kinds.get(str if key == "expected" else type(row[key]), pa.float64()) for key in row}
            writer = files.enter_context(pyarrow.parquet.ParquetWriter(path, pa.schema(types)))
        if len(rows) == _GROUP_ROWS:
            writer.write_table(pa.Table.from_pylist(rows, writer.schema))
            rows.clear()
        rows.append(row)

    with contextlib.ExitStack() as files:
        yield add
        if rows:
            writer.write_table(pa.Table.from_pylist(rows, writer.schema))
