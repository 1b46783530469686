"""Which sessions need a turn, and in what order."""

from __future__ import annotations

import heapq
import math
from collections import OrderedDict
from collections.abc import Iterable, Iterator

# These shares of each flush's turns are set aside, so that a stream of handovers starves neither a plan nor a move.
_REVIEW_SHARE, _WOKEN_SHARE = 0.4, 0.2


class WorkQueue:
    """Sessions are named by their SEIDs, and may have ended by the time their turn comes.

    Those whose SMF awaits a response go first, since a plan wakes thousands at once when its rules are confirmed.
    """

    def __init__(self) -> None:
        self._touched: set[int] = set()
        self._with_requests: set[int] = set()
        self._awaited: OrderedDict[int, None] = OrderedDict()
        self._woken: OrderedDict[int, None] = OrderedDict()
        self._to_review: OrderedDict[int, None] = OrderedDict()
        self._alarm_of: dict[int, float] = {}
        self._alarms: list[tuple[float, int]] = []  # A heap. It still holds the alarms that were replaced.

    def __len__(self) -> int:
        return len(self._awaited) + len(self._woken) + len(self._to_review)

    @property
    def has_reviews(self) -> bool:
        return bool(self._to_review)

    def wake(self, seid: int) -> None:
        """Something has happened to this session. It gets a turn soon, and any change is in the next commit."""
        (self._awaited if seid in self._with_requests else self._woken)[seid] = None
        self._touched.add(seid)

    def wake_for_request(self, seid: int) -> None:
        self._with_requests.add(seid)
        self.wake(seid)

    def review(self, seids: Iterable[int]) -> None:
        """Something has happened around these sessions. Their turns yield to those of woken ones."""
        self._to_review.update(dict.fromkeys(seids))

    def run_again(self, seid: int, when: float, is_awaited: bool) -> None:
        """A turn's result replaces the session's alarm. An alarm that nobody awaits queues behind a large plan."""
        (self._with_requests.add if is_awaited else self._with_requests.discard)(seid)
        if when == math.inf:
            self._alarm_of.pop(seid, None)
        elif when != self._alarm_of.get(seid):
            self._alarm_of[seid] = when
            heapq.heappush(self._alarms, (when, seid))

    def take_due(self, now: float, most: int) -> Iterator[int]:
        while self._next_alarm() <= now:
            _, seid = heapq.heappop(self._alarms)
            del self._alarm_of[seid]
            others = self._woken if len(self._to_review) <= most else self._to_review
            (self._awaited if seid in self._with_requests else others)[seid] = None
        queues = self._awaited, self._woken, self._to_review
        for_reviews = min(len(self._to_review), int(most * _REVIEW_SHARE))
        for_others = for_reviews + min(len(self._woken), int(most * _WOKEN_SHARE))
        for left in range(most, 0, -1):
            first = (left <= for_others) + (left <= for_reviews)
            if (queue := next(filter(None, (*queues[first:], *queues)), None)) is None:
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
