"""Whether there is room for another session, and if not, which limit binds.

The core UPF gets every session's modifications, so it is the first to fill. Newcomers are refused while there is still
room for those who are in, because a refused attach is tried again and a late handover loses packets.
"""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

from anchor_core.control.owner import Context
from anchor_core.control.sessions.signalling.procedures import Procedures
from anchor_core.control.sessions.table import SessionTable
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.channel import Load
from anchor_core.pfcp.numbers import Cause
from anchor_core.pfcp.wire import Refusal

LOG = logging.getLogger(__name__)
LIMITS = PFCP_RATE, CORE_UPF, CONTROLLER, MAX_SESSIONS = "pfcp_rate", "core_upf", "controller", "max_sessions"
_FULL_SHARE = 0.96  # Beyond this share of `pfcp_rate`, requests that come at random begin to queue.
_BACKLOG_SHARE = 1 / 3  # Establishments are taken while the core clears them in this share of the SMF's patience.
_SMALL_BACKLOG = 16  # So few are no overload, however slow they are.
_CHECK_SECONDS, _SHOWN_SECONDS = 0.25, 5.0


class Limit(NamedTuple):
    name: str
    reason: str


class Overload:
    def __init__(self, context: Context, table: SessionTable, procedures: Procedures) -> None:
        self._clock, self._options, self._anchors = context.clock, context.options, context.anchors
        self._upfs = context.upfs
        self._table, self._procedures = table, procedures
        self._seconds = context.options.smf_patience_seconds * _BACKLOG_SHARE
        self._last: Limit | None = None
        self._found_at = self._checked_at = -math.inf

    def shown(self) -> Limit | None:
        """The limit that binds, or has bound in the last few seconds."""
        return self._last if self._clock.now < self._found_at + _SHOWN_SECONDS else None

    def refuse_if_full(self) -> None:
        if limit := self._check():
            raise Refusal(Cause.NO_RESOURCES if limit.name == MAX_SESSIONS else Cause.CONGESTION, limit.reason)

    def tick(self) -> None:
        if self._clock.now >= self._checked_at + _CHECK_SECONDS:
            self._checked_at = self._clock.now
            if not self._check() and self._last and not self.shown():
                LOG.info("the overload is over")
                self._last = None

    def _check(self) -> Limit | None:
        if limit := self._find():
            if self._last is None:
                LOG.warning("new sessions are refused, because %s", limit.reason)
            self._last, self._found_at = limit, self._clock.now
        return limit

    def _find(self) -> Limit | None:
        rate, most, load = self._options.pfcp_rate, self._options.max_sessions, self._upfs.load(CORE)
        if len(self._table.by_seid) >= most:
            return Limit(MAX_SESSIONS, f"there are max_sessions = {most} sessions already")
        if CORE in self._anchors.ready:
            if load.urgent_demand > _FULL_SHARE * rate:
                need = f"handovers and other changes need {load.urgent_demand:.0f} requests a second at the core UPF"
                return Limit(PFCP_RATE, f"{need}, and pfcp_rate is {rate:g}")
            if load.urgent >= _SMALL_BACKLOG and load.urgent_wait > self._seconds / 2:
                return self._blame(load, f"handovers and other changes wait {load.urgent_wait:.1f} s")
        opening = self._procedures.opening
        if len(opening) >= _SMALL_BACKLOG:
            too_many = len(opening) >= (rate - load.urgent_demand) * self._seconds
            if too_many or self._clock.now - next(iter(opening.values())) > 1.5 * self._seconds:
                return self._blame(load, f"{len(opening)} sessions are waiting to be set up", too_many)
        return None

    def _blame(self, load: Load, symptom: str, beyond_the_rate: bool = False) -> Limit:
        if load.window_is_full or CORE not in self._anchors.ready:
            return Limit(CORE_UPF, f"{symptom}: the core UPF answers too slowly")
        if load.queued or beyond_the_rate:
            return Limit(PFCP_RATE, f"{symptom}: pfcp_rate is {self._options.pfcp_rate:g}")
        return Limit(CONTROLLER, f"{symptom}: the controller's CPU or its store is too slow")
