"""Sequence numbers for our requests. A UPF answers a number that it has just seen from its cache: none may repeat."""

from __future__ import annotations

from anchor_core.control.commit import Outbox

_SEQUENCES = 0x7FFFFF  # Open5GS keeps the upper half of the 24 bits for itself.
_RESERVE = 10_000  # Numbers are stored a block ahead, so that a restart skips those that may have been used.


class SequenceNumbers:
    def __init__(self, outbox: Outbox, start: int) -> None:
        self._outbox = outbox
        self.issued = self._reserved = self._start = start

    def is_recent(self, sequence: int) -> bool:
        """Whether this life of the controller's has given it out, and not long ago."""
        return (self.issued + 1 - sequence) % _SEQUENCES < min(self.issued - self._start, _SEQUENCES // 8)

    def next(self) -> int:
        self.issued += 1
        if self.issued > self._reserved:
            self._reserved += _RESERVE
            self._outbox.store("meta", "sequence", self._reserved)
        return self.issued % _SEQUENCES + 1
