"""Carries a term's commits to its store. Those that come while one write is under way go together in the next.

`DiskCommit` writes to SQLite. For a pair of controllers, see `etcd/group_commit.py`.
"""

from __future__ import annotations

import time
from _queue import Empty, SimpleQueue  # Unlike those of `queue`, these are never made green.
from collections import deque
from collections.abc import Callable

import eventlet
import eventlet.patcher
import eventlet.queue

from anchor_core.control.commit import Commit, Records
from ryu_apps.process.threads import in_thread
from ryu_apps.storage.store import Store, StoreError, Unavailable

_BEHIND_SECONDS = 0.5  # The controller's timers assume that what it decides is soon sent.
FAILING_SECONDS = 2.5  # etcd elects a leader of its own in less.
_RETRY_SECONDS = 1.0
_QUICK_SECONDS = 0.001


class GroupCommit:
    def __init__(self) -> None:
        self._next: Records = {}
        self._unstored: deque[tuple[int, float]] = deque()  # Commits that have records, and when each came.
        self._latest, self._progress_at = 0, time.monotonic()
        self._work: eventlet.queue.LightQueue = eventlet.queue.LightQueue()

    def save(self, commit: Commit) -> None:
        """Never waits for another green thread, and never raises."""
        self._latest = commit.number
        if commit.records:
            if not self._unstored:
                self._progress_at = time.monotonic()
            if not self._next:
                self._work.put_nowait(None)
            self._next.update(commit.records)
            self._unstored.append((commit.number, time.monotonic()))

    def stored_up_to(self) -> int:
        return self._unstored[0][0] - 1 if self._unstored else self._latest

    def may_act(self) -> bool:
        """Whether it is sure that no other controller has taken over."""
        return True

    def is_behind(self) -> bool:
        """While the store is behind, it must be given no commit."""
        return not self.may_act() or bool(self._unstored and time.monotonic() > self._unstored[0][1] + _BEHIND_SECONDS)

    def error(self) -> StoreError | None:
        """What is wrong, once being behind is more than a moment's delay."""
        return None

    def run(self, stored: Callable[[], None]) -> None:
        """Runs in a green thread of its own, and calls `stored` after each write."""
        while True:
            self._work.get()
            records, number, self._next = self._next, self._latest, {}
            if not self._write(records):
                return
            self._progress_at = time.monotonic()
            while self._unstored and self._unstored[0][0] <= number:
                self._unstored.popleft()
            stored()

    def _is_stuck(self) -> bool:
        return bool(self._unstored) and time.monotonic() > self._progress_at + FAILING_SECONDS

    def _write(self, records: Records) -> bool:
        """Returns when the records would survive a power cut, or with False if they can never be written.

        This base class is for a controller that keeps no state, and so has nothing to write.
        """
        return True


class DiskCommit(GroupCommit):
    """A real thread writes, so that the event loop goes on if the disk is slow or hangs.

    While the disk is quick, the loop waits for that thread instead. The two would otherwise hand Python's lock to and
    fro, which takes several times as long as the write.
    """

    def __init__(self, store: Store) -> None:
        super().__init__()
        self._store = store
        self._failure: StoreError | None = None
        self._jobs: SimpleQueue[Records] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Exception | None, float]] = SimpleQueue()
        self._is_quick = True
        eventlet.patcher.original("threading").Thread(target=self._write_for_ever, daemon=True).start()

    def is_behind(self) -> bool:
        return self._failure is not None or super().is_behind()

    def error(self) -> StoreError | None:
        if self._failure is None and self._is_stuck():
            return Unavailable(f"changes wait for the disk, which has not finished a write to {self._store.path}")
        return self._failure

    def _write(self, records: Records) -> bool:
        while True:
            self._jobs.put(records)
            try:
                error, seconds = self._outcomes.get(timeout=_QUICK_SECONDS * self._is_quick)
            except Empty:
                error, seconds = in_thread(self._outcomes.get)
            if not (error is None or isinstance(error, StoreError)):
                raise error
            self._failure, self._is_quick = error, seconds < 2 * _QUICK_SECONDS
            if error is None:
                return True
            eventlet.sleep(_RETRY_SECONDS)

    def _write_for_ever(self) -> None:
        while True:
            records, began, failure = self._jobs.get(), time.monotonic(), None
            try:
                self._store.commit(records)
            except Exception as error:
                failure = error
            self._outcomes.put((failure, time.monotonic() - began))
