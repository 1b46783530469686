"""Puts a trace's rows in time order and numbers its UEs, in memory that does not grow with the rows."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from anchor_core.trace import Rows, join, pick

RUN_ROWS = 1 << 16
_STRIDE = 64
_HASH_BITS = 18


class Unsorted(Exception):
    """A file that was being streamed went back in time."""


class Names(Sequence[str]):
    """Ids by code. Arrays, where a dictionary would take four times the memory for a day's vehicles."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.by_code = np.empty(0, dtype="S8")
        self._order = np.empty(0, dtype=np.int64)
        self._recent = np.zeros(1 << _HASH_BITS, dtype=np.int32)  # by an id's hash, the code last seen with it

    def __len__(self) -> int:
        return len(self.by_code)

    def __getitem__(self, code: Any) -> Any:
        found = self.by_code[code]
        return [name.decode() for name in found] if isinstance(found, np.ndarray) else found.decode()

    def encode(self, time: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """New ids are numbered by first time, then by text, so that the order of rows cannot change a result."""
        if ids.itemsize > self.by_code.itemsize:
            self.by_code = self.by_code.astype(f"S{-(-ids.itemsize // 8) * 8}")
        ids = np.ascontiguousarray(ids, dtype=self.by_code.dtype)
        hashes, words = np.zeros(len(ids), dtype=np.uint64), ids.view(np.uint64).reshape(-1, ids.itemsize // 8)
        for word in words.T[::-1]:
            hashes = (hashes ^ (hashes >> np.uint64(32)) ^ word) * np.uint64(0x9E3779B97F4A7C15)
        buckets = (hashes >> np.uint64(64 - _HASH_BITS)).view(np.int64)
        codes = self._recent[buckets].astype(np.int64)
        known = self.by_code.take(codes).view(np.uint64) if len(self) else ~words.ravel()
        missed = np.flatnonzero(known != words.ravel()) // words.shape[1]  # Words compare faster than text.
        self._recent[buckets[missed]] = codes[missed] = self._search(time[missed], ids[missed])
        return codes

    def _search(self, time: np.ndarray, ids: np.ndarray) -> np.ndarray:
        codes, new = np.empty(len(ids), dtype=np.int64), np.ones(len(ids), dtype=bool)
        if len(self):
            codes = self._order[np.minimum(np.searchsorted(self.by_code, ids, sorter=self._order), len(self) - 1)]
            new = self.by_code[codes] != ids
        if new.any():
            fresh, first, inverse = np.unique(ids[new], return_index=True, return_inverse=True)
            arrival = np.argsort(time[new][first], kind="stable")
            numbers = len(self) + np.argsort(arrival)
            codes[new] = numbers[inverse]
            self._order = np.insert(self._order, np.searchsorted(self.by_code, fresh, sorter=self._order), numbers)
            self.by_code = np.concatenate([self.by_code, fresh[arrival]])
        return codes


def numbered(chunks: Iterable[Rows], names: Names) -> Iterator[Rows]:
    """Replace ids by codes. Raises `Unsorted` at a row that belongs before one already given out."""
    held = None  # The rows of the latest time, which the next chunk may continue.
    for rows in chunks:
        if held is not None:
            if rows.time.min() < held.time[0]:
                raise Unsorted
            rows = join([held, rows])
        rows = _sorted(rows)
        cut = int(np.searchsorted(rows.time, rows.time[-1]))
        ready, held = pick(rows, slice(cut)), pick(rows, slice(cut, None))
        if cut:
            yield ready._replace(ue=names.encode(ready.time, ready.ue))
    if held is not None:
        yield held._replace(ue=names.encode(held.time, held.ue))


class Spool:
    """An external merge sort: sorted runs in a temporary file, merged one window of time after another.

    It is ours because DuckDB would add 69 MB to the install and is no quicker: 0.54 s of CPU for 1.26 million rows
    that are already in memory, against 0.48 s.
    """

    def __init__(self, chunks: Iterable[Rows]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._names = Names()
        self._runs: list[tuple[int, int, np.ndarray]] = []  # first row, length, every _STRIDE-th time
        self.rows = self.given = 0
        parts: list[Rows] = []
        for rows in chunks:
            parts.append(rows._replace(ue=self._names.encode(rows.time, rows.ue)))
            if sum(len(part.time) for part in parts) >= RUN_ROWS * (1 + len(self._runs) // 64):
                self._write(parts)
        self._write(parts)

    def _write(self, parts: list[Rows]) -> None:
        if not parts:
            return
        rows = _sorted(join(parts))
        parts.clear()
        self._record = np.dtype([("time", "f8"), ("ue", "i8"), ("where", "f8", rows.where.shape[1])])
        records = np.empty(len(rows.time), dtype=self._record)
        records["time"], records["ue"], records["where"] = rows
        self._file.write(records.tobytes())
        self._runs.append((self.rows, len(records), rows.time[::_STRIDE].copy()))
        self.rows += len(records)

    def __iter__(self) -> Iterator[Rows]:
        marks = np.sort(np.concatenate([sampled for _, _, sampled in self._runs]))
        done, size = [0] * len(self._runs), self._record.itemsize
        for until in [*np.unique(marks[:: max(RUN_ROWS // _STRIDE, 1)]), np.inf]:
            parts = []
            for i, (first, length, sampled) in enumerate(self._runs):
                end = min(int(sampled.searchsorted(until)) * _STRIDE, length)
                if end > done[i]:
                    self._file.seek((first + done[i]) * size)
                    records = np.frombuffer(self._file.read((end - done[i]) * size), dtype=self._record)
                    records = records[records["time"] < until]
                    done[i] += len(records)
                    parts.append(Rows(records["time"], records["ue"], records["where"]))
            rows, self.given = _sorted(join(parts)), sum(done)
            if len(rows.time):
                yield Rows(rows.time.copy(), self._names.by_code[rows.ue], rows.where.copy())


def _sorted(rows: Rows) -> Rows:
    return pick(rows, np.argsort(rows.time, kind="stable")) if (rows.time[1:] < rows.time[:-1]).any() else rows
