"""Trace formats. Each reader yields batches in the file's own order and units, with ids as UTF-8 bytes."""

from __future__ import annotations

import contextlib
import functools
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.fields import (
    MAX_ID_BYTES,
    POSITION_NAMES,
    column_name,
    find_columns,
    identifier,
    number,
    seconds,
)
from anchor_core.files.regular_rows import Irregular, RegularRows
from anchor_core.files.streams import CutOff, Source
from anchor_core.files.tables import Columns, Table

_OWNERS = ("vehicle", "veh", "ue", "cab", "taxi", "car", "device", "user", "track", "trip", "object", "bus", "node")
_NAMES = {
    **POSITION_NAMES,
    "time": ("time", "timestamp", "t", "datetime", "timesteptime", "timestep", "ts", "epoch", "unixtime", "seconds"),
    "date": ("date",),
    # A plain `id` beside `vehicle_id` numbers the rows.
    "id": (*(f"{owner}id" for owner in _OWNERS), "vehicle", "ue", "id", "name", *_OWNERS, "imsi", "supi"),
}
_EXPECTED = "rows of `time id x y`, a header that names time, id, and x and y or lat and lon, SUMO FCD XML or Parquet"


class Batch(NamedTuple):
    time: np.ndarray  # (m,)
    ids: np.ndarray  # (m,) bytes
    xy: np.ndarray  # (m, 2) x and y, or longitude and latitude
    units: str | None  # "metres" or "degrees", where the file says so
    place: Callable[[int], str]  # where a row is in the file, such as "line 7"


def read_batches(source: Source) -> Iterator[Batch]:
    readers = {b"PAR1": _parquet, b"<": _fcd}
    return next((reader for magic, reader in readers.items() if source.text_head.startswith(magic)), _text)(source)


def _header(fields: Sequence[str]) -> Columns | None:
    columns = find_columns(fields, _NAMES)
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")
    for axes, others in ((("lat", "lon"), ("x", "y")), (("x", "y"), ("lat", "lon"))):
        if {"time", "id", *axes} <= set(columns):
            return {role: i for role, i in columns.items() if role not in others}
    return None


def _bare(fields: Sequence[str]) -> Columns | None:
    numeric = r"(?i)[-+]?([\d.,]*\d\.?(e[-+]?\d+)?|nan|inf)"
    if len(fields) < 4 or not all(re.fullmatch(numeric, field) for field in fields[2:4]):
        return None
    return (
        {"time": 0, "id": 1, "x": 2, "y": 3}
        if re.fullmatch(r"[-+]?\d[-+\d.,:/eETZ]*( [-+\d.:Z]*:[-+\d.:Z]*)?", fields[0])
        else None
    )


def _text(source: Source) -> Iterator[Batch]:
    table = Table(source, _header, _bare, _EXPECTED)
    axes = ("lon", "lat") if "lat" in table.columns else ("x", "y")
    units = "degrees" if "lat" in axes else "metres" if table.factor("x") != 1 else None
    scale = [table.factor(axis) for axis in axes]
    for first, block in table.blocks():
        time, ids, xy = _plain_block(table, axes, block) or _any_block(table, axes, first, block)
        if len(time):
            if table.factor("time") != 1:
                time = time / (1 / table.factor("time"))
            place = functools.partial(_line_of, table, first, block)
            yield Batch(time, ids, xy if scale == [1, 1] else xy * scale, units, place)


def _line_of(table: Table, first: int, block: bytes, row: int) -> str:
    return f"line {list(table.rows(first, block))[row][0]}"


def _plain_block(table: Table, axes: Sequence[str], block: bytes) -> tuple[np.ndarray, ...] | None:
    """The fast parsers, for a block with nothing unusual in it. Anything doubtful is left to `_any_block`."""
    if not block.isascii() or b'"' in block or block.isspace() or "date" in table.columns or table.decimal_comma:
        return None
    columns = [table.columns[role] for role in ("time", "id", *axes)]
    with contextlib.suppress(Irregular):
        regular = RegularRows(block, table.separator, table.width)
        time, x, y = (regular.numbers(columns[i]) for i in (0, 2, 3))
        if min(columns) == 0 or not (block.startswith(b"#") or b"\n#" in block):
            return time, regular.texts(columns[1]), np.column_stack([x, y])
    if block.startswith(b"#") or b"\n#" in block:
        return None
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


def _any_block(table: Table, axes: Sequence[str], first: int, block: bytes) -> tuple[np.ndarray, ...]:
    time, ids, xy = [], [], []
    comma, at, day = table.decimal_comma, table.columns["time"], table.columns.get("date")
    moment = functools.lru_cache(maxsize=None)(seconds)
    for line, fields in table.rows(first, block):
        if day is not None and ":" in fields[at][:3]:
            fields[at] = f"{fields[day]} {fields[at]}"
        time.append(table.value(line, fields, "time", moment, comma))
        ids.append(table.value(line, fields, "id", identifier).encode())
        xy.append(
            (table.value(line, fields, axes[0], number, comma), table.value(line, fields, axes[1], number, comma))
        )
    return np.array(time), np.array(ids, dtype="S"), np.array(xy)


