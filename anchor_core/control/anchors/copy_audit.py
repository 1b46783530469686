"""Asks one UPF about each copy that it should hold, after a time in which someone else may have changed it.

That is a controller that ran meanwhile on another state, or on a newer one than the backup that we have started from.
The question is an empty modification, as in the association's proof, which asks only about the oldest copy.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from anchor_core.control.anchors.association import shows_loss
from anchor_core.control.clock import Clock
from anchor_core.control.messages import ProbeAnswered
from anchor_core.control.ports import UpfsPort
from anchor_core.pfcp.numbers import Cause, Msg
from anchor_core.pfcp.values import read_cause

_MOST_AT_ONCE = 16
_SHARE = 0.2  # The audit's share of `pfcp_rate`, while no other request waits.
_SHORTEST_STEP_SECONDS, _REPEAT_SECONDS = 0.02, 1.0


class CopyAudit:
    """`copies` is the anchor's live map from our SEIDs to the UPF's."""

    def __init__(self, clock: Clock, links: UpfsPort, site: int, copies: Mapping[int, int | None], rate: float) -> None:
        self._clock, self._links, self._site, self._copies = clock, links, site, copies
        self._at_once = min(math.ceil(_SHARE * rate * _SHORTEST_STEP_SECONDS), _MOST_AT_ONCE)
        self._step_seconds = max(self._at_once / (_SHARE * rate), _SHORTEST_STEP_SECONDS)
        self._waiting: list[int] = []
        self._asked: dict[int, int] = {}  # Our SEID, by the request's sequence number.
        self._sent_at = -math.inf

    def __len__(self) -> int:
        return len(self._waiting) + len(self._asked)

    def begin(self) -> None:
        self._waiting = list(self._copies)

    def end(self) -> None:
        self._waiting, self._asked = [], {}

    def next_due(self) -> float:
        if self._asked:
            return self._sent_at + max(_REPEAT_SECONDS, self._step_seconds)
        return max(self._sent_at + self._step_seconds, self._clock.now) if self._waiting else math.inf

    def tick(self) -> None:
        seids, self._asked, self._sent_at = [*self._asked.values()], {}, self._clock.now
        room = 0 if self._links.load(self._site).queued else self._at_once
        while self._waiting and len(seids) < room:
            seids.append(self._waiting.pop())
        for seid in seids:
            if (its := self._copies.get(seid)) is not None:
                self._asked[self._links.probe(self._site, Msg.MODIFICATION, [], seid, its)] = seid

    def awaits(self, message: ProbeAnswered) -> bool:
        return message.response.sequence in self._asked

    def answered(self, message: ProbeAnswered) -> bool:
        """Returns whether the copy is missing. Raises Refusal if the response is malformed."""
        seid = self._asked.pop(message.response.sequence)
        if read_cause(message.response.ies()) == Cause.NO_ASSOCIATION:
            self._waiting.append(seid)
        return shows_loss(message) and self._copies.get(seid) == message.upf_seid
