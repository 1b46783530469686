"""The entrance to this folder: who is told of a move, and whose answer it waits for.

Invariants: a move waits for `ack_seconds` at most, in each life of the controller. A refusal lasts until the next plan.
"""

from __future__ import annotations

import math
from collections import Counter, OrderedDict
from typing import NamedTuple

import msgspec

from anchor_core.control.applications.deliveries import Deliveries
from anchor_core.control.applications.foretelling import Foretelling
from anchor_core.control.applications.subscriptions import Subscriptions
from anchor_core.control.influence import Delivery, Move, Subscription
from anchor_core.control.messages import ApplicationsAnswered, PlanApplied
from anchor_core.control.owner import Context, Json, Owner, Stored


class _Question(NamedTuple):
    move: Move
    awaited: frozenset[str]  # Subscriptions.
    deadline: float


class Applications(Owner):
    def __init__(self, context: Context, stored: Stored) -> None:
        clock, outbox, options = context.clock, context.outbox, context.options
        self._clock, self._outbox, self._post, self._ack_seconds = clock, outbox, context.post, options.ack_seconds
        context.applications, self.handlers = self, {PlanApplied: self._plan_applied}
        self._subscriptions = Subscriptions(outbox, options.max_sessions, stored.get("subscription", {}))
        self.subscribed = self._subscriptions.by_id
        self._deliveries = Deliveries(clock, outbox, self.subscribed, stored.get("notification", {}))
        self._foretelling = Foretelling(outbox, self._deliveries, stored.get("expectation", {}))
        self.waiting: dict[str, set[str]] = {}  # By UE: its moves that wait.
        self.refused: dict[str, list[str]] = dict(stored.get("refusal", {}))  # By UE: where it may not go.
        self._answers: Counter[str] = Counter()
        self._questions: OrderedDict[str, _Question] = OrderedDict()  # By move, and so by deadline.
        for record, awaited in stored.get("question", {}).values():
            move = msgspec.convert(record, Move)
            self._wait(move, frozenset(awaited))
            for name in awaited:  # An answer may have come while we were away, so each is asked again.
                if not self._deliveries.owes(name, move):
                    self._deliveries.add(name, move, early=True, asks=True)

    # REST.

    def subscribe(self, subscription: Subscription) -> None:
        before = self.subscribed.get(subscription.id)
        self._subscriptions.put(subscription)
        if before and not (subscription.acknowledges and subscription.address == before.address):
            self._stop_waiting_for(subscription.id)

    def unsubscribe(self, name: str) -> None:
        self._subscriptions.remove(name)
        self._stop_waiting_for(name)

    def acknowledge(self, subscription: str, move: str, approved: bool) -> bool:
        """Returns whether the move waited for it. A yes to an expected move still counts once that has begun."""
        if expectation := self._foretelling.approve(subscription, move, approved):
            if approved and expectation.begun_as:
                self.acknowledge(subscription, expectation.begun_as, approved)
            return True
        question = self._questions.get(move)
        if question is None or subscription not in question.awaited:
            return False
        self._answers["approved" if approved else "refused"] += 1
        if not approved:
            ue = question.move.ue
            self.refused[ue] = [*self.refused.get(ue, ()), question.move.destination]
            self._outbox.store("refusal", ue, self.refused[ue])
            self._post(ApplicationsAnswered(ue))
        self._strike(question, subscription)
        return True

    def delivered(self, number: int, outcome: Delivery) -> None:
        self._deliveries.finished(number, outcome)

    def counts(self) -> Json:
        outcomes = self._deliveries.outcomes
        return {
            "subscriptions": len(self.subscribed),
            "ues_waiting": len(self.waiting),
            "notifications_owed": len(self._deliveries),
            "notifications": {key: outcomes[key] for key in ("accepted", "rejected", "failed", "given_up")},
            "answers": {key: self._answers[key] for key in ("approved", "refused", "none")},
        }

    # Its port.

    def move_expected(self, move: Move) -> None:
        self._foretelling.begin(move, self._subscriptions.concerning(move.addresses))

    def expectation_ended(self, seid: int, came_true: bool) -> None:
        self._foretelling.end(str(seid), came_true)

    def move_planned(self, move: Move, may_wait: bool) -> None:
        awaited, approved = set(), self._foretelling.approvals_for(move)
        for one in self._subscriptions.concerning(move.addresses):
            asks = bool(one.acknowledges and may_wait and self._ack_seconds) and one.id not in approved
            if one.early and self._deliveries.add(one.id, move, early=True, asks=asks) and asks:
                awaited.add(one.id)
        if awaited:
            self._wait(move, frozenset(awaited))

    def move_made(self, move: Move) -> None:
        self._release(move.id)
        for one in self._subscriptions.concerning(move.addresses):
            if one.late:
                self._deliveries.add(one.id, move, early=False)

    def move_abandoned(self, move: Move) -> None:
        self._release(move.id)
        for one in self._subscriptions.concerning(move.addresses):
            self._deliveries.withdraw(one.id, move)

    # Time.

    def _plan_applied(self, _: PlanApplied) -> None:
        while self.refused:
            self._outbox.store("refusal", self.refused.popitem()[0], None)

    def decide(self) -> None:
        while self._first_deadline() <= self._clock.now:
            move, question = next(iter(self._questions.items()))
            self._answers["none"] += len(question.awaited)
            self._release(move)

    def send(self) -> None:
        self._deliveries.tick()

    def next_due(self) -> float:
        return min(self._first_deadline(), self._deliveries.next_due())

    def _first_deadline(self) -> float:
        return next(iter(self._questions.values())).deadline if self._questions else math.inf

    def _wait(self, move: Move, awaited: frozenset[str]) -> None:
        self.waiting.setdefault(move.ue, set()).add(move.id)
        self._keep(_Question(move, awaited, self._clock.now + self._ack_seconds))

    def _keep(self, question: _Question) -> None:
        self._questions[question.move.id] = question
        self._outbox.store("question", question.move.id, (question.move, sorted(question.awaited)))

    def _stop_waiting_for(self, subscription: str) -> None:
        for question in [one for one in self._questions.values() if subscription in one.awaited]:
            self._strike(question, subscription)

    def _strike(self, question: _Question, subscription: str) -> None:
        if others := question.awaited - {subscription}:
            self._keep(question._replace(awaited=others))
        else:
            self._release(question.move.id)

    def _release(self, move: str) -> None:
        if question := self._questions.pop(move, None):
            ue = question.move.ue
            self._outbox.store("question", move, None)
            self.waiting[ue].remove(move)
            if not self.waiting[ue]:
                del self.waiting[ue]
                self._post(ApplicationsAnswered(ue))
