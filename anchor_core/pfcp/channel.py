"""Requests to one UPF: by priority, paced, bounded in flight, and repeated with back-off until answered or given up."""

from __future__ import annotations

import math
from collections import OrderedDict

from msgspec import Struct

from anchor_core.pfcp.wire import session_message

# Priorities. A modification of the SMF's is a handover, a wake or a grant, for which traffic waits.
SMF_MODIFICATION, AWAITED, CARRYING, BULK = range(4)
TRIES = 15
FIRST_WAIT_SECONDS = 0.25
_BACK_OFF, _LONGEST_WAIT_SECONDS = 1.3, 2.0  # Five tries fit into an SMF's patience.
_WINDOWS = 32, 64  # The least and the most unanswered requests. A UPF's socket buffer is sure to hold 69.
_BURST_SECONDS = 0.02
_STRUGGLING_TRIES = 3


class Request(Struct, gc=False):
    kind: int
    sequence: int
    seid: int  # The peer's, for the header.
    body: bytes
    owner: int  # Our SEID of the session that it is about.
    # Written by `Channel`.
    tries: int = 0
    repeat_at: float = 0.0


class Channel:
    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._burst = max(1.0, rate * _BURST_SECONDS)
        self._window = min(max(math.ceil(self._burst), _WINDOWS[0]), _WINDOWS[1])
        self._tokens = self._burst
        self._filled_at = -math.inf
        self._queues: list[OrderedDict[int, Request]] = [OrderedDict() for _ in range(BULK + 1)]
        self._queued = 0
        self._flying: dict[int, Request] = {}
        self._repeat_at = math.inf  # None is repeated before this.

    def __len__(self) -> int:
        return self._queued + len(self._flying)

    def submit(self, request: Request, priority: int) -> None:
        self._queues[priority][request.sequence] = request
        self._queued += 1

    def hasten(self, sequence: int, priority: int) -> None:
        """Raise a request to `priority`, if it is still queued below that."""
        for queue in self._queues[priority + 1 :]:
            if sequence in queue:
                self._queues[priority][sequence] = queue.pop(sequence)

    @property
    def struggling(self) -> bool:
        return any(request.tries > _STRUGGLING_TRIES for request in self._flying.values())

    def answered(self, kind: int, sequence: int) -> Request | None:
        """One that is still queued may have been sent before our restart, and a UPF may not answer it twice."""
        if flying := self._flying.get(sequence):
            return self._flying.pop(sequence) if flying.kind + 1 == kind else None
        for queue in self._queues:
            if (request := queue.get(sequence)) and request.kind + 1 == kind:
                self._queued -= 1
                return queue.pop(sequence)
        return None

    def due(self, now: float, first_wait: float = FIRST_WAIT_SECONDS) -> tuple[list[bytes], list[Request]]:
        """The datagrams to send now, and the requests that we give up on."""
        self._tokens = min(self._burst, self._tokens + (now - self._filled_at) * self._rate)
        self._filled_at = now
        send, abandoned = self._repeat(now, first_wait) if now >= self._repeat_at else ([], [])
        room, repeat_at = min(int(self._tokens), self._window - len(self._flying), self._queued), now + first_wait
        if room > 0:
            self._tokens, self._queued = self._tokens - room, self._queued - room
            self._repeat_at = min(self._repeat_at, repeat_at) if self._flying else repeat_at
            for queue in self._queues:
                while queue and room:
                    (sequence, request), room = queue.popitem(False), room - 1
                    self._flying[sequence], request.repeat_at, request.tries = request, repeat_at, 1
                    send.append(session_message(request.kind, sequence, request.seid, request.body))
        return send, abandoned

    def next_due(self) -> float:
        if self._queued and len(self._flying) < self._window:
            wanted = -math.inf
        else:
            wanted = self._repeat_at if self._flying else math.inf
        if self._tokens >= 1:
            return wanted
        return max(wanted, self._filled_at + (max(1.0, self._burst / 2) - self._tokens) / self._rate + 1e-6)

    def _repeat(self, now: float, first_wait: float) -> tuple[list[bytes], list[Request]]:
        send, abandoned = [], []
        for request in [flying for flying in self._flying.values() if flying.repeat_at <= now]:
            if request.tries >= TRIES:
                abandoned.append(self._flying.pop(request.sequence))
            elif self._tokens >= 1:
                self._tokens -= 1
                request.repeat_at = now + min(first_wait * _BACK_OFF**request.tries, _LONGEST_WAIT_SECONDS)
                request.tries += 1
                send.append(session_message(request.kind, request.sequence, request.seid, request.body))
        self._repeat_at = min((request.repeat_at for request in self._flying.values()), default=math.inf)
        return send, abandoned
