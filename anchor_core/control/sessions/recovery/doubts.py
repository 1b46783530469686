"""What follows for the sessions if the state has gone back. `fabric/marks.py` finds that out, soon after a start.

The sessions that were made since the state was written still use their TEIDs, so none of those is given out again.
A session that the state does have may have handed over since, and its old tunnel may now be another UE's. So it is
*doubted*: its copies stay, but no new one is made from its rules until the SMF gives it a new tunnel. Until the check
is done, no TEID is chosen and every session of an SMF's is doubted.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from typing import Any

from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import CLOSING, Session
from anchor_core.control.sessions.signalling.procedures import Procedures
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.pfcp.numbers import Msg

LOG = logging.getLogger(__name__)
_NAMED_SECONDS = 600.0
_GONE_BACK = (
    "the state has gone back, as after a restore. Sessions that were made since are unknown here, and their TEIDs are "
    "never given out again. {:,} of the known sessions stay where they are until they next hand over or wake"
)


class Doubts:
    def __init__(
        self, context: Context, meta: Mapping[str, Any], table: SessionTable, queue: WorkQueue, procedures: Procedures
    ) -> None:
        self._clock, self._outbox = context.clock, context.outbox
        self._table, self._queue, self._procedures = table, queue, procedures
        self._is_new_state = "stamp" not in meta
        # Each of these has a session's count of far ends, by its SEID.
        self._restored: dict[int, int] = {}
        self._outdated: dict[int, int] = dict(meta.get("outdated", {}))
        self._half_changed: list[int] = []
        self._named_until = -math.inf

    def restored(self, session: Session) -> None:
        if session.smf and session.state is not CLOSING:
            session.doubted_at = self._restored[session.seid] = session.far_ends
            if session.procedures and session.procedures[0].kind == Msg.MODIFICATION:
                self._half_changed.append(session.seid)

    def checked(self, unknown_teids: int | None) -> None:
        """`unknown_teids` is None if the state is the latest. Otherwise any TEID up to it may be in use."""
        if unknown_teids is not None and self._is_new_state:
            # The SMF sees a new recovery stamp, and so ends its sessions or makes them again.
            LOG.warning("the switches have served another state than this new one, so its sessions end")
            self._table.rest_teids(unknown_teids)
        elif unknown_teids is not None:
            self._go_back(unknown_teids)
        self._table.allow_choosing()
        for session in filter(None, map(self._table.by_seid.get, self._restored)):
            session.doubted_at, session.doubt_stands = self._outdated.get(session.seid, -1), True
        self._queue.review(self._table.by_seid)

    def end_if_lost(self, session: Session) -> None:
        if session.is_outdated and not session.copies:
            self._procedures.end_orphan(session, "no UPF holds it, and the state has gone back")

    def expects_losses(self) -> bool:
        """Whether a UPF may lack some of our copies without having lost them all."""
        return not self._table.may_choose or bool(self.trouble())

    def trouble(self) -> str:
        by_seid = self._table.by_seid
        self._outdated = {s: ends for s, ends in self._outdated.items() if s in by_seid and by_seid[s].far_ends == ends}
        is_named = self._outdated or self._clock.now < self._named_until
        return _GONE_BACK.format(len(self._outdated)) if is_named else ""

    def _go_back(self, unknown_teids: int) -> None:
        self._table.retire_teids(unknown_teids)
        for session in filter(None, map(self._table.by_seid.get, self._half_changed)):
            self._procedures.end_orphan(session, "the state has gone back, and its last change was sent again")
        self._outdated, self._named_until = dict(self._restored), self._clock.now + _NAMED_SECONDS
        self._outbox.store("meta", "outdated", self._outdated)
        LOG.error("%s", self.trouble())
