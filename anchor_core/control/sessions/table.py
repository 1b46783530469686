"""All sessions, and which of them holds each TEID and address."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import Session
from anchor_core.pfcp.numbers import Cause
from anchor_core.pfcp.rules import SessionSummary
from anchor_core.pfcp.wire import Refusal

TEID_REST_SECONDS = 60.0


class TooEarly(Refusal):
    """No TEID can be chosen yet. The request may wait, and be tried again."""

    def __init__(self) -> None:
        super().__init__(Cause.CONGESTION, "no switch has connected yet, to show which TEIDs may be in use")


def keys_of(summary: SessionSummary) -> tuple[int | bytes, ...]:
    """The TEIDs and addresses that a session holds."""
    return (*summary.teids, *summary.addresses)


class SessionTable:
    def __init__(self, context: Context, meta: Mapping[str, Any]) -> None:
        self._clock, self._outbox, self._switches = context.clock, context.outbox, context.switches
        self._reserved = context.wiring.pools.reserved
        self.by_seid: dict[int, Session] = {}
        self.holders: dict[int | bytes, Session] = {}
        self._by_smf_seid: dict[str, dict[int, Session]] = {}
        # SEIDs go on from the time, so that none is given out again when a backup takes the count back.
        self._last_seid = max(meta.get("seid", 0), int(context.clock.unix_time * 1e6))
        self.last_teid, self._retired = 0, meta.get("retired", 0)  # No TEID up to the second is ever given out again.
        self.may_choose = False  # Until it is known which TEIDs may be in use.
        # TEIDs are reused, because small ones suit every UPF. A restart forgets when each was freed, so all rest.
        self._resting: deque[tuple[int, float]] = deque()
        self._rested_from: dict[int, float] = {}
        self.rest_teids(meta.get("teid", 0))

    def new_seid(self) -> int:
        self._last_seid += 1
        self._outbox.store("meta", "seid", self._last_seid)
        return self._last_seid

    def allow_choosing(self) -> None:
        self.may_choose = True

    def new_teid(self) -> int:
        """Give it back with `free_teid` if it ends up unused."""
        if not self.may_choose:
            raise TooEarly
        while self._resting and self._resting[0][1] <= self._clock.now:
            teid, until = self._resting.popleft()
            if self._rested_from.get(teid) == until:
                del self._rested_from[teid]
                if self._switches.may_steer(teid):
                    self.free_teid(teid)
                elif teid > self._retired and teid not in self.holders and teid not in self._reserved:
                    return teid
        self.last_teid += 1
        while self.last_teid in self.holders or self.last_teid in self._reserved:
            self.last_teid += 1
        self._outbox.store("meta", "teid", self.last_teid)
        return self.last_teid

    def free_teid(self, teid: int) -> None:
        """It rests before it is used again: packets that carry it may be on their way, and must reach no other UE."""
        if self._retired < teid <= self.last_teid:
            until = self._rested_from[teid] = self._clock.now + TEID_REST_SECONDS
            self._resting.append((teid, until))

    def rest_teids(self, last: int) -> None:
        """Any TEID up to `last` may have been in use until now."""
        first, self.last_teid = max(self.last_teid, self._retired) + 1, max(self.last_teid, last)
        self._outbox.store("meta", "teid", self.last_teid)
        for teid in range(first, last + 1):
            self.free_teid(teid)

    def retire_teids(self, last: int) -> None:
        """Sessions that we do not know may use any TEID up to `last`, for as long as they like."""
        self._retired = max(self._retired, last)
        self._outbox.store("meta", "retired", self._retired)
        self.rest_teids(last)

    def add(self, session: Session) -> None:
        """The caller has made sure that only closing sessions hold its keys. It gets no turn until those are closed."""
        self.by_seid[session.seid] = session
        self.index(session)
        for key in keys_of(session.summary):
            holder = self.holders.get(key)
            if holder is not None and holder.seid not in session.predecessors:
                session.predecessors += (holder.seid,)
                holder.successors += (session.seid,)
            self.holders[key] = session

    def by_smf_seid(self, smf: str, seid: int) -> Session | None:
        """Zero is no SEID, but what an SMF writes that has yet to choose one."""
        return self._by_smf_seid.get(smf, {}).get(seid) if seid else None

    def index(self, session: Session) -> None:
        if session.smf and session.smf_seid:
            self._by_smf_seid.setdefault(session.smf, {})[session.smf_seid] = session

    def unindex(self, session: Session) -> None:
        if session.smf and self.by_smf_seid(session.smf, session.smf_seid) is session:
            del self._by_smf_seid[session.smf][session.smf_seid]

    def wake_when_closed(self, closing: Session, waiting: Session) -> None:
        if waiting.seid not in closing.successors:
            closing.successors += (waiting.seid,)

    def stop_waiting(self, session: Session, predecessor: Session) -> None:
        session.predecessors = tuple(seid for seid in session.predecessors if seid != predecessor.seid)

    def claim(self, session: Session, keys: Iterable[int | bytes]) -> None:
        self.holders.update(dict.fromkeys(keys, session))

    def release(self, session: Session, keys: Iterable[int | bytes]) -> None:
        for key in keys:
            if self.holders.get(key) is session:
                del self.holders[key]
                if isinstance(key, int):
                    self.free_teid(key)

    def remove(self, session: Session) -> None:
        del self.by_seid[session.seid]
        self.unindex(session)
        self.release(session, keys_of(session.summary))
        for successor in filter(None, map(self.by_seid.get, session.successors)):
            self.stop_waiting(successor, session)
