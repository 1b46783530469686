"""The controller's records in SQLite, with a format version, one writer, and backups.

The state is one journal, played from its start. `journal_index.py` says how it is kept short.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from anchor_core.control.commit import Records
from anchor_core.control.packing import FORMAT_VERSION, Entry, pack_into, unpack_entries, unpack_record
from anchor_core.errors import InputError
from ryu_apps.storage.journal_index import PER_ROW, JournalIndex

FILE_NAME = "state.sqlite"
_APPLICATION_ID = 0xA5C0
_SCHEMA = "CREATE TABLE journal (number INTEGER PRIMARY KEY, records BLOB NOT NULL, crc INTEGER NOT NULL)"


class StoreError(InputError):
    """The state cannot be read or written. What was stored before is untouched."""


class Unavailable(StoreError):
    """It may be only for a moment: etcd has no quorum, or this controller does not lead."""


class Store:
    """A commit returns once it is on the disk. Any one thread at a time may use the store."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder, FILE_NAME)
        self._index, self._last_row = JournalIndex(), 0
        self._row = bytearray()
        self._lock = _lock(Path(folder))
        try:
            if not self.path.exists():
                _create(self.path)
            with _explained(self.path):
                self._db = _open(self.path, "rw")
                self._db.execute("PRAGMA synchronous = FULL")
                self._db.execute("PRAGMA secure_delete = FAST")
                _check(self._db, self.path)
                self._version = self._db.execute("PRAGMA user_version").fetchone()[0]
                for number, entries in _rows(self._db, self.path):
                    self._note(number, entries)
        except BaseException:
            self._lock.close()
            raise

    def load(self) -> dict[str, dict[str, Any]]:
        return unpacked(self.records())

    def records(self) -> Records:
        return self._index.records()

    def commit(self, records: Records) -> None:
        """All or nothing."""
        dropped, entries = self._index.compacted(records)
        parts = (entries[start : start + PER_ROW] for start in range(0, len(entries), PER_ROW))
        rows = list(enumerate(parts, self._last_row + 1))
        with _explained(self.path), self._db:
            if dropped:
                self._db.execute("DELETE FROM journal WHERE number <= ?", (dropped,))
            for number, part in rows:
                pack_into(part, self._row)
                self._db.execute("INSERT INTO journal VALUES (?, ?, ?)", (number, self._row, zlib.crc32(self._row)))
            if self._version != FORMAT_VERSION:  # With the first new record, which an earlier release could not read.
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self._version = FORMAT_VERSION
        self._index.drop_rows(dropped)
        for number, part in rows:
            self._note(number, part)

    def _note(self, number: int, entries: list[Entry]) -> None:
        self._index.add_row(number, entries)
        self._last_row = number

    def close(self) -> None:
        self._db.close()
        self._lock.close()


def back_up(folder: str, target: str) -> int:
    """A consistent copy, also of a running controller's state. Returns the number of sessions in it."""
    if os.path.lexists(target):
        raise StoreError(f"{target} exists already: name a new file")
    return _copy(Path(folder, FILE_NAME), Path(target))


def restore(backup: str, folder: str) -> tuple[int, Path | None]:
    """Returns the number of sessions restored, and the folder to which the state that was there has been moved."""
    with _lock(Path(folder)):
        incoming, aside = Path(folder, "restoring.sqlite"), None
        sessions = _copy(Path(backup), incoming)
        if present := list(Path(folder).glob(FILE_NAME + "*")):
            aside = next(path for n in range(1, 2**31) if not (path := Path(folder, f"replaced-{n}")).exists())
            aside.mkdir()
            for path in present:
                path.rename(aside / path.name)
            _sync_folders(aside)
        incoming.rename(Path(folder, FILE_NAME))
        _sync_folders(Path(folder))
    return sessions, aside


def _copy(source: Path, target: Path) -> int:
    if not source.is_file():
        raise StoreError(f"{source} does not exist: name a state folder that a controller has used, or a backup")
    with _explained(source), contextlib.closing(_open(source, "ro")) as origin, _fresh(target) as copy:
        origin.backup(copy)
        _check(copy, source)
        return len(unpacked(_packed(copy, source)).get("session", ()))


def _create(path: Path) -> None:
    with _explained(path), _fresh(path) as db:
        db.execute(_SCHEMA)
        db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        db.execute("PRAGMA journal_mode = WAL")


@contextlib.contextmanager
def _fresh(path: Path) -> Iterator[sqlite3.Connection]:
    """A new database that appears at `path` only when whole, so that an empty file there can only mean damage."""
    scratch = path.with_name(f".{path.name}.new")
    scratch.unlink(missing_ok=True)
    scratch.touch(0o600)  # It names subscribers.
    try:
        with contextlib.closing(sqlite3.connect(scratch)) as db:
            yield db
        scratch.replace(path)
        _sync_folders(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def _sync_folders(folder: Path) -> None:
    """A new name survives a power cut only once its folder is synced. The folder may be new too, and so its parent."""
    for each in (folder, folder.resolve().parent):
        with contextlib.suppress(PermissionError):  # We did not make a folder that we cannot read.
            descriptor = os.open(each, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _open(path: Path, mode: str) -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.resolve().as_uri()}?mode={mode}", uri=True, timeout=0.2, check_same_thread=False)
    try:
        application, version = (
            db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
        )
        if application != _APPLICATION_ID:
            raise _damaged(path, "it is not a state of ryu-anchor's")
        if not 1 <= version <= FORMAT_VERSION:
            raise StoreError(
                f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}: upgrade ryu-anchor"
            )
    except BaseException:
        db.close()
        raise
    return db


def _check(db: sqlite3.Connection, path: Path) -> None:
    verdict = db.execute("PRAGMA integrity_check(1)").fetchone()[0]
    if verdict != "ok":
        raise _damaged(path, " ".join(verdict.split()))


def _packed(db: sqlite3.Connection, path: Path) -> Records:
    return dict(entry for _, entries in _rows(db, path) for entry in entries)


def unpacked(packed: Records) -> dict[str, dict[str, Any]]:
    stored: dict[str, dict[str, Any]] = {}
    for (kind, key), value in packed.items():
        if value is not None:
            stored.setdefault(kind, {})[key] = unpack_record(value)
    return stored


def _rows(db: sqlite3.Connection, path: Path) -> Iterator[tuple[int, list[Entry]]]:
    with contextlib.closing(
        db.execute("SELECT number, CAST(records AS BLOB), crc FROM journal ORDER BY number")
    ) as rows:
        for number, packed, crc in rows:
            if zlib.crc32(packed or b"") != crc:
                raise _damaged(path, f"row {number} fails its checksum")
            yield number, unpack_entries(packed)


def _lock(folder: Path) -> IO[str]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = (folder / "lock").open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise StoreError(f"another controller is using {folder}: stop it, or choose another --state-dir") from None
    return lock


def _damaged(path: Path, why: str) -> StoreError:
    return StoreError(f"{path} is damaged ({why}) and is left as it is: use `anchorctl state restore`, or a new folder")


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise StoreError(f"{path}: {error}: check the disk's free space and the folder's permissions") from None
    except sqlite3.DatabaseError as error:
        raise _damaged(path, str(error)) from None
