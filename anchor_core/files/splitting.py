"""Splits delimited text into fields with PyArrow. A separator of None is any run of blanks."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from anchor_core.errors import InputError
from anchor_core.files.streams import BLOCK_BYTES, Source

IsRow = Callable[[Sequence[str]], bool]


def split_file(
    source: Source, skip: int, separator: str | None, width: int, wanted: Sequence[int], is_row: IsRow
) -> Iterator[tuple[np.ndarray, Any, list[Any]]]:
    """For each block below `skip` lines: the line on which each row begins, and what `_split` gives."""

    def unless_comment(line: re.Match[bytes]) -> bytes:
        return line[0] if is_row(split_line(line[0].decode(), separator)) else b""

    # A quoted field ends before a separator or with its line. One that does not takes in the rest of the block.
    ends = b"\\n" + re.escape((separator or " ").encode())
    quoted = re.compile(rb'(?s)(?<![^%b])"(?:(?:[^"]|"")*"(?= *[%b])|.*)' % (ends, ends))
    first, held = skip + 1, b""
    for stored in source.lines():
        block, skip = held + stored.split(b"\n", skip)[-1], 0
        if not block:
            continue
        block = _unpadded(block, separator)
        text = np.frombuffer(block, dtype=np.uint8)
        count = int(np.count_nonzero(breaks := text == 10))
        # Ids have a # too, and the search is slow, so it is made only if a line begins with a blank, a quote or a #.
        if b"#" in block and min(text[0], text[1:][breaks[:-1]].min(initial=255)) <= ord("#"):
            block = re.sub(rb'(?m)^[ "]*#.*', unless_comment, block)
        columns, uneven = _split(block, separator, width, wanted)
        lines, held = np.arange(first, first + count), b""
        if columns.num_rows + len(uneven) < len(lines) or block.count(b'"', block.rfind(b"\n", 0, -1) + 1) % 2:
            # Some quoted fields run over several lines, and the last may go on in the next block.
            *rows, unclosed = quoted.sub(lambda field: field[0].replace(b"\n", b"\0"), block).split(b"\n")
            lines = np.cumsum([first, *(1 + row.count(b"\0") for row in rows)])
            if unclosed:
                held = block
                if len(held) > 3 * BLOCK_BYTES:
                    break
                continue
            lines = lines[:-1]
        first += count
        yield lines, columns, uneven
    if held:
        raise InputError(f"{source.name}, line {lines[-1]}: a quoted field is never closed; add the closing quote")


def split_lines(lines: Sequence[str], separator: str | None, width: int = 1) -> list[list[str]]:
    """A few lines' fields without padding, or none where all are empty. It is quickest if most have `width` fields."""
    rows = [line.split(separator) for line in lines]
    if '"' in (text := "\n".join([*lines, ""])):
        columns, uneven = _split(_unpadded(text.encode(), separator), separator, width, range(width))
        rows = [list(row.values()) for row in columns.to_pylist()]
        for row in uneven:
            rows.insert(row.number - 1, split_lines([row.text], separator, row.actual_columns)[0])
    return [list(map(str.strip, row)) if "".join(row).strip() else [] for row in rows]


def split_line(line: str, separator: str | None) -> list[str]:
    return split_lines([line], separator)[0]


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


def _split(block: bytes, separator: str | None, width: int, wanted: Sequence[int]) -> tuple[Any, list[Any]]:
    """The `wanted` columns of the rows that have `width` fields, and the other rows."""
    uneven: list[Any] = []

    def set_aside(row: Any) -> str:
        uneven.append(row)
        return "skip"

    names = list(map(str, wanted))
    columns = pyarrow.csv.read_csv(
        pa.BufferReader(block),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(block) + 1, column_names=list(map(str, range(width)))
        ),
        pyarrow.csv.ParseOptions(delimiter=separator or " ", ignore_empty_lines=False, invalid_row_handler=set_aside),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string()), include_columns=names
        ),
    )
    return columns, uneven
