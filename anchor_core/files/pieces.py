"""Splits a long table into columns with PyArrow, a block at a time."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from anchor_core.files.streams import BLOCK_BYTES
from anchor_core.files.tables import Table


def pieces(table: Table, wanted: Collection[int]) -> Iterator[tuple[np.ndarray, dict[int, Any]]]:
    """The rows' line numbers, and the `wanted` columns as text. The rows are those that `Table.rows` gives."""
    separator = re.escape((table.separator or " ").encode())
    quoted = re.compile(rb'(?<![^\n%s])"(?:[^"]|"")*("|\Z)' % separator)
    first, held = table.skip + 1, b""
    for block in table.blocks():
        block = _unpadded(held + block, table.separator)
        text = np.frombuffer(block, dtype=np.uint8)
        unpaired = b'"' in block and np.count_nonzero(text == ord('"')) % 2
        if unpaired and (unclosed := next((found for found in quoted.finditer(block) if not found[1]), None)):
            held, opened = block, first + block.count(b"\n", 0, unclosed.start())
            if len(held) > 3 * BLOCK_BYTES:
                break
            continue
        held, count = b"", int(np.count_nonzero(text == 10))
        if b"#" in block:
            block = re.sub(rb'(?m)^[ "]*#.*', lambda line: b"" if table.is_remark(line[0].decode()) else line[0], block)
        columns, uneven = _split(table, block, sorted(wanted))
        lines = np.arange(first, first + count)
        if columns.num_rows + len(uneven) < count:  # Some quoted fields run over several lines.
            rows = quoted.sub(lambda field: field[0].replace(b"\n", b"\0"), block).split(b"\n")[:-1]
            lines = np.cumsum([first, *(1 + row.count(b"\0") for row in rows[:-1])])
        first += count
        if uneven:
            lines, columns = _with_uneven(table, lines, columns, uneven)
        if len(lines):
            yield _without_fillers(table, lines, columns)
    if held:
        raise table.error(opened, "a quoted field is never closed; add the closing quote")


def _unpadded(block: bytes, separator: str | None) -> bytes:
    """PyArrow takes one character between fields, and a quote only at a field's very start."""
    text = np.frombuffer(block, dtype=np.uint8)
    if separator:
        padded = b'"' in block and b" " in block and ((text[1:] == ord('"')) & (text[:-1] == ord(" "))).any()
        return re.sub(rb'(?<![^\n%s]) +"' % re.escape(separator.encode()), b'"', block) if padded else block
    blank = text <= ord(" ")
    if b"\t" not in block and not blank[0] and not (blank[1:] & blank[:-1]).any():
        return block
    text = np.where(blank & (text != 10), np.uint8(ord(" ")), text)
    return text[(text != ord(" ")) | np.append(False, ~blank[:-1])].tobytes().replace(b" \n", b"\n")


def _split(table: Table, block: bytes, wanted: list[int]) -> tuple[Any, list[Any]]:
    """The rows that are as wide as the file's usual one, and the others."""
    uneven: list[Any] = []

    def set_aside(row: Any) -> str:
        uneven.append(row)
        return "skip"

    names = list(map(str, wanted))
    columns = pyarrow.csv.read_csv(
        pa.BufferReader(block),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(block) + 1, column_names=list(map(str, range(table.usual_width)))
        ),
        pyarrow.csv.ParseOptions(
            delimiter=table.separator or " ", ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string()), include_columns=names
        ),
    )
    return columns, uneven


def _with_uneven(table: Table, lines: np.ndarray, columns: Any, uneven: list[Any]) -> tuple[np.ndarray, Any]:
    rows = {int(lines[row.number - 1]): table.fields(int(lines[row.number - 1]), row.text) for row in uneven}
    rows = {line: fields + [""] * table.usual_width for line, fields in rows.items() if fields}
    more = pa.table({name: [row[int(name)] for row in rows.values()] for name in columns.column_names}, columns.schema)
    lines = np.append(np.delete(lines, [row.number - 1 for row in uneven]), np.fromiter(rows, int))
    return np.sort(lines), pa.concat_tables([columns, more]).take(lines.argsort())


def _without_fillers(table: Table, lines: np.ndarray, columns: Any) -> tuple[np.ndarray, dict[int, Any]]:
    """Without empty rows, and the header where it comes again."""
    found = dict(zip(map(int, columns.column_names), columns.combine_chunks().to_batches()[0].columns))
    time = table.columns["time"]
    has_title = table.titles and pc.any(pc.ends_with(found[time], table.titles[time])).as_py()
    if not has_title and pc.min(pc.binary_length(found[time])).as_py():
        return lines, found
    kept = np.zeros(len(lines), dtype=bool)
    for i, column in found.items():
        fillers = pa.array(["", *table.titles[i : i + 1]])
        kept |= ~pc.is_in(pc.utf8_trim_whitespace(column), fillers).to_numpy(zero_copy_only=False)
    return lines[kept], {i: column.filter(kept) for i, column in found.items()}
