"""The controller's records on etcd: the same journal as in SQLite, with a key for each row.

    PREFIX/head          the versions, the first and the last row that count, and the epoch that wrote them
    PREFIX/journal/N     up to 200 records, in MessagePack and zlib: etcd's JSON gateway is slow over many octets

A commit may need several transactions, and the last moves the head. So rows beyond the head are leftovers, which the
next commit writes over. Each transaction compares the head too, so one that arrives twice or late does nothing.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import msgspec

from anchor_core.control.commit import Records
from anchor_core.control.packing import Entry, pack_record, unpack_entries
from anchor_core.control.records.sessions import FORMAT_VERSION
from ryu_apps.etcd.client import Etcd, Json, Outcome, delete, get, has_value, put
from ryu_apps.journal_index import PER_ROW, JournalIndex
from ryu_apps.store import StoreError

LAYOUT_VERSION = 1
_ROWS_PER_READ = 200
_ROWS_PER_WRITE, _MOST_OCTETS = 100, 500_000  # etcd takes 128 operations and 1.5 MB.
T = TypeVar("T")


class Deposed(StoreError):
    """Another controller has the seat, or has written meanwhile."""


class _Head(msgspec.Struct, frozen=True):
    layout: int = LAYOUT_VERSION
    records: int = FORMAT_VERSION
    first: int = 1
    last: int = 0
    epoch: int = 0


class Journal:
    def __init__(self, etcd: Etcd) -> None:
        self._etcd, self._head_key = etcd, etcd.key("head")
        self.changes = self.octets_written = 0
        self._forget()

    def _forget(self) -> None:
        self._index, self._last = JournalIndex(), 0
        self._stored_head: bytes | None = None
        self.is_whole = False  # Whether `records` is as some commit left it. Catching up may take several reads.
        self.changes += 1

    @property
    def records(self) -> Records:
        return self._index.records()

    def catch_up(self) -> None:
        """When this returns, `records` is as some commit left it, and no older than the call."""
        while True:
            wanted = [get(self._head_key), get(self._row_key(self._last + 1), self._row_key(2**63), _ROWS_PER_READ)]
            heads, rows = self._etcd.transact(wanted).ranges
            head = self._read_head(heads[0].value) if heads else _Head()
            if self._last and not head.first - 1 <= self._last <= head.last:  # Deletions that we missed are gone too.
                self._forget()
                continue
            self._last = max(self._last, head.first - 1)
            for row in rows[: head.last - self._last]:
                if row.key != self._row_key(self._last + 1):
                    raise self._damaged(f"row {self._last + 1} is missing")
                try:
                    self._note(unpack_entries(zlib.decompress(row.value)))
                except (zlib.error, msgspec.DecodeError):
                    raise self._damaged(f"row {self._last + 1} cannot be read") from None
            if self._last == head.last:
                self._settle(heads[0].value if heads else None, head.first)
                return
            if not rows:
                raise self._damaged(f"row {self._last + 1} is missing")

    def append(self, records: Records, fence: Json, epoch: int, send: Callable[..., Outcome] | None = None) -> None:
        """All or nothing, and only while `fence` holds. `send` stands for `Etcd.transact`, and may repeat it."""
        dropped, entries = self._index.compacted(records)
        oldest = self._index.first_row or self._last + 1
        first = max(oldest, dropped + 1)
        rows = list(_parts(entries, PER_ROW, lambda entry: len(entry[1] or b"")))
        packed = [(number, zlib.compress(pack_record(row), 1)) for number, row in enumerate(rows, self._last + 1)]
        head = msgspec.json.encode(_Head(first=first, last=self._last + len(rows), epoch=epoch))
        writes = [[put(self._row_key(n), row) for n, row in part] for part in _parts(packed, _ROWS_PER_WRITE, _length)]
        writes[-1].append(put(self._head_key, head))
        if dropped:
            writes[-1].append(delete(self._row_key(oldest), self._row_key(first)))
        guards = [fence, has_value(self._head_key, self._stored_head)]
        for write in writes:
            outcome = (send or self._etcd.transact)(write, guards, [get(self._head_key)])
            if not outcome.succeeded and [pair.value for pair in outcome.ranges[0]] != [head]:
                raise Deposed("another controller has taken over the state on etcd")
        for row in rows:
            self._note(row)
        self._settle(head, first)
        self.octets_written += sum(map(_length, packed))

    def _note(self, entries: Sequence[Entry]) -> None:
        self._last, self.changes, self.is_whole = self._last + 1, self.changes + 1, False
        self._index.add_row(self._last, entries)

    def _settle(self, head: bytes | None, first: int) -> None:
        self._stored_head, self.is_whole = head, True
        self._index.drop_rows(first - 1)

    def _read_head(self, value: bytes) -> _Head:
        try:
            head = msgspec.json.decode(value, type=_Head)
        except msgspec.DecodeError:
            raise self._damaged("its head cannot be read") from None
        if head.layout > LAYOUT_VERSION or head.records > FORMAT_VERSION:
            raise StoreError("the state on etcd has a newer format than this release reads: upgrade ryu-anchor")
        return head

    def _row_key(self, number: int) -> bytes:
        return self._etcd.key(f"journal/{number:020d}")

    def _damaged(self, why: str) -> StoreError:
        where = self._etcd.key("").decode()
        return StoreError(f"the state at {where} on etcd is damaged ({why}): restore a backup under a new etcd_prefix")


def _length(row: tuple[int, bytes]) -> int:
    return len(row[1])


def _parts(items: Iterable[T], most: int, size: Callable[[T], int]) -> Iterator[list[T]]:
    part: list[T] = []
    octets = 0
    for item in items:
        if len(part) == most or octets > _MOST_OCTETS:
            yield part
            part, octets = [], 0
        part.append(item)
        octets += size(item)
    yield part
