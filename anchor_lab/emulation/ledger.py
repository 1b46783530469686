"""Which anchors the controller said could carry each UE, and when. Probes are judged against it after the run."""

from __future__ import annotations

import math
from collections.abc import Collection

from anchor_core.network.inventory import CORE_NAME


class Ledger:
    """A UE starts on the core. In a move both anchors are right, from its announcement until the old copy is gone."""

    def __init__(self) -> None:
        self._spans: dict[str, dict[str, list[list[float]]]] = {}

    def open(self, ue: str, anchor: str, time: float) -> None:
        spans = self._of(ue).setdefault(anchor, [])
        if spans and spans[-1][1] >= time:
            spans[-1][1] = math.inf
        else:
            spans.append([time, math.inf])

    def close(self, ue: str, anchor: str, time: float) -> None:
        for span in self._of(ue).get(anchor, [])[-1:]:
            span[1] = min(span[1], time)

    def reset(self, ue: str, anchors: Collection[str], since: float, until: float) -> None:
        """At some time between `since` and `until`, the UE's anchors became just these."""
        for anchor in anchors:
            self.open(ue, anchor, since)
        for anchor in set(self._of(ue)) - set(anchors):
            self.close(ue, anchor, until)

    def restart(self, ue: str, time: float) -> None:
        """A vehicle that comes back under its old name is on the core again."""
        self.reset(ue, [CORE_NAME], time, time)

    def allows(self, ue: str, anchor: str, start: float, end: float) -> bool:
        return any(first <= end and start <= last for first, last in self._of(ue).get(anchor, ()))

    def _of(self, ue: str) -> dict[str, list[list[float]]]:
        if ue not in self._spans:
            self._spans[ue] = {CORE_NAME: [[-math.inf, math.inf]]}
        return self._spans[ue]
