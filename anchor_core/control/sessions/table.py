"""All sessions, and which of them holds each TEID and address."""

from __future__ import annotations

from collections import deque
from collections.abc import Container, Iterable

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.sessions.session import Session
from anchor_core.pfcp.rules import SessionSummary

TEID_REST_SECONDS = 60.0


def keys_of(summary: SessionSummary) -> tuple[int | bytes, ...]:
    """The TEIDs and addresses that a session holds."""
    return (*summary.teids, *summary.addresses)


class SessionTable:
    def __init__(
        self, clock: Clock, outbox: Outbox, last_seid: int, last_teid: int, reserved: Container[int | bytes]
    ) -> None:
        self._clock, self._outbox, self._reserved = clock, outbox, reserved
        self.by_seid: dict[int, Session] = {}
        self.holders: dict[int | bytes, Session] = {}
        self._by_smf_seid: dict[str, dict[int, Session]] = {}
        # SEIDs go on from the time, so that none is given out again when a power cut or a backup takes the count back.
        self._last_seid, self._last_teid = max(last_seid, int(clock.unix_time * 1e6)), last_teid
        # TEIDs are reused, because small ones suit every UPF. A restart forgets when each was freed, so all rest.
        self._resting = deque((teid, clock.now + TEID_REST_SECONDS) for teid in range(1, last_teid + 1))
        self._rested_from: dict[int, float] = dict(self._resting)

    def new_seid(self) -> int:
        self._last_seid += 1
        self._outbox.store("meta", "seid", self._last_seid)
        return self._last_seid

    def new_teid(self) -> int:
        """Give it back with `free_teid` if it ends up unused."""
        while self._resting and self._resting[0][1] <= self._clock.now:
            teid, until = self._resting.popleft()
            if self._rested_from.get(teid) == until:
                del self._rested_from[teid]
                if teid not in self.holders and teid not in self._reserved:
                    return teid
        self._last_teid += 1
        while self._last_teid in self.holders or self._last_teid in self._reserved:
            self._last_teid += 1
        self._outbox.store("meta", "teid", self._last_teid)
        return self._last_teid

    def free_teid(self, teid: int) -> None:
        """It rests before it is used again: packets that carry it may be on their way, and must reach no other UE."""
        if teid <= self._last_teid:
            until = self._rested_from[teid] = self._clock.now + TEID_REST_SECONDS
            self._resting.append((teid, until))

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
            successor.predecessors = tuple(seid for seid in successor.predecessors if seid != session.seid)
