"""Tells applications of expected moves, and keeps the yes that they give in advance."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from anchor_core.control.applications.deliveries import Deliveries
from anchor_core.control.commit import Outbox
from anchor_core.control.influence import DROPPED, EXPECTED, Move, Subscription


@dataclass
class Expectation:
    move: Move
    told: list[str]  # Subscriptions, as are the next.
    approved: set[str] = field(default_factory=set)
    begun_as: str = ""  # The id of the real move, once there is one.


class Foretelling:
    """No expectation outlasts a restart. Each is stored only so that the next start can say that it is dropped."""

    def __init__(self, outbox: Outbox, deliveries: Deliveries, stored: Mapping[str, Any]) -> None:
        self._outbox, self._deliveries = outbox, deliveries
        self._by_session: dict[str, Expectation] = {}
        for session, (move, told) in stored.items():
            self._by_session[session] = Expectation(msgspec.convert(move, Move), told)
            self.end(session, came_true=False)

    def begin(self, move: Move, subscriptions: Collection[Subscription]) -> None:
        told = [
            one.id
            for one in subscriptions
            if one.expects and self._deliveries.add(one.id, move, early=True, asks=one.acknowledges, news=EXPECTED)
        ]
        if told:
            self._by_session[move.session] = Expectation(move, told)
            self._outbox.store("expectation", move.session, (move, told))

    def end(self, session: str, came_true: bool) -> None:
        if expectation := self._by_session.pop(session, None):
            self._outbox.store("expectation", session, None)
            for name in () if came_true else expectation.told:
                self._deliveries.add(name, expectation.move, early=True, news=DROPPED)

    def approve(self, subscription: str, move: str, approved: bool) -> Expectation | None:
        """None if that move is not expected any more."""
        expectation = self._by_session.get(move.partition("-")[0])
        if expectation is None or expectation.move.id != move or subscription not in expectation.told:
            return None
        (expectation.approved.add if approved else expectation.approved.discard)(subscription)
        return expectation

    def approvals_for(self, move: Move) -> Collection[str]:
        """A real move has begun. If it is the expected one, a restart must no longer call that dropped."""
        expectation = self._by_session.get(move.session)
        if expectation is None or expectation.move.destination != move.destination:
            return ()
        expectation.begun_as = move.id
        self._outbox.store("expectation", move.session, None)
        return expectation.approved
