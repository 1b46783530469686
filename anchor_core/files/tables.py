"""Delimited text as people save it: finds the separator and the header, and gives the rows below."""

from __future__ import annotations

import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Optional, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anchor_core.errors import InputError
from anchor_core.files.columns import Columns
from anchor_core.files.splitting import split_file, split_line, split_lines
from anchor_core.files.streams import Source
from anchor_core.text.fields import POSITION_NAMES, find_columns, is_number

T = TypeVar("T")
Recogniser = Callable[[Sequence[str]], Optional[Columns]]

_SEPARATORS = ("\t", ";", ",", "|", None)  # None is any run of blanks.
_PREAMBLE_LINES = 100
_SMALL = 100  # Whole numbers below this are likelier to be ids, counts or latencies than metres.
_PANDAS_HEADER = re.compile(r"0,1,2,3(,4(,5)?)?")  # What it writes above columns that have no names.
_TEXT_ROLES = ("id", "cell", "source", "target", "site")


class Table:
    """`header(fields)` gives the columns if a line is the header, and `bare(fields)` if it is a row without one.

    With `any_header`, for columns that the user has numbered, a line of words above the first row is its header.
    """

    def __init__(
        self,
        source: Source,
        header: Recogniser,
        bare: Recogniser,
        expected: str,
        any_header: bool = False,
        sampled: int = 200,
    ) -> None:
        self.source, self._any_header = source, any_header
        head = next(source.lines(1 << 16)).decode().split("\n", _PREAMBLE_LINES + sampled)[:-1]
        self.skip, self.separator, fields, self.columns, named = self._recognise(head, header, bare, expected)
        self.titles, self.width = fields if named else [], len(fields)
        self.closed = named  # whether a row with more fields than the first is a fault
        for role, i in self.columns.items():
            if named and [title.lower() for title in fields].count(fields[i].lower()) > 1:
                raise self.error(self.skip, f"two columns are named {fields[i]!r}; keep one for {role}")
        rows = split_lines(head[self.skip : self.skip + sampled], self.separator, self.width)
        self.sample = list(filter(self._is_row, rows))
        self.decimal_comma = self.writes_commas([i for role, i in self.columns.items() if role not in _TEXT_ROLES])

    @property
    def least(self) -> int:
        """The fields that a row needs. With no header, a short row has lost one, and the others may have shifted."""
        last = max(self.columns.values())
        return min(self.width, last + 2) if not self.titles else last + 1 if self.separator else self.width

    def writes_commas(self, columns: Sequence[int]) -> bool:
        """Beside a semicolon any comma marks decimals. Elsewhere 1,500 alone proves nothing."""
        pattern = r"-?[\d.]+,\d+" if self.separator == ";" else r"-?([\d.]+,(\d\d?|\d{4,})|(\d{4,}|0),\d+)"
        fields = "\n".join([row[i] for row in self.sample for i in columns if i < len(row)])
        return "," in fields and bool(re.search(f"(?m)^(?:{pattern})$", fields))

    def check_positions(self, option: str, otherwise: str) -> None:
        """Refuses a table with no header whose x and y are unlikely to be positions."""
        stated = ",".join(f"{role}={i + 1}" for role, i in self.columns.items())
        first, *others = ([field for field in row if field] for row in self.sample)
        if len(others) > 1 and len(first) > max(map(len, others)) and all(map(is_number, first)):
            raise self.error(
                self.skip + 1, "it has more numbers than the rows below, as a line of bounds has; remove it"
            )
        if len(others) > 1 and all(field.isdecimal() for row in (first, *others) for field in row):
            xy = [[int(field or 0) for field in row[self.columns["x"] :][:2]] for row in self.sample]
            if max(max(point, default=0) for point in xy) < _SMALL and len(set(map(tuple, xy))) > 1:
                cure = f"say what they are, such as with {option} {otherwise} or {option} {stated}"
                raise self.error(self.skip + 1, f"rows of small whole numbers are unlikely to be positions; {cure}")

    def _recognise(
        self, head: Sequence[str], header: Recogniser, bare: Recogniser, expected: str
    ) -> tuple[int, str | None, list[str], Columns, bool]:
        above: list[tuple[int, str]] = []
        for at, line in enumerate(head):
            splits = [
                (separator, split_line(line, separator)) for separator in _SEPARATORS if (separator or "") in line
            ]
            if not all(fields for _, fields in splits) or _PANDAS_HEADER.fullmatch(line):
                continue
            for separator, fields in splits:
                if separator is None and fields[0] in ("#", "%"):
                    fields = fields[1:]
                    below = next((row for row in map(str.split, head[at:]) if row and row[0] not in "#%"), fields)
                    if len(below) < len(fields):  # A remark that happens to name the columns.
                        continue
                columns = header(fields)
                # A row may hold a word such as `car`, but a header's times and positions are not numbers.
                numeric = [is_number(fields[i]) for role, i in (columns or {}).items() if role not in _TEXT_ROLES]
                if columns and not any(numeric):
                    return at + 1, separator, fields, columns, True
            for separator, fields in splits:
                if columns := bare(fields):
                    titles = split_line(above[-1][1], separator) if above and self._any_header else []
                    if len(titles) == len(fields) and not any(map(is_number, titles)):
                        return above[-1][0] + 1, separator, titles, columns, True
                    # Skipping a header that we cannot read would guess its columns.
                    unread = [item for item in above if separator and _names_positions(split_line(item[1], separator))]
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

    def rows(self) -> Iterator[tuple[int, Sequence[str]]]:
        """The rows of a short table, with their line numbers."""
        for lines, columns in self.pieces(range(self.width)):
            texts = ([text.replace("\n", " ").strip() for text in column.to_pylist()] for column in columns.values())
            yield from zip(lines.tolist(), zip(*texts))

    def pieces(self, wanted: Sequence[int]) -> Iterator[tuple[np.ndarray, dict[int, Any]]]:
        """A block at a time: the rows' line numbers, and the `wanted` columns as text."""
        overfull = self.closed and any(any(row[self.width :]) for row in self.sample)
        width = self.width if overfull else max(statistics.mode([*map(len, self.sample), 0]), self.width)
        for lines, columns, uneven in split_file(self.source, self.skip, self.separator, width, wanted, self._is_row):
            if uneven:
                at = [row.number - 1 for row in uneven]
                rows = [self._evened(line, row.text) for line, row in zip(lines[at], uneven)]
                more = pa.table([[row[i] for row in rows] for i in wanted], schema=columns.schema)
                columns = pa.concat_tables([columns, more]).take(np.append(np.delete(lines, at), lines[at]).argsort())
            yield self._without_fillers(lines, dict(zip(wanted, columns.combine_chunks().to_batches()[0].columns)))

    def _evened(self, line: int, text: str) -> list[str]:
        """The fields of a line that is not as wide as most. Those that it may lack are empty."""
        fields = split_line(text.replace("\n", " "), self.separator)
        if self._is_row(fields) and len(fields) < self.least:
            raise self.error(line, f"{len(fields)} fields where {self.least} are needed; complete or remove it")
        if self.closed and any(fields[self.width :]):
            cure = "quote a field that holds the separator"
            raise self.error(line, f"{len(fields)} fields in a table of {self.width}; {cure}")
        return fields + [""] * self.width

    def _without_fillers(self, lines: np.ndarray, found: dict[int, Any]) -> tuple[np.ndarray, dict[int, Any]]:
        """Without empty rows, and the header where it comes again. One column shows whether there may be any."""
        key = min(self.columns.values())
        has_title = self.titles and pc.any(pc.ends_with(found[key], self.titles[key])).as_py()
        if not has_title and pc.min(pc.binary_length(found[key])).as_py():
            return lines, found
        kept = np.zeros(len(lines), dtype=bool)
        for i, column in found.items():
            fillers = pa.array(["", *self.titles[i : i + 1]])
            kept |= ~pc.is_in(pc.utf8_trim_whitespace(column), fillers).to_numpy(zero_copy_only=False)
        return lines[kept], {i: column.filter(kept) for i, column in found.items()}

    def value(self, line: int, fields: Sequence[str], role: str, parse: Callable[..., T], *options: bool) -> T:
        try:
            return parse(fields[self.columns[role]], *options)
        except ValueError as error:
            raise self.error(line, f"{role} {error}") from None

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.source.name}, line {line}: {message}")

    def _is_row(self, fields: Sequence[str]) -> bool:
        """`#` may be part of an id, so a line that starts with it is a comment only if it cannot be a row."""
        if not fields or not _remarks(fields[0], "#"):
            return bool(fields) and fields != self.titles
        could_be = self.columns.get("id") == 0 and fields[0] != "#" and len(fields) >= self.least
        return could_be and any(re.search(r"\d", fields[i]) for i in self.columns.values() if i)


def _remarks(field: str, marks: str) -> bool:
    """Whether a line's first field starts like a comment. A spreadsheet's #DIV/0! or #N/A is a bad value."""
    return field.startswith(tuple(marks)) and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", field)


def _names_positions(fields: Sequence[str]) -> bool:
    return len(find_columns(fields, POSITION_NAMES)) > 1 and not _remarks(fields[0], "#%")


def _is_header_or_row(line: str, separator: str | None, columns: Columns) -> bool:
    """Whether the line above a bare table is more than a title: skipping it would guess columns or drop a bad row."""
    fields = [field for field in split_line(line, separator) if field]
    if not fields or _remarks(fields[0], "#%"):
        return False
    if separator is not None:
        return len(fields) >= len(columns) - 1
    numbers = [field for field in fields if re.fullmatch(r"[-+]?\d+([.,]\d+)?", field)]
    # "Stations 2024" is a title, and "7 13.5" a row that lacks a field.
    rowlike = len(numbers) + any(not field.isdigit() for field in numbers) >= max(len(fields) - 1, 2)
    return (len(fields) >= len(columns) - 1 and rowlike) or _names_positions(fields)
