"""Which of several controllers leads. The store and the clock are the caller's.

The store holds one seat. Its holder writes it again several times in each `takeover_seconds`, and a standby that has
seen it stand still for that long swaps it for its own. Every commit is conditional on the seat.

Invariant: a leader's lease ends before anyone else can have the seat. It runs from when a renewal was *sent*, and a
standby counts from when it first *saw* that renewal. So clocks need not agree, only run at about the same speed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import msgspec

STEPS = 10  # How often in each `takeover_seconds` to ask for the next step. A leader renews at every second one.
_LEASE_SHARE = 0.9
_LONGEST_GAP = 0.7  # A share of `takeover_seconds`. If the store was away longer, the leader could not renew either.


class Seat(msgspec.Struct, frozen=True):
    holder: str  # Unique to a process. Empty once it has stepped down.
    takeover_seconds: float
    url: str = ""
    epoch: int = 0
    successor: str = ""  # The URL of the one that may take an empty seat first.


class Step(NamedTuple):
    """Write `seat` if the store has `if_seat`, or else if the seat's revision is `if_revision`. Then read the seat."""

    seat: Seat | None = None
    if_seat: Seat | None = None
    if_revision: int = 0


class Election:
    """One step is taken at a time. One that gets no answer may have been carried out, or may yet be."""

    def __init__(self, own: Seat) -> None:
        self._own = own
        self.seen: Seat | None = None
        self.held: Seat | None = None
        self.lease_until = self.heard_at = self._still_since = -math.inf
        self._revision = self._epoch = self._left_epoch = 0
        self._renewed = False
        self._still_for = -1.0  # Negative until the first answer.

    def next_step(self, eligible: bool) -> Step | None:
        renewed, self._renewed = self._renewed, False
        if self.held:
            return None if renewed else Step(self.held, self.held)
        if not eligible or not self.is_free():
            return Step()
        return Step(msgspec.structs.replace(self._own, epoch=self._epoch + 1), None, self._revision)

    def is_free(self) -> bool:
        return not self.held and self._still_for >= self._patience()

    def answered(self, step: Step, wrote: bool, seat: Seat | None, revision: int, sent_at: float, now: float) -> None:
        """`seat` and its `revision` are as the step left them."""
        if revision != self._revision or now - self.heard_at > _LONGEST_GAP * self._own.takeover_seconds:
            self._still_since = now
        self._still_for = max(sent_at - self._still_since, 0.0)
        self.seen, self._revision, self.heard_at = seat, revision, now
        self._epoch = max(self._epoch, seat.epoch if seat else 0)
        if seat != self.held:
            self.leave()
            if seat and seat.holder == self._own.holder and seat.epoch > self._left_epoch:
                self.held = seat
        if wrote and self.held and step.seat == self.held:
            self.lease_until, self._renewed = sent_at + _LEASE_SHARE * self.held.takeover_seconds, True

    def leave(self, successor: str = "") -> Step | None:
        """Stop leading. The step frees the seat at once, so take it only when nothing more can leave."""
        held, self.held, self.lease_until = self.held, None, -math.inf
        if held is None:
            return None
        self._left_epoch = held.epoch
        return Step(msgspec.structs.replace(held, holder="", successor=successor), held)

    def _patience(self) -> float:
        seat = self.seen
        if seat is None:  # If someone has deleted it, its holder may not know yet.
            return self._own.takeover_seconds if self._epoch else 0.0
        if not seat.holder and seat.epoch != self._left_epoch and seat.successor in ("", self._own.url):
            return 0.0
        return seat.takeover_seconds
