"""Delimited text as people save it: finds the separator, the header and the first row, and splits the rest."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Optional, TypeVar

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.columns import Columns
from anchor_core.files.streams import Source
from anchor_core.text.decoding import decode
from anchor_core.text.fields import POSITION_NAMES, column_name, find_columns, is_number, unit_factor

T = TypeVar("T")
Recogniser = Callable[[Sequence[str]], Optional[Columns]]

_SEPARATORS = ("\t", ";", ",", "|", None)  # None is any run of blanks.
_PREAMBLE_LINES = 100
_PANDAS_HEADER = re.compile(r"0,1,2,3(,4(,5)?)?")  # What it writes above columns that have no names.
_TEXT_ROLES = ("id", "cell", "source", "target")


class Table:
    """`header(fields)` gives the columns if a line is the header, and `bare(fields)` if it is a row without one.

    With `any_header`, for columns that the user has numbered, a line of words above the first row is its header.
    """

    def __init__(
        self, source: Source, header: Recogniser, bare: Recogniser, expected: str, any_header: bool = False
    ) -> None:
        self.source, self._any_header = source, any_header
        self._wanted: Callable[[Sequence[str]], bool] | None = None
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
        self.sample = [row for line in head[self.skip : self.skip + 200] if (row := _split(line, self.separator))]
        # Beside a semicolon any comma marks decimals. Elsewhere 1,500 alone proves nothing.
        pattern = r"-?[\d.]+,\d+" if self.separator == ";" else r"-?([\d.]+,(\d\d?|\d{4,})|(\d{4,}|0),\d+)"
        numeric = [i for role, i in self.columns.items() if role not in _TEXT_ROLES]
        self.decimal_comma = any(re.fullmatch(pattern, row[i]) for row in self.sample for i in numeric if i < len(row))

    def _recognise(
        self, head: Sequence[str], header: Recogniser, bare: Recogniser, expected: str
    ) -> tuple[int, str | None, list[str], Columns, bool]:
        above: list[tuple[int, str]] = []
        for at, line in enumerate(head):
            splits = [(separator, _split(line, separator)) for separator in _SEPARATORS]
            if not all(fields for _, fields in splits):
                continue
            if _PANDAS_HEADER.fullmatch(line):
                continue
            for separator, fields in splits:
                if separator is None and fields[0] in ("#", "%"):
                    fields = fields[1:]
                    below = next((row for row in map(str.split, head[at:]) if row and row[0] not in "#%"), fields)
                    if len(below) < len(fields):  # A remark that happens to name the columns.
                        continue
                if columns := header(fields):
                    return at + 1, separator, fields, columns, True
            for separator, fields in splits:
                if columns := bare(fields):
                    titles = _split(above[-1][1], separator) if above and self._any_header else []
                    if len(titles) == len(fields) and not any(map(is_number, titles)):
                        return above[-1][0] + 1, separator, titles, columns, True
                    # Skipping a header that we cannot read would guess its columns.
                    unread = [item for item in above if separator and _names_positions(_split(item[1], separator))]
                    if not unread and not (above and _is_header_or_row(above[-1][1], separator, columns)):
                        return at, separator, fields, columns, False
                    at, line = (unread or above)[-1]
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
            if self._wanted and not self._wanted(fields):
                continue
            if len(fields) < self.least:
                raise self.error(line, f"{len(fields)} fields where {self.least} are needed; complete or remove it")
            if self.titles and any(fields[self.width :]):
                raise self.error(
                    line, f"{len(fields)} fields under a header of {self.width}; quote a field that holds the separator"
                )
            yield line, fields

    def only_rows(self, wanted: Callable[[Sequence[str]], bool]) -> None:
        """Pass over the rows that are not `wanted`, from now on."""
        self._wanted, self.sample = wanted, list(filter(wanted, self.sample))

    def value(self, line: int, fields: Sequence[str], role: str, parse: Callable[..., T], *options: bool) -> T:
        try:
            return parse(fields[self.columns[role]], *options)
        except ValueError as error:
            raise self.error(line, f"{role} {error}") from None

    def factor(self, role: str) -> float:
        """To metres or seconds, from the unit in the column's title."""
        return (self.titles and unit_factor(self.titles[self.columns[role]], role)) or 1.0

    def unknown_unit(self, roles: Sequence[str]) -> str | None:
        """The place and the cause, if the title of one of `roles` has a unit that we cannot convert."""
        for role in roles if self.titles else ():
            if unit_factor(title := self.titles[self.columns[role]], role) is None:
                return str(self.error(self.skip, f"we do not know the unit {column_name(title)[1]!r} of {title!r}"))
        return None

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.source.name}, line {line}: {message}")

    def _is_comment(self, fields: Sequence[str]) -> bool:
        """`#` may be part of an id, so a line that starts with it is a comment only if it cannot be a row."""
        if not _remarks(fields[0], "#"):
            return False
        if self.columns.get("id") != 0 or fields[0] == "#" or len(fields) < self.least:
            return True
        return not any(re.search(r"\d", fields[i]) for i in self.columns.values() if i)


def _remarks(field: str, marks: str) -> bool:
    """Whether a line's first field starts like a comment. A spreadsheet's #DIV/0! or #N/A is a bad value."""
    return field.startswith(tuple(marks)) and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", field)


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


def _names_positions(fields: Sequence[str]) -> bool:
    return len(find_columns(fields, POSITION_NAMES)) > 1 and not _remarks(fields[0], "#%")


def _is_header_or_row(line: str, separator: str | None, columns: Columns) -> bool:
    """Whether the line above a bare table is more than a title: skipping it would guess columns or drop a bad row."""
    fields = [field for field in _split(line, separator) if field]
    if not fields or _remarks(fields[0], "#%"):
        return False
    if separator is not None:
        return len(fields) >= len(columns) - 1
    numbers = [field for field in fields if re.fullmatch(r"[-+]?\d+([.,]\d+)?", field)]
    # "Stations 2024" is a title, and "7 13.5" a row that lacks a field.
    rowlike = len(numbers) + any(not field.isdigit() for field in numbers) >= max(len(fields) - 1, 2)
    named = {"x", "y", "lat", "lon", "latitude", "longitude"} & {field.lower() for field in fields}
    return (len(fields) >= len(columns) - 1 and rowlike) or len(named) > 1
