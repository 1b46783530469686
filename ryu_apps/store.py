"""The controller's records in SQLite, with a format version, one writer, and backups.

A commit appends one row to `journal`, because a moving session changes several times a second and updating its row
each time would cost more than all else. The journal is folded into `records` a little at a time. The state is always
`records` with the whole journal played over it.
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

from anchor_core.control.commands import Records
from anchor_core.control.packing import pack_record, unpack_record
from anchor_core.errors import InputError

FORMAT_VERSION = 1
FILE_NAME = "state.sqlite"
_APPLICATION_ID = 0xA5C0
_SCHEMA = """
    CREATE TABLE records (kind TEXT, key TEXT, value BLOB NOT NULL, crc INTEGER NOT NULL, PRIMARY KEY (kind, key));
    CREATE TABLE journal (number INTEGER PRIMARY KEY, changes BLOB NOT NULL, crc INTEGER NOT NULL);
"""
_UPSERT = """
    INSERT INTO records VALUES (?, ?, ?, ?)
    ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value, crc = excluded.crc
"""
_JOURNAL_BYTES = 8 << 20
_LEAST_FOLDED = 50  # In each commit, and no fewer than half of what it brings, so that folding keeps up.

Packed = dict[tuple[str, str], "bytes | None"]


class StoreError(InputError):
    """The state cannot be read or written. What was stored before is untouched."""


class Store:
    """A commit has reached the kernel, so it survives our death. A power cut may lose the last ones, and no more."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder, FILE_NAME)
        self._folding: list[tuple[tuple[str, str], bytes | None]] = []
        self._folded_row: int | None = None  # The last row of the journal that `_folding` covers.
        self._lock = _lock(Path(folder))
        try:
            if not self.path.exists():
                _create(self.path)
            with _explained(self.path):
                self._db = _open(self.path, "rw")
                self._db.execute("PRAGMA synchronous = NORMAL")
                self._db.execute("PRAGMA secure_delete = FAST")
                self._unfolded, self._journal_bytes = _journal(self._db, self.path)
        except BaseException:
            self._lock.close()
            raise

    def load(self) -> dict[str, dict[str, Any]]:
        with _explained(self.path):
            return _load(self._db, self.path)

    def commit(self, records: Records) -> None:
        """All or nothing."""
        packed = {name: None if value is None else pack_record(value) for name, value in records.items()}
        changes = pack_record(list(packed.items()))
        left = max(len(self._folding) - max(_LEAST_FOLDED, len(packed) // 2), 0)
        with _explained(self.path), self._db:
            row = self._db.execute("INSERT INTO journal VALUES (NULL, ?, ?)", (changes, zlib.crc32(changes))).lastrowid
            if self._folding:
                self._fold(self._folding[left:], finishes=not left)
        del self._folding[left:]
        self._unfolded.update(packed)
        self._journal_bytes += len(changes)
        if self._journal_bytes > _JOURNAL_BYTES and not self._folding:
            self._folding, self._folded_row = list(self._unfolded.items()), row
            self._unfolded, self._journal_bytes = {}, 0

    def _fold(self, part: list[tuple[tuple[str, str], bytes | None]], finishes: bool) -> None:
        self._db.executemany(_UPSERT, [(*name, value, zlib.crc32(value)) for name, value in part if value is not None])
        gone = [name for name, value in part if value is None]
        self._db.executemany("DELETE FROM records WHERE kind = ? AND key = ?", gone)
        if finishes:
            self._db.execute("DELETE FROM journal WHERE number <= ?", (self._folded_row,))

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
        incoming.rename(Path(folder, FILE_NAME))
    return sessions, aside


def _copy(source: Path, target: Path) -> int:
    if not source.is_file():
        raise StoreError(f"{source} does not exist: name a state folder that a controller has used, or a backup")
    with _explained(source), contextlib.closing(_open(source, "ro")) as origin, _fresh(target) as copy:
        origin.backup(copy)
        return len(_load(copy, source).get("session", ()))


def _create(path: Path) -> None:
    with _explained(path), _fresh(path) as db:
        db.executescript(_SCHEMA)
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
    finally:
        scratch.unlink(missing_ok=True)


def _open(path: Path, mode: str) -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.resolve().as_uri()}?mode={mode}", uri=True, timeout=0.2)
    try:
        application, version = (
            db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
        )
        if application != _APPLICATION_ID:
            raise _damaged(path, "it is not a state of ryu-anchor's")
        if version != FORMAT_VERSION:
            raise StoreError(
                f"{path} has format {version}, and this release reads {FORMAT_VERSION}: upgrade ryu-anchor"
            )
    except BaseException:
        db.close()
        raise
    return db


def _load(db: sqlite3.Connection, path: Path) -> dict[str, dict[str, Any]]:
    verdict = db.execute("PRAGMA integrity_check(1)").fetchone()[0]
    if verdict != "ok":
        raise _damaged(path, " ".join(verdict.split()))
    packed: Packed = {}
    for kind, key, value, crc in db.execute("SELECT kind, key, CAST(value AS BLOB), crc FROM records"):
        if zlib.crc32(value or b"") != crc:
            raise _damaged(path, f"the record of {kind} {key} fails its checksum")
        packed[kind, key] = value
    packed.update(_journal(db, path)[0])
    stored: dict[str, dict[str, Any]] = {}
    for (kind, key), value in packed.items():
        if value is not None:
            stored.setdefault(kind, {})[key] = unpack_record(value)
    return stored


def _journal(db: sqlite3.Connection, path: Path) -> tuple[Packed, int]:
    """What it adds up to, and its size in bytes."""
    packed: Packed = {}
    size = 0
    for number, changes, crc in db.execute("SELECT number, CAST(changes AS BLOB), crc FROM journal ORDER BY number"):
        if zlib.crc32(changes or b"") != crc:
            raise _damaged(path, f"entry {number} of its journal fails its checksum")
        packed.update({(kind, key): value for (kind, key), value in unpack_record(changes)})
        size += len(changes)
    return packed, size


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
