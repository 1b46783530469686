"""The notifications that are owed, until they are accepted or too old. They are stored, so each arrives at least once.

Invariants: a subscription gets those about one UE in order, and one at a time. Each URL has its own window and its own
back-off, so that a slow or dead application holds up nobody else's, and costs one attempt a second. What is owed is
bounded, and at the bound only the subscriptions that are owed more than an equal share lose anything.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter, deque
from collections.abc import Mapping
from typing import Any

import msgspec

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.influence import Delivery, Move, Notification, Subscription

WINDOW = 32
KEPT_SECONDS = 30.0
MOST_OWED = 100_000
MOST_OWED_WHILE_FAILING = 20_000  # The bound for a URL whose last attempt has failed.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0

_Stream = tuple[str, str]  # A subscription and a UE.


class _Receiver:
    """One URL."""

    def __init__(self) -> None:
        self.streams: deque[_Stream] = deque()  # The streams whose first notification is ready.
        self._under_way = 0
        self._pause = 0.0
        self.paused_until = self._swept_at = -math.inf

    @property
    def is_failing(self) -> bool:
        return bool(self._pause)

    @property
    def is_idle(self) -> bool:
        return not (self.streams or self._under_way)

    def has_room(self, now: float) -> bool:
        return now >= self.paused_until and self._under_way < (1 if self._pause else WINDOW)

    def take(self) -> _Stream:
        return self.streams.popleft()

    def take_all_to_sweep(self, now: float) -> deque[_Stream]:
        """Gives none if it was swept within the last second."""
        if now < self._swept_at + _LONGEST_PAUSE:
            return deque()
        streams, self.streams, self._swept_at = self.streams, deque(), now
        return streams

    def offer(self, stream: _Stream) -> None:
        self.streams.append(stream)

    def note_attempt(self) -> None:
        self._under_way += 1

    def note_outcome(self, failed: bool, now: float) -> None:
        self._under_way -= 1
        if not failed:
            self._pause, self.paused_until = 0.0, -math.inf
        elif now >= self.paused_until:  # A whole window that fails together counts once.
            self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)
            self.paused_until = now + self._pause


class Deliveries:
    def __init__(
        self, clock: Clock, outbox: Outbox, subscriptions: Mapping[str, Subscription], stored: Mapping[str, Any]
    ) -> None:
        self._clock, self._outbox, self._subscriptions = clock, outbox, subscriptions
        self.outcomes: Counter[str] = Counter()
        self._streams: dict[_Stream, list[Notification]] = {}
        self._owed: Counter[str] = Counter()  # By subscription.
        self._expiry: dict[int, float] = {}  # By number.
        self._receivers: dict[str, _Receiver] = {}
        self._under_way: dict[int, tuple[_Stream, str]] = {}  # By number, with the URL that it went to.
        self._to_serve: dict[str, None] = {}  # URLs.
        self._alarms: list[tuple[float, str]] = []  # A heap of the ends of pauses.
        self._last = max(map(int, stored), default=0)
        for number in sorted(stored, key=int):
            self._queue(msgspec.convert(stored[number], Notification))

    def __len__(self) -> int:
        return len(self._expiry)

    def add(self, subscription: str, move: Move, early: bool, asks: bool = False, news: str = "") -> bool:
        """Returns False if too much is owed already, and so this one is given up."""
        if not self._has_room(subscription):
            self.outcomes["given_up"] += 1
            return False
        self._last += 1
        notification = Notification(self._last, subscription, move, early, asks, news)
        self._outbox.store("notification", str(self._last), notification)
        self._queue(notification)
        return True

    def withdraw(self, subscription: str, move: Move) -> None:
        """The move is off, so it would only mislead an application that has not heard of it yet."""
        for notification in self._about(subscription, move):
            self._expiry[notification.number] = -math.inf
            self._outbox.store("notification", str(notification.number), None)

    def owes(self, subscription: str, move: Move) -> bool:
        return bool(self._about(subscription, move))

    def finished(self, number: int, outcome: Delivery) -> None:
        stream, url = self._under_way.pop(number)
        self._receivers[url].note_outcome(outcome is Delivery.FAILED, self._clock.now)
        self._to_serve[url] = None
        self.outcomes[outcome.name.lower()] += 1
        if outcome is Delivery.FAILED:
            heapq.heappush(self._alarms, (self._receivers[url].paused_until, url))
            self._sweep(self._receivers[url])
        else:
            self._forget_first(stream)
        self._offer(stream)

    def tick(self) -> None:
        while self._alarms and self._alarms[0][0] <= self._clock.now:
            self._to_serve[heapq.heappop(self._alarms)[1]] = None
        while self._to_serve:
            url = self._to_serve.popitem()[0]
            if receiver := self._receivers.get(url):
                self._serve(url, receiver)

    def next_due(self) -> float:
        return -math.inf if self._to_serve else self._alarms[0][0] if self._alarms else math.inf

    def _serve(self, url: str, receiver: _Receiver) -> None:
        now = self._clock.now
        while receiver.streams and receiver.has_room(now):
            stream = receiver.take()
            first, subscription = self._streams[stream][0], self._subscriptions.get(stream[0])
            if not self._drop_expired(stream) and subscription and subscription.destination == url:
                receiver.note_attempt()
                self._under_way[first.number] = stream, url
                self._outbox.notify(subscription, first)
                continue
            self._offer(stream)
        if receiver.is_idle:
            del self._receivers[url]

    def _has_room(self, name: str) -> bool:
        subscription = self._subscriptions.get(name)
        receiver = subscription and self._receivers.get(subscription.destination)
        most = MOST_OWED_WHILE_FAILING if receiver and receiver.is_failing else MOST_OWED
        # An equal share is never less than one move's two notifications.
        return len(self) < most or self._owed[name] < max(most / len(self._owed), 2)

    def _sweep(self, receiver: _Receiver) -> None:
        """A URL that hangs takes one notification in five seconds, so the others would never reach their expiry."""
        for stream in receiver.take_all_to_sweep(self._clock.now):
            self._drop_expired(stream)
            if stream in self._streams:
                receiver.offer(stream)

    def _drop_expired(self, stream: _Stream) -> bool:
        """Returns whether it has dropped any. The stream must have none under way."""
        dropped = False
        while stream in self._streams and (expiry := self._expiry[self._streams[stream][0].number]) <= self._clock.now:
            self.outcomes["given_up"] += expiry > -math.inf
            self._forget_first(stream)
            dropped = True
        return dropped

    def _queue(self, notification: Notification) -> None:
        stream = notification.subscription, notification.move.ue
        self._expiry[notification.number] = self._clock.now + KEPT_SECONDS
        self._owed[notification.subscription] += 1
        if stream in self._streams:
            self._streams[stream].append(notification)
        else:
            self._streams[stream] = [notification]
            self._offer(stream)

    def _offer(self, stream: _Stream) -> None:
        """Line it up at its subscription's present URL, if both it and the subscription are still there."""
        subscription = self._subscriptions.get(stream[0])
        while subscription is None and stream in self._streams:
            self._forget_first(stream)
        if subscription and stream in self._streams:
            if subscription.destination not in self._receivers:
                self._receivers[subscription.destination] = _Receiver()
            self._receivers[subscription.destination].offer(stream)
            self._to_serve[subscription.destination] = None

    def _forget_first(self, stream: _Stream) -> None:
        number = self._streams[stream].pop(0).number
        del self._expiry[number]
        self._owed[stream[0]] -= 1
        if not self._owed[stream[0]]:
            del self._owed[stream[0]]
        self._outbox.store("notification", str(number), None)
        if not self._streams[stream]:
            del self._streams[stream]

    def _about(self, subscription: str, move: Move) -> list[Notification]:
        return [one for one in self._streams.get((subscription, move.ue), ()) if one.move.id == move.id]
