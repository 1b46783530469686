"""Delimited text as people save it: finds the separator, the header and the first row.

A trace's rows are then split by PyArrow, in `pieces.py`. A network's few are split here, as the lines above the header
are, so that the controller never loads PyArrow.
"""

from __future__ import annotations

import csv
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Optional, TypeVar

from anchor_core.errors import InputError
from anchor_core.files.columns import Columns
from anchor_core.files.streams import Source
from anchor_core.text.fields import POSITION_NAMES, column_name, find_columns, is_number, unit_factor

T = TypeVar("T")
Recogniser = Callable[[Sequence[str]], Optional[Columns]]

_SEPARATORS = ("\t", ";", ",", "|", None)  # None is any run of blanks.
_PREAMBLE_LINES = 100
_SAMPLE_ROWS = 200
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
        sampled: int = _SAMPLE_ROWS,
    ) -> None:
        self.source, self._any_header = source, any_header
        head = next(source.lines(1 << 16), b"").decode().split("\n", _PREAMBLE_LINES + sampled)[:-1]
        self.skip, self.separator, fields, self.columns, named = self._recognise(head, header, bare, expected)
        self.titles = fields if named else []
        self.width = len(fields)
        for role, i in self.columns.items():
            if named and [title.lower() for title in fields].count(fields[i].lower()) > 1:
                raise self.error(self.skip, f"two columns are named {fields[i]!r}; keep one for {role}")
        rows = (_split(line, self.separator) for line in head[self.skip : self.skip + sampled])
        self._measure([row for row in rows if row and row != self.titles and not self._is_comment(row)])
        self.decimal_comma = self.writes_commas([i for role, i in self.columns.items() if role not in _TEXT_ROLES])

    def _measure(self, sample: list[list[str]]) -> None:
        self.sample = sample
        self.usual_width = statistics.mode(map(len, sample)) if sample else self.width
        if self.usual_width < self.width or (self.titles and any(any(row[self.width :]) for row in sample)):
            self.usual_width = self.width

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

    def skip_first_row(self) -> None:
        self.skip, self.width = self.skip + 1, len(self.sample[1])
        self._measure(self.sample[1:])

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
            splits = [(separator, _split(line, separator)) for separator in _SEPARATORS if (separator or "") in line]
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
                columns = header(fields)
                # A row may hold a word such as `car`, but a header's times and positions are not numbers.
                numeric = [is_number(fields[i]) for role, i in (columns or {}).items() if role not in _TEXT_ROLES]
                if columns and not any(numeric):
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

    def blocks(self) -> Iterator[bytes]:
        """The lines below the header."""
        skip = self.skip
        for block in self.source.lines():
            block, skip = block.split(b"\n", skip)[-1], 0
            if block:
                yield block

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The rows, with their line numbers."""
        lines = enumerate((text for block in self.blocks() for text in block.decode().split("\n")[:-1]), self.skip + 1)
        for line, text in lines:
            while self.separator and text.count('"') % 2 and re.search(rf'(^|[{self.separator}])"', text):
                following = next(lines, None)
                if following is None:
                    raise self.error(line, "a quoted field is never closed; add the closing quote")
                text += " " + following[1]
            if fields := self.fields(line, text):
                yield line, fields

    def fields(self, line: int, text: str) -> list[str]:
        """A row's fields. A blank line, a comment and a repeat of the header have none."""
        fields = _split(text.replace("\n", " "), self.separator)
        if not fields or fields == self.titles or self._is_comment(fields):
            return []
        if len(fields) < self.least:
            raise self.error(line, f"{len(fields)} fields where {self.least} are needed; complete or remove it")
        if self.titles and any(fields[self.width :]):
            raise self.error(
                line, f"{len(fields)} fields under a header of {self.width}; quote a field that holds the separator"
            )
        return fields

    def is_remark(self, text: str) -> bool:
        return self._is_comment(_split(text, self.separator))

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
        if "#" not in fields[0] or not _remarks(fields[0], "#"):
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
        return _split(" ".join(line.split()), " ") if '"' in line else line.split()
    try:
        parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        parts = None
    fields = list(map(str.strip, parts or line.split(separator)))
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
