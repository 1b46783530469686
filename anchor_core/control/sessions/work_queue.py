"""Which sessions need a turn, and in what order."""

from __future__ import annotations

import heapq
import math
from collections import OrderedDict
from collections.abc import Iterable, Iterator

import numpy as np

_BULK_SHARE = 0.4  # Of each turn, so that a stream of handovers cannot starve a plan.


class WorkQueue:
    """Sessions are named by their SEIDs, and may have ended by the time their turn comes."""

    def __init__(self) -> None:
        self.changed: set[int] = set()  # Since the last commit.
        self._new_cells = np.empty(0, np.intp)  # The rows of UEs with only a new predicted or previous cell.
        self._urgent: OrderedDict[int, None] = OrderedDict()
        self._bulk: OrderedDict[int, None] = OrderedDict()
        self._alarms: list[tuple[float, int, bool]] = []  # A heap. It still holds those that were cancelled.
        self._set: set[tuple[float, int, bool]] = set()

    def add(self, seid: int) -> None:
        """The session has changed: it gets a turn soon, and is stored with the next commit."""
        self._urgent[seid] = None
        self.changed.add(seid)

    def mark_changed(self, seid: int) -> None:
        self.changed.add(seid)

    def take_changed(self) -> set[int]:
        changed, self.changed = self.changed, set()
        return changed

    def add_unchanged(self, seid: int) -> None:
        """A turn without a write. For a confirmation, which a restarted controller would simply ask for again."""
        self._urgent[seid] = None

    def add_bulk(self, seids: Iterable[int]) -> None:
        """These yield to single sessions, for which someone is waiting."""
        self._bulk.update(dict.fromkeys(seids))

    def add_new_cells(self, rows: np.ndarray) -> None:
        self._new_cells = np.concatenate([self._new_cells, rows])

    def take_new_cells(self, most: int) -> np.ndarray:
        taken, self._new_cells = self._new_cells[:most], self._new_cells[most:]
        return taken

    def add_at(self, when: float, seid: int, urgent: bool = True) -> None:
        """An alarm that is not urgent queues behind the rest of a large plan."""
        if (alarm := (when, seid, urgent)) not in self._set:
            self._set.add(alarm)
            heapq.heappush(self._alarms, alarm)

    def cancel(self, when: float, seid: int) -> None:
        """Cancel an urgent alarm, if it is set."""
        self._set.discard((when, seid, True))

    def take(self, seids: list[int]) -> list[int]:
        """The caller gives these their turn now."""
        for seid in seids:
            self._urgent.pop(seid, None)
        return seids

    def take_due(self, now: float, most: int) -> Iterator[int]:
        while self._alarms and self._alarms[0][0] <= now:
            _, seid, urgent = alarm = heapq.heappop(self._alarms)
            if alarm in self._set:
                self._set.remove(alarm)
                (self._urgent if urgent or len(self._bulk) <= most else self._bulk)[seid] = None
        reserved = min(len(self._bulk), int(most * _BULK_SHARE))
        for left in range(most, 0, -1):
            if self._urgent and (left > reserved or not self._bulk):
                yield self._urgent.popitem(last=False)[0]
            elif self._bulk:
                yield self._bulk.popitem(last=False)[0]
            else:
                return

    def __len__(self) -> int:
        return len(self._urgent) + len(self._bulk)

    @property
    def has_bulk(self) -> bool:
        return bool(self._bulk)

    @property
    def has_new_cells(self) -> bool:
        return len(self._new_cells) > 0

    @property
    def busy(self) -> bool:
        return bool(self._urgent or self._bulk or len(self._new_cells))

    def next_due(self) -> float:
        if self.busy:
            return -math.inf
        return self._alarms[0][0] if self._alarms else math.inf
