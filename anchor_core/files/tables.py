"""Delimited text as people save it: finds the separator, the header and the first row, and splits the rest."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Optional, TypeVar

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.fields import column_name
from anchor_core.files.streams import Source
from anchor_core.text import decode

T = TypeVar("T")
Columns = dict[str, int]
Recogniser = Callable[[Sequence[str]], Optional[Columns]]

_SEPARATORS = ("\t", ";", ",", "|", None)  # None is any run of blanks.
_PREAMBLE_LINES = 100


class Table:
    """`header(fields)` gives the columns if a line is the header, and `bare(fields)` if it is a row without one."""

    def __init__(self, source: Source, header: Recogniser, bare: Recogniser, expected: str) -> None:
        self.source = source
        head = decode(next(source.lines(1 << 16), b"")).split("\n")
        self.skip, self.separator, fields, self.columns, named = self._recognise(head, header, bare, expected)
        self.titles = fields if named else []
        self.width = len(fields)
        for role, i in self.columns.items():
            if named and [title.lower() for title in fields].count(fields[i].lower()) > 1:
                raise self.error(self.skip, f"two columns are named {fields[i]!r}; keep one for {role}")
        # With no header, a short row has lost a field and the others may have shifted.
        self.least = max(self.columns.values()) + 1 if named and self.separator else self.width
        if not named:
            self.least = min(self.width, max(self.columns.values()) + 2)
        sample = [row for line in head[self.skip : self.skip + 200] if (row := _split(line, self.separator))]
        # Beside a semicolon any comma marks decimals. Elsewhere 1,500 alone proves nothing.
        pattern = r"-?[\d.]+,\d+" if self.separator == ";" else r"-?([\d.]+,(\d\d?|\d{4,})|(\d{4,}|0),\d+)"
        numeric = [i for role, i in self.columns.items() if role != "id"]
        self.decimal_comma = any(re.fullmatch(pattern, row[i]) for row in sample for i in numeric if i < len(row))

    def _recognise(
        self, head: Sequence[str], header: Recogniser, bare: Recogniser, expected: str
    ) -> tuple[int, str | None, list[str], Columns, bool]:
        above: list[tuple[int, str]] = []
        for at, line in enumerate(head):
            splits = [(separator, _split(line, separator)) for separator in _SEPARATORS]
            if not all(fields for _, fields in splits):
                continue
            for separator, fields in splits:
                if separator is None and fields[0] in ("#", "%"):
                    fields = fields[1:]
                if columns := header(fields):
                    return at + 1, separator, fields, columns, True
            for separator, fields in splits:
                if columns := bare(fields):
                    if not above or not _is_header_or_row(above[-1][1], separator, columns):
                        return at, separator, fields, columns, False
                    at, line = above[-1]
                    raise self.error(at + 1, f"cannot read {line[:120]!r}; expected {expected}")
            above.append((at, line))
            if len(above) > _PREAMBLE_LINES:
                break
        if not above:
            raise InputError(f"{self.source.name}: the file is empty; expected {expected}")
        at, line = max(above[:5], key=lambda item: len(re.findall("[,;\t|]", item[1])))
        raise self.error(at + 1, f"cannot read {line[:120]!r}; expected {expected}")

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        """The lines below the header, in blocks, each with the number of its first line."""
        line, skip = self.skip + 1, self.skip
        for block in self.source.lines():
            if skip:
                block, skip = block.split(b"\n", skip)[-1], 0
                if not block:
                    continue
            yield line, block
            line += int(np.count_nonzero(np.frombuffer(block, dtype=np.uint8) == 10))  # bytes.count is far slower.

    def rows(self, first: int, block: bytes) -> Iterator[tuple[int, list[str]]]:
        """A block's rows with their line numbers, without blank lines, comments and repeats of the header."""
        lines = enumerate(decode(block).split("\n"), first)
        for line, text in lines:
            while self.separator and text.count('"') % 2 and re.search(rf'(^|[{self.separator}])"', text):
                following = next(lines, None)
                if following is None:
                    raise self.error(line, "a quoted field is never closed; add the closing quote")
                text += " " + following[1]
            fields = _split(text, self.separator)
            if not fields or fields == self.titles or self._is_comment(fields):
                continue
            if len(fields) < self.least:
                raise self.error(line, f"{len(fields)} fields where {self.least} are needed; complete or remove it")
            if self.titles and any(fields[self.width :]):
                raise self.error(
                    line, f"{len(fields)} fields under a header of {self.width}; quote a field that holds the separator"
                )
            yield line, fields

    def value(self, line: int, fields: Sequence[str], role: str, parse: Callable[..., T], *options: bool) -> T:
        try:
            return parse(fields[self.columns[role]], *options)
        except ValueError as error:
            raise self.error(line, f"{role} {error}") from None

    def factor(self, role: str) -> float:
        """To metres or seconds, from the unit in the column's title."""
        return column_name(self.titles[self.columns[role]])[1] if self.titles else 1.0

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.source.name}, line {line}: {message}")

    def _is_comment(self, fields: Sequence[str]) -> bool:
        """`#` may be part of an id, so a line that starts with it is a comment only if it cannot be a row."""
        if not fields[0].startswith("#"):
            return False
        if self.columns.get("id") != 0 or fields[0] == "#" or len(fields) < self.least:
            return True
        return not any(re.search(r"\d", fields[i]) for i in self.columns.values() if i)


def _split(line: str, separator: str | None) -> list[str]:
    """No fields for a line without content."""
    if separator is None:
        return line.split()
    try:
        parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        parts = None
    fields = [field.strip() for field in parts or line.split(separator)]
    return fields if any(fields) else []


def _is_header_or_row(line: str, separator: str | None, columns: Columns) -> bool:
    """Whether the line above a bare table is more than a title: skipping it would guess columns or drop a bad row."""
    fields = [field for field in _split(line, separator) if field]
    if not fields or fields[0].startswith(("#", "%")):
        return False
    if separator is not None:
        return len(fields) >= len(columns) - 1
    numbers = [field for field in fields if re.fullmatch(r"[-+]?\d+([.,]\d+)?", field)]
    # "Stations 2024" is a title, and "7 13.5" a row that lacks a field.
    rowlike = len(numbers) + any(not field.isdigit() for field in numbers) >= max(len(fields) - 1, 2)
    named = {"x", "y", "lat", "lon", "latitude", "longitude"} & {field.lower() for field in fields}
    return (len(fields) >= len(columns) - 1 and rowlike) or len(named) > 1
