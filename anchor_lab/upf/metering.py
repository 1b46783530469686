"""When a URR reports and when it stops traffic: as TS 29.244 says, and as Open5GS does it."""

from __future__ import annotations

from collections.abc import Sequence

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie
from anchor_core.pfcp.wire import Ies, find
from anchor_lab.upf import usage
from anchor_lab.upf.usage import Meter, Trigger, Urr

_NEVER = float("inf")
_THRESHOLDS = Trigger.VOLUME_THRESHOLD | Trigger.TIME_THRESHOLD
_QUOTAS = Trigger.VOLUME_QUOTA | Trigger.TIME_QUOTA | Trigger.HOLDING_TIME


class StandardMeter(Meter):
    """Clause 5.2.2.

    Time runs from the first packet, or at once with ISTM. A threshold starts again when one is reached, and other
    reports leave it running. A quota lasts across reports, and stops the traffic until the next is granted. So does
    the holding time. A new threshold or quota is held against what has been measured since the last report.
    """

    def _start(self, now: float) -> None:
        self._reported_at = self._period_from = self._quiet_from = now
        # These three are infinite until the time starts to run.
        self._timed_from = now if self.urr.information & usage.START_AT_ONCE else _NEVER
        self._threshold_from = self._quota_from = self._timed_from
        self._towards_threshold, self._towards_quota = [0, 0, 0], [0, 0, 0]
        self._used_up = 0  # The triggers of the quotas that are.
        self._stop(0)

    def update(self, fields: Ies, changes: Ies, now: float) -> int:
        self.urr = Urr.read(fields)
        given = {kind for kind, _ in changes}
        if Ie.VOLUME_THRESHOLD in given:
            self._towards_threshold = self.counts[:3]
        if Ie.TIME_THRESHOLD in given:
            self._threshold_from = self._timed_from
        if Ie.VOLUME_QUOTA in given:
            self._towards_quota = self.counts[:3]
            self._used_up &= Trigger.TIME_QUOTA
        if Ie.TIME_QUOTA in given:
            self._quota_from = self._timed_from
            self._used_up &= Trigger.VOLUME_QUOTA
        if given & {Ie.VOLUME_QUOTA, Ie.TIME_QUOTA, usage.QUOTA_HOLDING_TIME}:
            self._quiet_from = now
        if usage.MEASUREMENT_PERIOD in given:
            self._period_from = now
        return self.expire(now)

    def create_again(self, fields: Ies, now: float) -> None:
        """Only an establishment that is run twice does this, and it changes nothing."""

    def count(self, size: int, uplink: bool, now: float) -> int:
        self._add(size, uplink)
        for place in (0, 1 if uplink else 2):
            self._towards_threshold[place] += size
            self._towards_quota[place] += size
        self._quiet_from = now
        if self._timed_from == _NEVER:
            self._timed_from = self._threshold_from = self._quota_from = now
        return self.expire(now)

    def next_due(self) -> float:
        return min(self._deadlines().values(), default=_NEVER)

    def expire(self, now: float) -> int:
        urr = self.urr
        due = sum(trigger for trigger, deadline in self._deadlines().items() if deadline <= now)
        if any(urr.volume_threshold) and _reached(urr.volume_threshold, self._towards_threshold):
            due |= Trigger.VOLUME_THRESHOLD & urr.triggers
        if not self._used_up and any(urr.volume_quota) and _reached(urr.volume_quota, self._towards_quota):
            due |= Trigger.VOLUME_QUOTA
        if due & Trigger.PERIODIC:
            self._period_from += urr.period or 0
        if due & _THRESHOLDS:
            self._towards_threshold, self._threshold_from = [0, 0, 0], now
        self._stop(due & _QUOTAS)
        return due & urr.triggers

    def report(self, triggers: int, now: float) -> bytes:
        urr, start = self.urr, values.time_stamp(self._reported_at)
        seconds = round(max(now - self._timed_from, 0))
        self._reported_at = now
        self._timed_from += seconds  # The fraction of a second goes into the next report.
        volumes = (6 if urr.information & usage.COUNT_PACKETS else 3) if urr.method & usage.VOLUME else 0
        return self._pack(triggers, start, now, volumes, seconds if urr.method & usage.DURATION else None)

    def _stop(self, used_up: int) -> None:
        self._used_up |= used_up
        self.stopped = bool(self._used_up) or 0 in self.urr.volume_quota or self.urr.time_quota == 0

    def _deadlines(self) -> dict[int, float]:
        urr, deadlines = self.urr, {}
        if urr.period and urr.triggers & Trigger.PERIODIC:
            deadlines[Trigger.PERIODIC] = self._period_from + urr.period
        if urr.time_threshold and urr.triggers & Trigger.TIME_THRESHOLD:
            deadlines[Trigger.TIME_THRESHOLD] = self._threshold_from + urr.time_threshold
        if urr.time_quota and not self._used_up:
            deadlines[Trigger.TIME_QUOTA] = self._quota_from + urr.time_quota
        if urr.holding_time and urr.triggers & Trigger.HOLDING_TIME and not self._used_up:
            deadlines[Trigger.HOLDING_TIME] = self._quiet_from + urr.holding_time
        return deadlines


