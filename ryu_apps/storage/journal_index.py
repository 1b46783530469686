"""What a journal's rows add up to, and which of them can go. SQLite's journal and etcd's each have one of these.

A commit appends rows, because a moving session changes several times a second, and updating a row for each would cost
more than all else. Once two thirds of the entries are outdated, a commit also drops the oldest rows, and appends again
what was still current in them. That is kept in memory, so compacting reads nothing back.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from anchor_core.control.commit import Records
from anchor_core.control.packing import Entry

PER_ROW = 200  # Entries.
_SLACK = 10_000  # Outdated entries that are always tolerated.
_DELETED = -1  # In place of a row.


class _Record(Struct, gc=False):
    name: tuple[str, str]
    value: bytes
    row: int  # Where it was last written.


class _Row(NamedTuple):
    number: int
    entries: int
    written: tuple[_Record, ...]  # Some have been written again since.


class JournalIndex:
    def __init__(self) -> None:
        self._records: dict[tuple[str, str], _Record] = {}
        self._rows: deque[_Row] = deque()
        self._entries = 0

    @property
    def first_row(self) -> int | None:
        return self._rows[0].number if self._rows else None

    def records(self) -> Records:
        return {name: record.value for name, record in self._records.items()}

    def record(self, kind: str, key: str) -> bytes | None:
        record = self._records.get((kind, key))
        return record.value if record else None

    def compacted(self, records: Records) -> tuple[int, list[Entry]]:
        """For a commit of `records`: the last row that it should drop, or 0, and the entries that it must append."""
        last, to_drop = 0, 2 * len(records)
        kept: list[Entry] = []
        if self._entries > 3 * len(self._records) + _SLACK:
            for last, entries, written in self._rows:
                kept += [(one.name, one.value) for one in written if one.row == last and one.name not in records]
                if (to_drop := to_drop - entries) <= 0:
                    break
        return last, [*kept, *records.items()]

    def add_row(self, number: int, entries: Sequence[Entry]) -> None:
        records, written = self._records, []
        for name, value in entries:
            if value is None:
                if record := records.pop(name, None):
                    record.value, record.row = b"", _DELETED
                continue
            if record := records.get(name):
                record.value, record.row = value, number
            else:
                record = records[name] = _Record(name, value, number)
            written.append(record)
        self._rows.append(_Row(number, len(entries), tuple(written)))
        self._entries += len(entries)

    def drop_rows(self, last: int) -> None:
        while self._rows and self._rows[0].number <= last:
            self._entries -= self._rows.popleft().entries
