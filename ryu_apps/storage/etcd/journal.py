"""The controller's records on etcd: the same journal as in SQLite, with a key for each row.

    PREFIX/head          the versions, the first and the last row that count, and the epoch that wrote them
    PREFIX/journal/N     up to 200 records, in MessagePack and zlib: etcd's JSON gateway is slow over many octets

A commit may need several transactions, and the last moves the head. So rows beyond the head are leftovers, which the
next commit writes over. Each transaction compares the head too, so one that arrives twice or late does nothing.

If etcd is emptied, or put back to a snapshot, its head falls behind the rows that we have read. We then keep our
records, and the next commit writes them all back, under row numbers so far ahead that every follower reads them afresh.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import msgspec

from anchor_core.control.commit import Records
from anchor_core.control.packing import FORMAT_VERSION, Entry, pack_record, unpack_entries
from ryu_apps.storage.etcd.client import Etcd, Json, Outcome, delete, get, has_value, put
from ryu_apps.storage.journal_index import PER_ROW, JournalIndex
from ryu_apps.storage.store import StoreError

LAYOUT_VERSION = 1
_ROWS_PER_READ = 200
_WRITE_BACK_GAP = 10**9
_OCTETS_PER_COMMIT = 300  # The head, and etcd's overhead.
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
        self.is_ahead = False  # Whether etcd has lost some of `records`.
        self.wrote_last = False  # Whether the last commit in `records` is ours, so that nobody has a later one.
        self.epoch = 0  # That commit's epoch.
        self.changes += 1

    def record(self, kind: str, key: str) -> bytes | None:
        return self._index.record(kind, key)

    @property
    def records(self) -> Records:
        return self._index.records()

    def catch_up(self) -> None:
        """When this returns, `records` is as some commit left it, and no older than the call."""
        while True:
            wanted = [get(self._head_key), get(self._row_key(self._last + 1), self._row_key(2**63), _ROWS_PER_READ)]
            heads, rows = self._etcd.transact(wanted).ranges
            head = self._read_head(heads[0].value) if heads else _Head()
            stored_head = heads[0].value if heads else None
            has_gone_back = stored_head == self._stored_head if self.is_ahead else head.last < self._last
            if has_gone_back and self.is_whole:
                self._stored_head, self.is_ahead = stored_head, True
                return
            # If rows that we have not read are gone, so are the deletions in them.
            if self.is_ahead or (self._last and not head.first - 1 <= self._last <= head.last):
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
                self._settle(stored_head, head)
                return
            if not rows:
                raise self._damaged(f"row {self._last + 1} is missing")

    def append(self, records: Records, fence: Json, epoch: int, send: Callable[..., Outcome] | None = None) -> None:
        """All or nothing, and only while `fence` holds. `send` stands for `Etcd.transact`, and may repeat it."""
        last = self._last + _WRITE_BACK_GAP * self.is_ahead
        if self.is_ahead:
            oldest, dropped, entries = 0, last, [*{**self.records, **records}.items()]
        else:
            oldest, (dropped, entries) = self._index.first_row or last + 1, self._index.compacted(records)
        first = max(oldest, dropped + 1)
        rows = list(_parts(entries, PER_ROW, lambda entry: len(entry[1] or b"")))
        packed = [(number, zlib.compress(pack_record(row), 1)) for number, row in enumerate(rows, last + 1)]
        new_head = _Head(first=first, last=last + len(rows), epoch=epoch)
        head = msgspec.json.encode(new_head)
        writes = [[put(self._row_key(n), row) for n, row in part] for part in _parts(packed, _ROWS_PER_WRITE, _length)]
        writes[-1].append(put(self._head_key, head))
        if dropped:
            writes[-1].append(delete(self._row_key(oldest), self._row_key(first)))
        guards = [fence, has_value(self._head_key, self._stored_head)]
        for write in writes:
            outcome = (send or self._etcd.transact)(write, guards, [get(self._head_key)])
            if not outcome.succeeded and [pair.value for pair in outcome.ranges[0]] != [head]:
                raise Deposed("another controller has taken over the state on etcd")
        self._last = last
        for row in rows:
            self._note(row)
        self._settle(head, new_head)
        self.is_ahead, self.wrote_last = False, True
        self.octets_written += sum(map(_length, packed)) + _OCTETS_PER_COMMIT

    def _note(self, entries: Sequence[Entry]) -> None:
        self._last, self.changes = self._last + 1, self.changes + 1
        self.is_whole = self.wrote_last = False
        self._index.add_row(self._last, entries)

    def _settle(self, stored_head: bytes | None, head: _Head) -> None:
        self._stored_head, self.is_whole, self.epoch = stored_head, True, head.epoch
        self._index.drop_rows(head.first - 1)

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
