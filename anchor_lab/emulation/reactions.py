"""Times the controller's reactions: from when the lab tells it of a UE until the UE's new anchor is confirmed."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping

from anchor_lab.hosts.ues import Attachment

ARRIVAL, HANDOVER, STILL_DRAINING = "arrival", "handover", "still_draining"


class ReactionTimes:
    """The clock starts before the lab sends its request, so its own queues count against the controller."""

    def __init__(self) -> None:
        self.seconds: dict[str, list[float]] = defaultdict(list)  # By kind.
        self._told: dict[str, tuple[str, float]] = {}  # By UE: the last event's kind, and its time.
        self._finished: dict[str, float] = {}  # When its last move ended.
        self._reacting: dict[str, tuple[str, float]] = {}

    def telling(self, kind: str, attachments: Iterable[Attachment]) -> None:
        self._told.update((attachment.ue.name, (kind, time.time())) for attachment in attachments)

    def note(self, stage: str, move: Mapping[str, str], when: float) -> None:
        ue = move["ue"]
        if stage == "planned" and move.get("why") == "reaction" and ue in self._told:
            kind, told_at = self._told[ue]
            self._reacting[ue] = STILL_DRAINING if self._finished.get(ue, 0.0) > told_at else kind, told_at
        elif stage == "steered" and ue in self._reacting:
            kind, told_at = self._reacting.pop(ue)
            self.seconds[kind].append(when - told_at)
        elif stage in ("finished", "abandoned"):
            self._finished[ue] = when
            self._reacting.pop(ue, None)
