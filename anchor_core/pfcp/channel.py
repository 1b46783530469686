"""Requests to one UPF: by priority, paced, bounded in flight, and repeated with back-off until answered or given up.

The pace is a token bucket. Work that no connected UE waits for leaves half of the bucket, so that a handover finds a
token at once however long the backlog is.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from itertools import islice
from typing import NamedTuple

from msgspec import Struct

from anchor_core.pfcp.wire import session_message

# The priorities, highest first.
TIMER_RESET = 0  # It stops the reports that a reading has set off, which would otherwise add to any overload.
LAST_USAGE = 1  # A deletion whose usage is lost unless it comes before the SMF gives up.
SMF_MODIFICATION = 2  # A handover, a wake or a grant, for which traffic waits.
AWAITED, CARRYING, BULK, PREPARED = 3, 4, 5, 6
TRIES = 15
FIRST_WAIT_SECONDS = 0.25
_BACK_OFF, _LONGEST_WAIT_SECONDS = 1.3, 2.0  # Five tries fit into an SMF's patience.
# How many requests may be unanswered, for an urgent one to leave and for another. A UPF's socket is sure to hold 69.
_WINDOW, _SHARED_WINDOW = 64, 48
_BURST_SECONDS = 0.04
_DEMAND_SECONDS = 5.0  # The demand is an average over about this time.
_STRUGGLING_TRIES = 3


class Request(Struct, gc=False):
    kind: int
    sequence: int
    seid: int  # The peer's, for the header.
    body: bytes
    our_seid: int  # It names the session that the request is about.
    resumed: bool = False  # It may have been sent before our restart.
    # Written by `Channel`.
    queued_at: float = 0.0  # When it got its present priority.
    place: int = 0  # In the order of first sendings.
    tries: int = 0
    repeat_at: float = 0.0


class Load(NamedTuple):
    """Urgent requests are those that connected UEs cause: the SMF's modifications and deletions."""

    queued: int
    unanswered: int
    urgent: int  # This many of the queued requests are urgent.
    urgent_wait: float  # How many seconds the oldest of them has waited.
    urgent_demand: float  # How many come in a second.
    window_is_full: bool  # Then the UPF's own pace holds the queue up, and not ours.


