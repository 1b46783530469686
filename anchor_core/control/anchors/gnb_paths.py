"""Which gNBs one anchor reaches. A site that lacks a route to a gNB loses that gNB's downlink, and nothing else.

Each round of probes has GTP-U echoes in the names of a few gNBs: those that are unproven, the next in turn, and a
witness, which was answered last. A missing answer counts only if another of its round came, so a UPF that is dead or
answers no echo gets no gNB blamed.
"""

from __future__ import annotations

import logging
from collections import deque
from itertools import islice

from anchor_core.network.wiring import Wiring

LOG = logging.getLogger(__name__)
_UNPROVEN_PER_ROUND, _MISSES = 8, 3


class GnbPaths:
    """A gNB is known by its address."""

    def __init__(self, wiring: Wiring, site: int) -> None:
        self._wiring, self._site = wiring, site
        self._turns: deque[bytes] = deque()
        self._misses: dict[bytes, int] = {}  # Of each unproven gNB. The one that was asked longest ago comes first.
        self._unanswered: set[bytes] = set()  # Of this round.
        self._witness, self._was_answered = b"", False
        self.rewire()

    def rewire(self) -> None:
        listed, known = self._wiring.cell_of, set(self._turns)
        new = {gnb: 0 for gnb in listed if gnb not in known}
        self._misses = {**new, **{gnb: misses for gnb, misses in self._misses.items() if gnb in listed}}
        self._turns = deque(listed)
        self._unanswered.intersection_update(listed)

    def next_round(self) -> list[bytes]:
        for gnb in sorted(self._unanswered) if self._was_answered else ():
            self._misses[gnb] = self._misses.get(gnb, 0) + 1
            if self._misses[gnb] == _MISSES:
                LOG.error("the anchor at %s does not reach the gNB of %s", *self._names(gnb))
        unproven = list(islice(self._misses, _UNPROVEN_PER_ROUND))
        for gnb in unproven:
            self._misses[gnb] = self._misses.pop(gnb)
        self._turns.rotate(-1)
        asked = [
            gnb for gnb in dict.fromkeys((self._witness, self._turns[0], *unproven)) if gnb in self._wiring.cell_of
        ]
        self._unanswered, self._was_answered = set(asked), False
        return asked

    def answered(self, gnb: bytes) -> None:
        self._witness, self._was_answered = gnb, True
        self._unanswered.discard(gnb)
        if self._misses.pop(gnb, 0) >= _MISSES:
            LOG.info("the anchor at %s now reaches the gNB of %s", *self._names(gnb))

    def unreached(self) -> list[str]:
        """Their cells."""
        return sorted(self._names(gnb)[1] for gnb, misses in self._misses.items() if misses >= _MISSES)

    def proven(self) -> int:
        return len(self._turns) - len(self._misses)

    def _names(self, gnb: bytes) -> tuple[str, str]:
        return self._wiring.anchor_name(self._site), self._wiring.anchor_name(self._wiring.cell_of[gnb])