class Open5gsMeter(Meter):
    """Every limit is held against what was measured since the last report, and none stops the traffic.

    Only the total volume counts. Timers start with ISTM or at the first report, and only a second Create URR, and
    not an update, sets them again. It has no periodic reports and no holding time, and answers no query.
    """

    answers_queries = False

    def _start(self, now: float) -> None:
        self._reported_at = self._since = 0.0  # So a first report without ISTM has the time since 1970 as its duration.
        self._timers: dict[int, float] = {}  # By trigger.
        if self.urr.information & usage.START_AT_ONCE:
            self._set_timers(now)

    def create_again(self, fields: Ies, now: float) -> None:
        self.urr = Urr.read(fields)
        if self.urr.information & usage.START_AT_ONCE:
            self._set_timers(now)

    def update(self, fields: Ies, changes: Ies, now: float) -> int:
        given = find(changes, Ie.REPORTING_TRIGGERS)  # Here, unlike in a Create URR, it reads the octets backwards.
        triggers = self.urr.triggers if given is None else usage.read_triggers(given[::-1])
        self.urr = Urr.read(fields)._replace(triggers=triggers)
        return 0

    def count(self, size: int, uplink: bool, now: float) -> int:
        self._add(size, uplink)
        return self._volume_triggers()

    def next_due(self) -> float:
        return min(self._timers.values(), default=_NEVER)

    def expire(self, now: float) -> int:
        if now < self.next_due():
            return 0
        self._timers = {trigger: due for trigger, due in self._timers.items() if due > now}
        return self.urr.triggers & (Trigger.TIME_QUOTA | Trigger.TIME_THRESHOLD)

    def report(self, triggers: int, now: float) -> bytes:
        urr, seconds = self.urr, round(now - (self._reported_at or self._since))
        triggers = triggers & Trigger.TERMINATION | self._volume_triggers()
        for trigger, limit in ((Trigger.TIME_QUOTA, urr.time_quota), (Trigger.TIME_THRESHOLD, urr.time_threshold)):
            triggers |= trigger if limit and seconds >= limit else 0
        start = values.time_stamp(self._since) if self._since else bytes(4)
        self._reported_at = now
        self._set_timers(now)
        return self._pack(triggers, start, now, 6, seconds or None)

    def _volume_triggers(self) -> int:
        urr, total = self.urr, self.counts[:1]
        reached = Trigger.VOLUME_QUOTA * _reached(urr.volume_quota, total)
        return (reached | Trigger.VOLUME_THRESHOLD * _reached(urr.volume_threshold, total)) & urr.triggers

    def _set_timers(self, now: float) -> None:
        urr, self._since = self.urr, now
        limits = ((Trigger.TIME_QUOTA, urr.time_quota), (Trigger.TIME_THRESHOLD, urr.time_threshold))
        self._timers.update({trigger: now + limit for trigger, limit in limits if limit and urr.triggers & trigger})


def _reached(limits: Sequence[int | None], counts: Sequence[int]) -> bool:
    return any(limit is not None and count >= limit for limit, count in zip(limits, counts))
