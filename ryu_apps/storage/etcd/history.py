"""Keeps etcd's history from filling its 2 GiB. It holds every value that we have ever written, until it is compacted.

Compacting ends the history of every client of the cluster. So the leader does it only after much of our own writing,
only up to where that began, and only if nobody else has done it. The count is kept on etcd, and so outlasts a process.
"""

from __future__ import annotations

import logging

import msgspec

from ryu_apps.storage.etcd.client import Etcd, get, put
from ryu_apps.storage.store import Unavailable

LOG = logging.getLogger(__name__)
_COMPACT_OCTETS = 128 << 20
_ALARM_OCTETS, _FIRST_ALARM_OCTETS = 256 << 20, 3 << 20  # The second applies if etcd has never been compacted.
_SAVE_OCTETS = 64 << 10
_OCTETS_PER_SECOND = 2500  # The renewals of the seat and of the members, with etcd's overhead.
_CURE = "start etcd with --auto-compaction-retention=5m, or it will fill up and take no more changes"


class _Count(msgspec.Struct):
    since: int  # A revision.
    octets: int = 0


class History:
    def __init__(self, etcd: Etcd, may_compact: bool) -> None:
        self._etcd, self._key = etcd, etcd.key("history")
        self._obstacle = "" if may_compact else "etcd_compact is off"
        self._is_checked = False
        self._counted = self._unsaved = 0
        self.trouble = ""

    def tend(self, octets_written: int) -> None:
        """The leader calls this every second, with all that its journal has written so far."""
        self._unsaved += octets_written - self._counted + _OCTETS_PER_SECOND
        self._counted = octets_written
        if not self._is_checked:
            self._check_permission()
        elif self._unsaved < _SAVE_OCTETS:
            return
        outcome = self._etcd.transact([get(self._key)])
        count = msgspec.json.decode(outcome.ranges[0][0].value, type=_Count) if outcome.ranges[0] else None
        if count is None or not self._is_kept(count.since):
            count = _Count(outcome.revision)
        count.octets += self._unsaved
        if count.octets >= _COMPACT_OCTETS and not self._obstacle and self._compact(count.since):
            count = _Count(outcome.revision)
        self._etcd.transact([put(self._key, msgspec.json.encode(count))])
        self._unsaved = 0
        self._report(count.octets)

    def _check_permission(self) -> None:
        """A revision of the future compacts nothing, but the refusal says whether we would have been allowed."""
        if not self._obstacle:
            self._compact(2**62)
        if self._obstacle and self._is_kept(1):
            LOG.warning("nothing has compacted etcd's history yet, and %s. If nothing will, %s", self._obstacle, _CURE)
        self._is_checked = True

    def _report(self, octets: int) -> None:
        is_due = self._obstacle and octets >= (_FIRST_ALARM_OCTETS if self._is_kept(1) else _ALARM_OCTETS)
        trouble = f"nothing compacts etcd's history, and {self._obstacle}: {_CURE}" if is_due else ""
        if trouble and not self.trouble:
            LOG.error("%s", trouble)
        self.trouble = trouble

    def _compact(self, revision: int) -> bool:
        try:
            self._etcd.call("kv/compaction", {"revision": revision})
        except Unavailable as error:
            if "permission denied" in str(error):
                self._obstacle = "only a user with the role root may do it"
            elif "required revision" not in str(error):
                raise
            return False
        return True

    def _is_kept(self, revision: int) -> bool:
        """Whether etcd still has the history from this revision on."""
        try:
            self._etcd.call("kv/range", {"key": self._key, "revision": revision})
        except Unavailable as error:
            if "required revision" not in str(error):
                raise
            return False
        return True
