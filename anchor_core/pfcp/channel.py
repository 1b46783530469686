"""Requests to one PFCP peer: paced, bounded in flight, and repeated until answered."""

from __future__ import annotations

import math
from collections import OrderedDict, deque

from msgspec import Struct

from anchor_core.pfcp.wire import Message

_WINDOWS = 32, 64  # The least and the most unanswered requests. A UPF's socket buffer is sure to hold 69.
TRIES = 12
_WAITS = [min(0.25 * 2**tries, 2.0) for tries in range(TRIES)]
_BURST_SECONDS = 0.02


class Request(Struct, frozen=True, gc=False):
    kind: int
    sequence: int
    seid: int
    body: bytes
    owner: int


class Channel:
    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._burst = max(1.0, rate * _BURST_SECONDS)
        self._window = min(max(self._burst, _WINDOWS[0]), _WINDOWS[1])
        self._tokens = self._burst
        self._filled_at = -math.inf
        self._urgent: deque[Request] = deque()
        self._bulk: OrderedDict[int, Request] = OrderedDict()
        self._flying: dict[int, tuple[Request, float, int]] = {}

    def __len__(self) -> int:
        return len(self._urgent) + len(self._bulk) + len(self._flying)

    def submit(self, request: Request, urgent: bool) -> None:
        """Urgent requests are those that someone waits for. They overtake the copies of a large plan."""
        if urgent:
            self._urgent.append(request)
        else:
            self._bulk[request.sequence] = request

    def hasten(self, sequence: int) -> None:
        if sequence in self._bulk:
            self._urgent.append(self._bulk.pop(sequence))

    @property
    def struggling(self) -> bool:
        return any(tries > 3 for _, _, tries in self._flying.values())

    def answered(self, response: Message) -> Request | None:
        flying = self._flying.get(response.sequence)
        if flying is None or flying[0].kind + 1 != response.type:
            return None
        return self._flying.pop(response.sequence)[0]

    def due(self, now: float) -> tuple[list[bytes], list[Request]]:
        """The datagrams to send now, and the requests that we give up on."""
        self._tokens = min(self._burst, self._tokens + (now - self._filled_at) * self._rate)
        self._filled_at = now
        send, abandoned = [], []
        for request, _, tries in [flying for flying in self._flying.values() if flying[1] <= now]:
            if tries >= TRIES:
                abandoned.append(self._flying.pop(request.sequence)[0])
            elif self._tokens >= 1:
                send.append(self._send(request, now, tries))
        while self._tokens >= 1 and len(self._flying) < self._window and (self._urgent or self._bulk):
            request = self._urgent.popleft() if self._urgent else self._bulk.popitem(last=False)[1]
            send.append(self._send(request, now, 0))
        return send, abandoned

    def next_due(self) -> float:
        if (self._urgent or self._bulk) and len(self._flying) < self._window:
            wanted = -math.inf
        else:
            wanted = min((repeat_at for _, repeat_at, _ in self._flying.values()), default=math.inf)
        if self._tokens >= 1:
            return wanted
        return max(wanted, self._filled_at + (max(1.0, self._burst / 2) - self._tokens) / self._rate + 1e-6)

    def _send(self, request: Request, now: float, tries: int) -> bytes:
        self._tokens -= 1
        self._flying[request.sequence] = request, now + _WAITS[tries], tries + 1
        return Message(request.kind, request.sequence, request.seid, request.body).encode()
