"""Paces the readings that need a timer at a UPF, and bounds how many such timers are set at once.

A timer reports every second until it is put back, so thousands of them would bury the UPF. And most of what a reading
costs comes a second after it began. So readings begin evenly, within what the SMF's requests leave of `pfcp_rate`.
"""

from __future__ import annotations

import math
from collections import OrderedDict, defaultdict
from dataclasses import dataclass, field

from anchor_core.control.owner import Context
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.pfcp.channel import BULK

TIMER_SECONDS = 1.0  # This is the shortest timer that PFCP has.
_MESSAGES = 3  # A reading takes this many: the timer is set, reports, and is put back.
_FULL_SHARE, _LEAST_SHARE = 0.9, 0.05  # These are shares of `pfcp_rate`.
_STEP_SECONDS = 0.02


@dataclass
class _AtOneUpf:
    """Sessions are named by their SEIDs."""

    timers: set[int] = field(default_factory=set)
    urgent: OrderedDict[int, None] = field(default_factory=OrderedDict)  # A quota or a timer depends on these.
    others: OrderedDict[int, None] = field(default_factory=OrderedDict)
    paid_until: float = -math.inf  # The readings that have begun have used up the pace until then.


class ReadingTimers:
    def __init__(self, context: Context, queue: WorkQueue) -> None:
        self._clock, self._upfs = context.clock, context.upfs
        self._queue = queue
        self._rate = context.options.pfcp_rate
        self._most = math.ceil(self._rate / _MESSAGES)
        self._at: defaultdict[int, _AtOneUpf] = defaultdict(_AtOneUpf)
        self._step_at = -math.inf

    def waiting(self, site: int) -> int:
        return len(self._at[site].urgent) + len(self._at[site].others) if site in self._at else 0

    def take(self, site: int, seid: int, urgent: bool) -> bool:
        """Returns whether the session may set its timer now. If not, it gets a turn when it may."""
        upf, now = self._at[site], self._clock.now
        if seid not in upf.timers and (now < self._free_at(upf) or self._is_crowded(site)):
            (upf.urgent if urgent else upf.others)[seid] = None
            return False
        self.note_set(site, seid)
        upf.paid_until = max(upf.paid_until, now) + self._gap(site)
        return True

    def note_set(self, site: int, seid: int) -> None:
        self.release(site, seid)
        self._at[site].timers.add(seid)

    def release(self, site: int, seid: int) -> None:
        if upf := self._at.get(site):
            upf.timers.discard(seid)
            upf.urgent.pop(seid, None)
            upf.others.pop(seid, None)

    def tick(self) -> None:
        now = self._clock.now
        if now < self.next_due():
            return
        self._step_at = now + _STEP_SECONDS
        for site, upf in self._at.items():
            if self.waiting(site) and now >= self._free_at(upf) and not self._is_crowded(site):
                paced = 1 + int((now + _STEP_SECONDS - max(upf.paid_until, now)) / self._gap(site))
                for _ in range(min(paced, self._most - len(upf.timers), self.waiting(site))):
                    self._queue.wake((upf.urgent or upf.others).popitem(last=False)[0])

    def next_due(self) -> float:
        free_at = (self._free_at(upf) for upf in self._at.values() if upf.urgent or upf.others)
        return max(min(free_at, default=math.inf), self._step_at)

    def _free_at(self, upf: _AtOneUpf) -> float:
        return upf.paid_until - _STEP_SECONDS if len(upf.timers) < self._most else math.inf

    def _is_crowded(self, site: int) -> bool:
        """Readings that had to queue would leave together, and their reports would come together."""
        ahead = self._upfs.load(site).queued - self._upfs.queued(site, BULK)
        return ahead > self._rate * _STEP_SECONDS

    def _gap(self, site: int) -> float:
        spare = _FULL_SHARE * self._rate - self._upfs.load(site).urgent_demand
        return _MESSAGES / max(spare, _LEAST_SHARE * self._rate)
