"""The controller's records in SQLite, with a format version, one writer, and backups.

The state is one journal, played from its start. A commit appends to it, because a moving session changes several times
a second, and updating a row for each would cost more than all else. Once two thirds of it are outdated, a commit
also drops its oldest rows, and appends again what was still current in them.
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
from anchor_core.control.packing import Entry, pack_record, unpack_entries, unpack_record
from anchor_core.control.records.sessions import FORMAT_VERSION
from anchor_core.errors import InputError

FILE_NAME = "state.sqlite"
_APPLICATION_ID = 0xA5C0
_SCHEMA = "CREATE TABLE journal (number INTEGER PRIMARY KEY, records BLOB NOT NULL, crc INTEGER NOT NULL)"
PER_ROW = 200
_SLACK = 10_000  # Outdated records that are always tolerated.


class StoreError(InputError):
    """The state cannot be read or written. What was stored before is untouched."""


class Unavailable(StoreError):
    """It may be only for a moment: etcd has no quorum, or this controller does not lead."""


def is_bloated(entries: int, records: int, per_record: int = 3) -> bool:
    return entries > per_record * records + _SLACK


class Store:
    """A commit has reached the kernel, so it survives our death. A power cut may lose the last ones, and no more."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder, FILE_NAME)
        self._row_of: dict[tuple[str, str], int] = {}  # Where each record's current value is.
        self._entries = self._last_row = 0
        self._found: dict[tuple[str, str], bytes | None] = {}  # On opening, so that `load` need not read it again.
        self._lock = _lock(Path(folder))
        try:
            if not self.path.exists():
                _create(self.path)
            with _explained(self.path):
                self._db = _open(self.path, "rw")
                self._db.execute("PRAGMA synchronous = NORMAL")
                self._db.execute("PRAGMA secure_delete = FAST")
                _check(self._db, self.path)
                self._version = self._db.execute("PRAGMA user_version").fetchone()[0]
                for number, entries in _rows(self._db, self.path):
                    self._note(number, entries)
                    self._found.update(entries)
        except BaseException:
            self._lock.close()
            raise

    def load(self) -> dict[str, dict[str, Any]]:
        found, self._found = self._found, {}
        with _explained(self.path):
            return unpacked(found or _packed(self._db, self.path))

    def records(self) -> Records:
        with _explained(self.path):
            return {name: value for name, value in _packed(self._db, self.path).items() if value is not None}

    def commit(self, records: Records, hurried: bool = False) -> None:
        """All or nothing. One that is `hurried` leaves compacting to the others, within limits."""
        with _explained(self.path), self._db:
            dropped, current = self._drop_oldest(2 * len(records), 4 if hurried else 3)
            entries = [entry for entry in current if entry[0] not in records]
            entries += records.items()
            parts = (entries[start : start + PER_ROW] for start in range(0, len(entries), PER_ROW))
            rows = list(enumerate(parts, self._last_row + 1))
            for number, part in rows:
                packed = pack_record(part)
                self._db.execute("INSERT INTO journal VALUES (?, ?, ?)", (number, packed, zlib.crc32(packed)))
            if self._version != FORMAT_VERSION:  # With the first new record, which an earlier release could not read.
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self._entries, self._found, self._version = self._entries - dropped, {}, FORMAT_VERSION
        for number, part in rows:
            self._note(number, part)

    def _drop_oldest(self, least: int, per_record: int) -> tuple[int, list[Entry]]:
        """Returns how many entries have gone, and those of them that must be written again."""
        dropped, current, number = 0, [], 0
        if is_bloated(self._entries, len(self._row_of), per_record):
            for number, entries in _rows(self._db, self.path):
                current += [entry for entry in entries if self._row_of.get(entry[0]) == number]
                dropped += len(entries)
                if dropped >= least:
                    break
            self._db.execute("DELETE FROM journal WHERE number <= ?", (number,))
        return dropped, current

    def _note(self, number: int, entries: list[Entry]) -> None:
        for name, value in entries:
            if value is None:
                self._row_of.pop(name, None)
            else:
                self._row_of[name] = number
        self._entries, self._last_row = self._entries + len(entries), number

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
