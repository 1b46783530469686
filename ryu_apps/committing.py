"""What a term needs of its store, and that for SQLite. `etcd/group_commit.py` is the other kind."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import eventlet

from anchor_core.control.commit import Commit
from ryu_apps.store import Store, StoreError

_RETRY_SECONDS = 1.0


class Committer(Protocol):
    def save(self, commit: Commit, hurried: bool) -> None:
        """Never waits for another green thread, and never raises."""

    def stored_up_to(self) -> int: ...

    def may_act(self) -> bool:
        """Whether it is sure that no other controller has taken over."""

    def is_behind(self) -> bool:
        """While it is, it must be given no commit."""

    def error(self) -> StoreError | None:
        """Set once being behind is no mere hiccup."""

    def run(self, stored: Callable[[], None]) -> None:
        """Its own green thread, which calls `stored` when a commit is in that was not when `save` returned."""


class LocalCommit:
    """With no `store`, nothing is kept."""

    def __init__(self, store: Store | None) -> None:
        self._store, self._stored = store, 0
        self._failed: tuple[Commit, StoreError] | None = None

    def save(self, commit: Commit, hurried: bool) -> None:
        try:
            if self._store and commit.records:
                self._store.commit(commit.records, hurried)
        except StoreError as error:
            self._failed = commit, error
        else:
            self._stored, self._failed = commit.number, None

    def stored_up_to(self) -> int:
        return self._stored

    def may_act(self) -> bool:
        return True

    def is_behind(self) -> bool:
        return self._failed is not None

    def error(self) -> StoreError | None:
        return self._failed[1] if self._failed else None

    def run(self, stored: Callable[[], None]) -> None:
        while True:
            eventlet.sleep(_RETRY_SECONDS)
            if self._failed:
                self.save(self._failed[0], hurried=True)
                stored()
