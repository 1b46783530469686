"""All sessions, and who holds which TEID and address."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable

from anchor_core.control.outbox import Outbox
from anchor_core.control.session import Session
from anchor_core.pfcp.rules import Facts

TEID_REST_SECONDS = 60.0


def keys_of(facts: Facts) -> tuple[int | bytes, ...]:
    return (*facts.teids, *facts.addresses)


class Registry:
    def __init__(self, outbox: Outbox, last_seid: int = 0, last_teid: int = 0) -> None:
        self._outbox = outbox
        self.by_seid: dict[int, Session] = {}
        self.holders: dict[int | bytes, Session] = {}
        self._last_seid, self._last_teid = last_seid, last_teid
        # Small TEIDs suit every UPF. After a restart we do not know which were freed when, so all rest.
        self._resting = deque((teid, outbox.now + TEID_REST_SECONDS) for teid in range(1, last_teid + 1))
        self._rested_from: dict[int, float] = dict(self._resting)

    def new_seid(self) -> int:
        self._last_seid += 1
        self._outbox.store("meta", "seid", self._last_seid)
        return self._last_seid

    def new_teid(self) -> int:
        """Give it back with `rest` if it ends up unused."""
        while self._resting and self._resting[0][1] <= self._outbox.now:
            teid, until = self._resting.popleft()
            if self._rested_from.get(teid) == until:
                del self._rested_from[teid]
                if teid not in self.holders:
                    return teid
        self._last_teid += 1
        while self._last_teid in self.holders:
            self._last_teid += 1
        self._outbox.store("meta", "teid", self._last_teid)
        return self._last_teid

    def rest(self, teid: int) -> None:
        """Packets with a freed TEID may still be on their way, and must not reach another UE's session."""
        if teid <= self._last_teid:
            until = self._rested_from[teid] = self._outbox.now + TEID_REST_SECONDS
            self._resting.append((teid, until))

    def add(self, session: Session) -> None:
        """The caller has made sure that only closing sessions hold its keys. It waits for those."""
        self.by_seid[session.seid] = session
        for key in keys_of(session.facts):
            holder = self.holders.get(key)
            if holder is not None and holder.seid not in session.after:
                session.after += (holder.seid,)
                holder.heirs += (session.seid,)
            self.holders[key] = session

    def release(self, session: Session, keys: Iterable[int | bytes]) -> None:
        for key in keys:
            if self.holders.get(key) is session:
                del self.holders[key]
                if isinstance(key, int):
                    self.rest(key)

    def remove(self, session: Session) -> None:
        del self.by_seid[session.seid]
        self.release(session, keys_of(session.facts))
        for heir in map(self.by_seid.__getitem__, session.heirs):
            heir.after = tuple(seid for seid in heir.after if seid != session.seid)