class Channel:
    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._burst = max(1.0, rate * _BURST_SECONDS)
        self._reserve = (self._burst - 1) / 2
        self._tokens = self._burst
        self._filled_at = -math.inf
        self._queues: list[OrderedDict[int, Request]] = [OrderedDict() for _ in range(PREPARED + 1)]
        self._queued = 0
        self._flying: dict[int, Request] = {}
        self._repeat_at = math.inf  # None is repeated before this.
        self._sent = self._last_answered = 0  # Places.
        self._progress = 0, -math.inf  # The last answered place that `due` has seen, and when it first saw it.
        self._window_is_full = False  # When requests were last sent.
        self._demand, self._demand_at = 0.0, -math.inf

    def __len__(self) -> int:
        return self._queued + len(self._flying)

    def submit(self, request: Request, priority: int, now: float) -> None:
        request.queued_at = now
        self._queues[priority][request.sequence] = request
        self._queued += 1
        if priority in (LAST_USAGE, SMF_MODIFICATION):
            self._demand, self._demand_at = self._demand_by(now) + 1 / _DEMAND_SECONDS, now

    def hasten(self, sequence: int, priority: int, now: float) -> None:
        """Raise a request to `priority`, if it is still queued below that."""
        for queue in self._queues[priority + 1 :]:
            if sequence in queue:
                request = self._queues[priority][sequence] = queue.pop(sequence)
                request.queued_at = now

    def withdraw(self, sequence: int) -> bool:
        """Returns False if it is too late, because the request may have been sent."""
        for queue in self._queues:
            if sequence in queue and not queue[sequence].resumed:
                del queue[sequence]
                self._queued -= 1
                return True
        return False

    def charge(self, now: float) -> None:
        """Count a message that we have caused at the UPF without queueing it here."""
        self._fill(now)
        self._tokens = max(self._tokens - 1, -self._rate)

    def queued(self, priority: int) -> int:
        return len(self._queues[priority])

    def holds_back(self, sequence: int) -> bool:
        """Whether a deletion's usage waits only for its turn among many here, while the UPF answers."""
        queue = self._queues[LAST_USAGE]
        return sequence in queue and len(queue) > self._burst and not self.struggling

    def load(self, now: float) -> Load:
        urgent = self._queues[LAST_USAGE], self._queues[SMF_MODIFICATION]
        since = min((oldest.queued_at for queue in urgent for oldest in islice(queue.values(), 1)), default=now)
        counts = self._queued, len(self._flying), sum(map(len, urgent))
        return Load(*counts, now - since, self._demand_by(now), self._window_is_full)

    @property
    def struggling(self) -> bool:
        return any(request.tries > _STRUGGLING_TRIES for request in self._flying.values())

    def answered(self, kind: int, sequence: int) -> Request | None:
        """Finds the request that a response answers. It may still be queued, if it was sent before our restart."""
        if flying := self._flying.get(sequence):
            if flying.kind + 1 != kind:
                return None
            self._last_answered = max(self._last_answered, flying.place)
            return self._flying.pop(sequence)
        for queue in self._queues:
            if (request := queue.get(sequence)) and request.kind + 1 == kind:
                self._queued -= 1
                return queue.pop(sequence)
        return None

    def due(self, now: float, first_wait: float = FIRST_WAIT_SECONDS) -> tuple[list[bytes], list[Request]]:
        """The datagrams to send now, and the requests that we give up on."""
        self._fill(now)
        if self._last_answered != self._progress[0]:
            self._progress = self._last_answered, now
        send, abandoned = self._repeat(now, first_wait) if now >= self._repeat_at else ([], [])
        for priority, queue in enumerate(self._queues):
            least, window = (1, _WINDOW) if priority < AWAITED else (1 + self._reserve, _SHARED_WINDOW)
            while queue and self._tokens >= least and len(self._flying) < window:
                sequence, request = queue.popitem(last=False)
                self._sent += 1
                request.repeat_at, request.tries, request.place = now + first_wait, 1, self._sent
                self._repeat_at = min(self._repeat_at, request.repeat_at) if self._flying else request.repeat_at
                self._flying[sequence], self._tokens, self._queued = request, self._tokens - 1, self._queued - 1
                send.append(session_message(request.kind, sequence, request.seid, request.body))
        self._window_is_full = len(self._flying) >= _SHARED_WINDOW
        return send, abandoned

    def next_due(self) -> float:
        due = max(self._repeat_at, self._when_there_are(1)) if self._flying else math.inf
        if any(self._queues[:AWAITED]):
            return min(due, self._when_there_are(1)) if len(self._flying) < _WINDOW else due
        if self._queued and len(self._flying) < _SHARED_WINDOW:
            # Other work waits for several tokens, so that its requests share a commit.
            return min(due, self._when_there_are(1 + 1.5 * self._reserve))
        return due

    def _when_there_are(self, tokens: float) -> float:
        return -math.inf if self._tokens >= tokens else self._filled_at + (tokens - self._tokens) / self._rate + 1e-6

    def _fill(self, now: float) -> None:
        self._tokens, self._filled_at = min(self._burst, self._tokens + (now - self._filled_at) * self._rate), now

    def _demand_by(self, now: float) -> float:
        return self._demand * math.exp((self._demand_at - now) / _DEMAND_SECONDS)

    def _repeat(self, now: float, first_wait: float) -> tuple[list[bytes], list[Request]]:
        send, abandoned = [], []
        for request in [flying for flying in self._flying.values() if flying.repeat_at <= now]:
            if request.place > self._progress[0] and now < self._progress[1] + first_wait:
                # The UPF is still answering earlier ones, so it is only slow, and a repeat would slow it further.
                request.repeat_at = self._progress[1] + first_wait
            elif request.tries >= TRIES:
                abandoned.append(self._flying.pop(request.sequence))
            elif self._tokens >= 1:
                self._tokens -= 1
                request.repeat_at = now + min(first_wait * _BACK_OFF**request.tries, _LONGEST_WAIT_SECONDS)
                request.tries += 1
                send.append(session_message(request.kind, request.sequence, request.seid, request.body))
        self._repeat_at = min((request.repeat_at for request in self._flying.values()), default=math.inf)
        return send, abandoned