def _fcd(source: Source) -> Iterator[Batch]:
    """SUMO's floating car data. Its opening comment, if there is one, says whether x and y are degrees."""
    units = None
    if re.search(rb'<fcd-output.geo value="(true|1|yes|on)"', source.text_head, re.IGNORECASE):
        units = "degrees"
    elif b"<fcd-output value=" in source.text_head and re.search(rb' x="-?\d+\.\d\d"', source.text_head):
        units = "metres"
    parser = expat.ParserCreate()
    rows: list[tuple[float, bytes, float, float, int]] = []
    now: float | None = None
    root = None

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal now, root
        line, key = parser.CurrentLineNumber, ""
        root = root or tag
        if root != "fcd-export":
            raise InputError(f"{source.name}: this XML is <{root}>, not a trace; write one with sumo --fcd-output")
        try:
            if tag == "timestep":
                now = seconds(attributes[(key := "time")])
            elif tag == "vehicle" and now is not None:
                name = identifier(attributes[(key := "id")]).encode()
                rows.append((now, name, number(attributes[(key := "x")]), number(attributes[(key := "y")]), line))
        except KeyError:
            raise InputError(f"{source.name}, line {line}: <{tag}> has no {key}; have sumo write it") from None
        except ValueError as error:
            raise InputError(f"{source.name}, line {line}: {key} {error}") from None

    def batch() -> Iterator[Batch]:
        if rows:
            time, ids, x, y, lines = zip(*rows)
            rows.clear()
            yield Batch(np.array(time), np.array(ids), np.column_stack([x, y]), units, lambda i: f"line {lines[i]}")

    parser.StartElementHandler = start
    ended = False
    try:
        for block in source.blocks():
            parser.Parse(block if parser.CurrentByteIndex > 0 else block.lstrip(), False)
            yield from batch()
        ended = True
        parser.Parse(b"", True)
    except (expat.ExpatError, CutOff) as error:
        if root is None or (isinstance(error, expat.ExpatError) and not ended):
            line = parser.CurrentLineNumber
            raise InputError(f"{source.name}, line {line}: not valid XML ({error}); correct it") from None
        warnings.warn(
            f"{source.name} is cut off at line {parser.CurrentLineNumber}, in the step at {now} s; read up to there",
            stacklevel=2,
        )
    except LookupError as error:
        raise InputError(f"{source.name}: {error}; save it as UTF-8") from None
    yield from batch()


def _parquet(source: Source) -> Iterator[Batch]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f'{source.name}: Parquet needs pyarrow; run pip install ".[parquet]" in the checkout'
        ) from None
    try:
        with source.seekable() as file:
            parquet = pyarrow.parquet.ParquetFile(file)
            titles = parquet.schema_arrow.names
            columns = _header(titles)
            if not columns:
                raise InputError(
                    f"{source.name}: its columns are {', '.join(titles)}; name time, id, and x and y or lat and lon"
                )
            roles = ("time", "id", *(("lon", "lat") if "lat" in columns else ("x", "y")))
            done = 0
            for part in parquet.iter_batches(1 << 15, columns=[titles[columns[role]] for role in roles]):
                values = []
                for role in roles:
                    title = titles[columns[role]]
                    values.append(_arrow_column(part.column(title), role, title, f"{source.name}, row", done + 1))
                place = functools.partial(lambda first, i: f"row {first + i}", done + 1)
                done += part.num_rows
                source.position = source.size * done // max(parquet.metadata.num_rows, 1)
                if part.num_rows:
                    time, ids, x, y = values
                    yield Batch(time, ids, np.column_stack([x, y]), "degrees" if "lat" in roles else None, place)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source.name}: cannot read it as Parquet ({error}); write or copy it again") from None


def _arrow_column(column: Any, role: str, title: str, place: str, first: int) -> np.ndarray:
    import pyarrow

    kinds, factor = pyarrow.types, column_name(title)[1]
    if kinds.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.null_count:
        row = first + column.is_null().index(True).as_py()
        raise InputError(f"{place} {row}: {role} is null or NaN; give a value or remove the row")
    if role == "time" and (kinds.is_timestamp(column.type) or kinds.is_duration(column.type)):
        ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
        whole, part = np.divmod(column.cast(pyarrow.int64()).to_numpy(), ticks)
        return whole + part / ticks
    if role != "id" and (kinds.is_integer(column.type) or kinds.is_floating(column.type)):
        values = column.to_numpy().astype(float)
        if np.isfinite(values).all():
            return values * factor
    distinct = column.cast(pyarrow.string()).dictionary_encode()
    parse: Any = {"id": lambda text: identifier(text).encode(), "time": seconds}.get(role, lambda t: number(t) * factor)
    indices, parsed = distinct.indices.to_numpy(), []
    for i, text in enumerate(distinct.dictionary.to_pylist()):
        try:
            parsed.append(parse(text))
        except ValueError as error:
            raise InputError(f"{place} {first + int((indices == i).argmax())}: {role} {error}") from None
    return np.array(parsed)[indices]
