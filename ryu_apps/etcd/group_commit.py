"""A leader's commits on their way to etcd. Those that come while one is on its way go together in the next."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import eventlet
import eventlet.queue

from anchor_core.control.commit import Commit, Records
from anchor_core.leadership import Seat
from ryu_apps.etcd.client import Etcd, Outcome
from ryu_apps.etcd.journal import Deposed, Journal
from ryu_apps.etcd.seat import SeatKeeper
from ryu_apps.store import StoreError, Unavailable

_BEHIND_SECONDS = 0.5  # Heartbeats wait behind a commit, so the controller must not run far ahead of its store.
_FAILING_SECONDS = 2.5  # etcd elects a leader of its own in less.
_RETRY_SECONDS = 0.02


class GroupCommit:
    """Effects leave only within the lease: a process can freeze with etcd's answer in hand, and wake too late."""

    def __init__(self, etcd: Etcd, journal: Journal, keeper: SeatKeeper, seat: Seat) -> None:
        self._etcd, self._journal, self._keeper, self._seat = etcd, journal, keeper, seat
        self._next: Records = {}
        self._unstored: deque[tuple[int, float]] = deque()  # Commits that have records, and when each came.
        self._latest, self._progress_at, self._trouble = 0, time.monotonic(), ""
        self._work: eventlet.queue.LightQueue = eventlet.queue.LightQueue()
        self.deposed = False

    def save(self, commit: Commit, hurried: bool) -> None:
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
        return self._keeper.held == self._seat and self._keeper.without_lease_for() < 0

    def is_behind(self) -> bool:
        return not self.may_act() or bool(self._unstored and time.monotonic() > self._unstored[0][1] + _BEHIND_SECONDS)

    def error(self) -> StoreError | None:
        stuck = self._unstored and time.monotonic() > self._progress_at + _FAILING_SECONDS
        if stuck or self._keeper.without_lease_for() > _FAILING_SECONDS:
            why = self._keeper.trouble or self._trouble or "etcd is too slow"
            return Unavailable(f"changes wait for a quorum: {why}")
        return None

    def run(self, stored: Callable[[], None]) -> None:
        fence = self._keeper.fence(self._seat)
        while not self.deposed:
            self._work.get()
            records, number, self._next = self._next, self._latest, {}
            try:
                self._journal.append(records, fence, self._seat.epoch, self._insist)
            except Deposed:
                self.deposed = True
                return
            while self._unstored and self._unstored[0][0] <= number:
                self._unstored.popleft()
            stored()

    def _insist(self, *transaction: Any) -> Outcome:
        while True:
            try:
                outcome = self._etcd.transact(*transaction)
            except Unavailable as error:
                self._trouble = str(error)
                eventlet.sleep(_RETRY_SECONDS)
            else:
                self._progress_at, self._trouble = time.monotonic(), ""
                return outcome
