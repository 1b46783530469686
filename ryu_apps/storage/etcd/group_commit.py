"""Carries a leader's commits to etcd, for as long as it has the seat."""

from __future__ import annotations

import time
from typing import Any

import eventlet

from anchor_core.control.commit import Records
from anchor_core.control.leadership import Seat
from ryu_apps.storage.committing import FAILING_SECONDS, GroupCommit
from ryu_apps.storage.etcd.client import Etcd, Full, Outcome
from ryu_apps.storage.etcd.journal import Deposed, Journal
from ryu_apps.storage.etcd.seat import SeatKeeper
from ryu_apps.storage.store import StoreError, Unavailable

_RETRY_SECONDS = 0.02


class EtcdCommit(GroupCommit):
    """Effects leave only within the lease: a process can freeze with etcd's answer in hand, and wake too late."""

    def __init__(self, etcd: Etcd, journal: Journal, keeper: SeatKeeper, seat: Seat) -> None:
        super().__init__()
        self._etcd, self._journal, self._keeper, self._seat = etcd, journal, keeper, seat
        self._trouble: StoreError | None = None
        self.deposed = False

    def may_act(self) -> bool:
        return self._keeper.held == self._seat and self._keeper.without_lease_for() < 0

    def error(self) -> StoreError | None:
        if not self._is_stuck() and self._keeper.without_lease_for() <= FAILING_SECONDS:
            return None
        trouble = self._keeper.trouble or self._trouble
        if isinstance(trouble, Full):
            return trouble
        return Unavailable(f"changes wait for a quorum: {trouble or 'etcd is too slow'}")

    def _write(self, records: Records) -> bool:
        try:
            self._journal.append(records, self._keeper.fence(self._seat), self._seat.epoch, self._insist)
        except Deposed:
            self.deposed = True
        return not self.deposed

    def _insist(self, *transaction: Any) -> Outcome:
        while True:
            try:
                outcome = self._etcd.transact(*transaction)
            except Unavailable as error:
                self._trouble = error
                eventlet.sleep(_RETRY_SECONDS)
            else:
                self._progress_at, self._trouble = time.monotonic(), None
                return outcome
