"""Compacts etcd's history, which keeps every row that we have deleted, and would fill its 2 GiB.

That is for the whole cluster, so it is done by volume and no sooner.
"""

from __future__ import annotations

import contextlib

from ryu_apps.etcd.client import Etcd
from ryu_apps.store import Unavailable

_EVERY_OCTETS = 128 << 20
_FIRST_OCTETS = 1 << 20  # So that it also happens where no process lasts long.
_OCTETS_PER_REVISION = 300  # A renewal of the seat, with etcd's overhead.


class History:
    def __init__(self, etcd: Etcd) -> None:
        self._etcd, self._mark, self._due_at = etcd, 0, 0

    def trim(self, revision: int, octets_written: int) -> None:
        volume = octets_written + _OCTETS_PER_REVISION * revision
        if volume < self._due_at:
            return
        if self._mark:
            with contextlib.suppress(Unavailable):  # Someone else may have compacted further already.
                self._etcd.call("kv/compaction", {"revision": self._mark})
        self._mark, self._due_at = revision, volume + (_EVERY_OCTETS if self._mark else _FIRST_OCTETS)
