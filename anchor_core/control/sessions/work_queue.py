"""Which sessions need a turn, and in what order."""

from __future__ import annotations

import heapq
import math
from collections import OrderedDict
from collections.abc import Iterable, Iterator

_REVIEW_SHARE = 0.4  # Reviews get this share of each flush's turns, so that a stream of handovers cannot starve a plan.


class WorkQueue:
    """Sessions are named by their SEIDs, and may have ended by the time their turn comes."""

    def __init__(self) -> None:
        self._touched: set[int] = set()
        self._woken: OrderedDict[int, None] = OrderedDict()
        self._to_review: OrderedDict[int, None] = OrderedDict()
        self._alarm_of: dict[int, float] = {}
        self._alarms: list[tuple[float, int, bool]] = []  # A heap. It still holds the alarms that were replaced.

    def __len__(self) -> int:
        return len(self._woken) + len(self._to_review)

    @property
    def has_reviews(self) -> bool:
        return bool(self._to_review)

    def wake(self, seid: int) -> None:
        """Something has happened to this session. It gets a turn soon, and any change is in the next commit."""
        self._woken[seid] = None
        self._touched.add(seid)

    def review(self, seids: Iterable[int]) -> None:
        """Something has happened around these sessions. Their turns yield to those of woken ones."""
        self._to_review.update(dict.fromkeys(seids))

    def run_again(self, seid: int, when: float, is_awaited: bool) -> None:
        """A turn's result replaces the session's alarm. An alarm that nobody awaits queues behind a large plan."""
        if when == math.inf:
            self._alarm_of.pop(seid, None)
        elif when != self._alarm_of.get(seid):
            self._alarm_of[seid] = when
            heapq.heappush(self._alarms, (when, seid, is_awaited))

    def take_due(self, now: float, most: int) -> Iterator[int]:
        while self._next_alarm() <= now:
            _, seid, is_awaited = heapq.heappop(self._alarms)
            del self._alarm_of[seid]
            (self._woken if is_awaited or len(self._to_review) <= most else self._to_review)[seid] = None
        reserved = min(len(self._to_review), int(most * _REVIEW_SHARE))
        for left in range(most, 0, -1):
            queue = self._woken if self._woken and (left > reserved or not self._to_review) else self._to_review
            if not queue:
                return
            seid, _ = queue.popitem(last=False)
            self._touched.add(seid)
            yield seid

    def take_touched(self) -> set[int]:
        """The sessions that may have changed since the last call."""
        touched, self._touched = self._touched, set()
        return touched

    def next_due(self) -> float:
        return -math.inf if self else self._next_alarm()

    def _next_alarm(self) -> float:
        alarms = self._alarms
        while alarms and self._alarm_of.get(alarms[0][1]) != alarms[0][0]:
            heapq.heappop(alarms)
        return alarms[0][0] if alarms else math.inf
