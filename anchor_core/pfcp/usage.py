"""One URR's usage, summed over a session's copies and held against its limits as a single UPF would (TS 29.244, 5.2.2).

A copy's report only brings counts. Whether a limit is reached is decided here, on the sum. Times are Unix times, so
that they outlast a restart.

A UPF may report in pairs: usage before and after a change of tariff, or before and after it has enforced a rate limit.
The "before" parts are summed apart from the rest, and the SMF gets pairs too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Optional

from msgspec import Struct, field

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Trigger, UsagePart
from anchor_core.pfcp.urr import Urr, Volumes
from anchor_core.pfcp.wire import Ies, find, pack, without

QUOTAS = Trigger.VOLUME_QUOTA | Trigger.TIME_QUOTA | Trigger.HOLDING_TIME | Trigger.VALIDITY
_THRESHOLDS = Trigger.VOLUME_THRESHOLD | Trigger.TIME_THRESHOLD
JUDGED = QUOTAS | _THRESHOLDS | Trigger.PERIODIC | Trigger.IMMEDIATE | Trigger.TERMINATION
_REWRITTEN = (
    Ie.URR_ID,
    Ie.UR_SEQN,
    Ie.USAGE_REPORT_TRIGGER,
    Ie.START_TIME,
    Ie.END_TIME,
    Ie.VOLUME_MEASUREMENT,
    Ie.DURATION_MEASUREMENT,
    Ie.USAGE_INFORMATION,
)
_LARGEST = 2**64 - 1  # No count in PFCP or in a record is larger. Only a faulty UPF gets a sum there.
_EARLY_SECONDS = 0.25  # A timer this near its end has ended: PFCP's times are whole seconds.
_SAME_CHANGE_SECONDS = 2.0  # Two UPFs may date one change of tariff this far apart.
_NOTHING = (0, 0, 0)
_UNMEASURED = (None,) * 6
_OLD_TARIFF, _UNENFORCED = UsagePart.BEFORE_TARIFF_CHANGE, UsagePart.BEFORE_ENFORCEMENT

# msgspec evaluates these types, on Ryu's Python 3.9 too, so they are written in the old way.
Counts = tuple[Optional[int], ...]


class Meter(Struct, array_like=True, gc=False):
    created_at: float
    reported_at: float
    period_from: float
    granted_at: float
    last_traffic_at: float
    number: int = 0  # The UR-SEQN of our next report.
    # Not yet reported: total, uplink and downlink octets, then packets. None is a count that no copy measures.
    carried: Counts = _UNMEASURED
    towards_threshold: tuple[int, ...] = _NOTHING
    towards_quota: tuple[int, ...] = _NOTHING
    used_up: int = 0  # The triggers of the quotas that are.
    # Metered time runs from `started_at`, or is the sum of the copies' durations if the URR pauses.
    started_at: float = math.inf
    active_seconds: int = 0
    # These three are readings of metered time.
    seconds_reported: float = 0.0
    threshold_from: float = 0.0
    quota_from: float = 0.0
    tally: dict[str, tuple[int, int]] = field(default_factory=dict)  # By anchor: reports that it has sent, and we got.
    # Like `carried`, for the parts of a pair that are "before", by those flags of theirs. None until there is a pair.
    carried_before: Optional[dict[int, Counts]] = None  # noqa: UP045
    tariff_changed_at: float = 0.0

    @classmethod
    def begin(cls, urr: Urr, now: float) -> Meter:
        return cls(now, now, now, now, now, started_at=now if urr.starts_at_once else math.inf)

    def update(self, changes: Ies, now: float) -> None:
        """The SMF sets new limits. Each is held against what has not been reported yet (5.2.2.3.1)."""
        given, unreported = {ie for ie, _ in changes}, self._unreported()
        if Ie.VOLUME_THRESHOLD in given:
            self.towards_threshold = unreported
        if Ie.TIME_THRESHOLD in given:
            self.threshold_from = self.seconds_reported
        if Ie.MEASUREMENT_PERIOD in given:
            self.period_from = now
        if Ie.VOLUME_QUOTA in given:
            self.towards_quota, self.used_up = unreported, self.used_up & Trigger.TIME_QUOTA
        if Ie.TIME_QUOTA in given:
            self.quota_from, self.used_up = self.seconds_reported, self.used_up & Trigger.VOLUME_QUOTA
        if given & {Ie.VOLUME_QUOTA, Ie.TIME_QUOTA, Ie.QUOTA_HOLDING_TIME, Ie.QUOTA_VALIDITY_TIME}:
            self.granted_at = self.last_traffic_at = now

    def shift(self, seconds: float) -> None:
        """Move every time onto a clock that is `seconds` ahead."""
        for name in ("created_at", "reported_at", "period_from", "granted_at", "last_traffic_at", "started_at"):
            setattr(self, name, getattr(self, name) + seconds)

    # What the copies report.

    def add(self, urr: Urr, report: Ies, anchor: str, first_number: int, now: float) -> None:
        counts = values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT) or b"\0")
        part = _part_of(report)
        if part & _OLD_TARIFF:
            self._change_tariff(values.read_time(urr.monitoring_time or find(report, Ie.END_TIME), now) or now)
        self._carry(part, counts)
        sent, got = self.tally.get(anchor, (0, 0))
        number = values.number((find(report, Ie.UR_SEQN) or b"")[:4])
        self.tally[anchor] = max(sent, number + 1 - first_number), got + 1
        if part & _UNENFORCED:  # The other report of its pair has the same packets, less those that were dropped.
            return
        self.towards_threshold = _sum(self.towards_threshold, counts)
        self.towards_quota = _sum(self.towards_quota, counts)
        seconds = values.number((find(report, Ie.DURATION_MEASUREMENT) or b"")[:4])
        plausible = seconds <= now - self.created_at + 1  # Open5GS can give the time since 1970.
        self.active_seconds += seconds * plausible
        if any(counts) or (seconds and counts[0] is None):
            first = _ago(report, Ie.TIME_OF_FIRST_PACKET, seconds * plausible)
            self.started_at = min(self.started_at, max(now - first, self.created_at))
            self.last_traffic_at = max(self.last_traffic_at, now - _ago(report, Ie.TIME_OF_LAST_PACKET, 0))

    def misses_reports(self, anchor: str) -> bool:
        """Whether the numbers of that copy's reports show that one is still on its way."""
        sent, got = self.tally.get(anchor, (0, 0))
        return sent > got

    def forget_copy(self, anchor: str) -> None:
        self.tally.pop(anchor, None)

    def take_back(self, report: Ies) -> None:
        """One of our own reports never reached the SMF, so its volumes go into the next."""
        self._carry(_part_of(report), values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT) or b"\0"))
        if not _part_of(report) & _UNENFORCED:
            self.seconds_reported -= values.number(find(report, Ie.DURATION_MEASUREMENT) or b"")

    # Limits.

    def reach_volume_limits(self, urr: Urr) -> int:
        """Returns the triggers of the limits that the counts have now reached."""
        reached = Trigger.VOLUME_THRESHOLD * _is_reached(urr.volume_threshold, self.towards_threshold)
        # A UPF that does not stop traffic reports again after each further quota.
        against = self._unreported() if self.used_up else self.towards_quota
        return reached | Trigger.VOLUME_QUOTA * _is_reached(urr.volume_quota, against)

    def timers(self, urr: Urr, now: float) -> dict[int, float]:
        """For each timer that is running, by trigger, the earliest that it can end."""
        metered, ends = self._metered_seconds(urr, now), {}
        if urr.period:
            ends[Trigger.PERIODIC] = self.period_from + urr.period
        if urr.time_threshold:
            ends[Trigger.TIME_THRESHOLD] = now + self.threshold_from + urr.time_threshold - metered
        if urr.time_quota and not self.used_up:
            ends[Trigger.TIME_QUOTA] = now + self.quota_from + urr.time_quota - metered
        if urr.holding_time and not self.used_up:
            ends[Trigger.HOLDING_TIME] = self.last_traffic_at + urr.holding_time
        if urr.validity and not self.used_up:
            ends[Trigger.VALIDITY] = self.granted_at + urr.validity
        return ends

    def ended_timers(self, urr: Urr, now: float, counted_until: float) -> int:
        """Returns their triggers. All traffic up to `counted_until` has been added, which the holding time needs."""
        return sum(
            trigger
            for trigger, end in self.timers(urr, now).items()
            if end <= (counted_until if trigger == Trigger.HOLDING_TIME else now + _EARLY_SECONDS)
        )

    def pass_limits(self, urr: Urr, triggers: int, now: float) -> None:
        """These limits have been reached: a quota is used up, and a threshold or a period starts again."""
        self.used_up |= triggers & QUOTAS
        if triggers & _THRESHOLDS:
            self.towards_threshold, self.threshold_from = _NOTHING, self._metered_seconds(urr, now)
        if triggers & Trigger.PERIODIC:
            self.period_from += urr.period * max((now + _EARLY_SECONDS - self.period_from) // urr.period, 1)

    @property
    def has_counted(self) -> bool:
        return bool(self.used_up) or any(self.towards_threshold) or any(self.towards_quota)

    def limits_left(self, urr: Urr, lower_threshold: bool, stops_at_quota: bool) -> Ies:
        """The limits for a copy, which holds them against what it has not reported yet."""
        limits: Ies = []
        if urr.volume_threshold:
            used = self.towards_threshold if lower_threshold else _NOTHING
            limits.append((Ie.VOLUME_THRESHOLD, _left(urr.volume_threshold, used)))
        stopped = bool(self.used_up) and stops_at_quota  # A quota of zero stops the traffic (5.2.2.2.1).
        if urr.volume_quota:
            zero = values.volumes([limit and 0 for limit in urr.volume_quota])
            used = _NOTHING if self.used_up else self.towards_quota
            limits.append((Ie.VOLUME_QUOTA, zero if stopped else _left(urr.volume_quota, used)))
        if urr.time_quota is not None:
            limits.append((Ie.TIME_QUOTA, values.octets(0 if stopped else urr.time_quota, 4)))
        return limits

    # Our reports.

    def reports(self, urr: Urr, triggers: int, now: float, cause: Ies | None = None) -> list[bytes]:
        """Hand over all that is carried, in one report or in pairs.

        Other IEs of `cause`, the copy's report that led to these, pass through.
        """
        before = self.carried_before or {}
        reports: list[bytes] = []
        # Whole seconds are reported, and the fraction goes into the next report.
        seconds = max(round(self._metered_seconds(urr, now) - self.seconds_reported), 0)
        spans = [(0, self.reported_at, now, seconds)]
        if any(part & _OLD_TARIFF for part in before):
            change = min(max(self.tariff_changed_at, self.reported_at), now)
            since = min(round(now - change), seconds)
            spans = [(_OLD_TARIFF, self.reported_at, change, seconds - since)]
            spans.append((UsagePart.AFTER_TARIFF_CHANGE, change, now, since))
        in_pairs = any(part & _UNENFORCED for part in before)
        for tariff, start, end, duration in spans:
            for enforcement in (UsagePart.AFTER_ENFORCEMENT, _UNENFORCED) if in_pairs else (0,):
                flags = tariff | enforcement
                fields = [
                    (Ie.URR_ID, values.octets(urr.id, 4)),
                    (Ie.UR_SEQN, values.octets((self.number + len(reports)) % 2**32, 4)),
                    (Ie.USAGE_REPORT_TRIGGER, values.octets(triggers, 3)),
                    (Ie.START_TIME, values.time_stamp(start)),
                    (Ie.END_TIME, values.time_stamp(end)),
                    (Ie.VOLUME_MEASUREMENT, _measurement(self._carried(flags & (_OLD_TARIFF | _UNENFORCED)))),
                    *[(Ie.DURATION_MEASUREMENT, values.octets(min(duration, 2**32 - 1), 4))] * urr.measures_time,
                    *[(Ie.USAGE_INFORMATION, bytes([flags]))] * bool(flags),
                ]
                reports.append(pack(fields + without(cause or [], *_REWRITTEN)))
        self.seconds_reported += seconds
        self.carried = tuple(count and 0 for count in self.carried)
        self.carried_before = {_UNENFORCED: _UNMEASURED} if in_pairs else None
        self.reported_at, self.number = now, self.number + len(reports)
        return reports

    def _carried(self, part: int) -> Counts:
        return (self.carried_before or {}).get(part, _UNMEASURED) if part else self.carried

    def _carry(self, part: int, counts: Sequence[int | None]) -> None:
        sums = tuple(a if b is None else min((a or 0) + b, _LARGEST) for a, b in zip(self._carried(part), counts))
        if part:
            self.carried_before = {**(self.carried_before or {}), part: sums}
        else:
            self.carried = sums

    def _change_tariff(self, when: float) -> None:
        """At the first word of a change, all that is carried is of the old tariff. Each copy tells of the same one."""
        if abs(when - self.tariff_changed_at) > _SAME_CHANGE_SECONDS:
            self.tariff_changed_at, before = when, self.carried_before or {}
            enforced, unenforced = self.carried, before.pop(_UNENFORCED, None)
            self.carried = tuple(count and 0 for count in enforced)
            self._carry(_OLD_TARIFF, enforced)
            if unenforced:
                self._carry(_OLD_TARIFF | _UNENFORCED, unenforced)

    def _unreported(self) -> tuple[int, ...]:
        return _sum(_sum(_NOTHING, self.carried), self._carried(_OLD_TARIFF))

    def _metered_seconds(self, urr: Urr, now: float) -> float:
        return self.active_seconds if urr.pauses else max(now - self.started_at, 0.0)


def _part_of(report: Ies) -> int:
    return values.flags(report, Ie.USAGE_INFORMATION) & (_OLD_TARIFF | _UNENFORCED)


def _measurement(counts: Counts) -> bytes:
    """Every report has all three volumes, even if no copy has measured them: Open5GS and free5GC crash without."""
    total, uplink, downlink = (count or 0 for count in counts[:3])
    return values.volumes([uplink + downlink if counts[0] is None else total, uplink, downlink, *counts[3:]])


def _sum(totals: tuple[int, ...], counts: Sequence[int | None]) -> tuple[int, ...]:
    return tuple(min(total + (count or 0), _LARGEST) for total, count in zip(totals, counts))


def _is_reached(limits: Volumes, counts: tuple[int, ...] | list[int]) -> bool:
    return any(limit and count >= limit for limit, count in zip(limits, counts))


def _left(limits: Volumes, used: tuple[int, ...]) -> bytes:
    return values.volumes([limit and max(limit - count, 1) for limit, count in zip(limits, used)])


def _ago(report: Ies, ie: int, otherwise: int) -> int:
    """How many seconds before the report's end the time in `ie` lies. Both are by the UPF's own clock."""
    then, end = (values.number((find(report, kind) or b"")[:4]) for kind in (ie, Ie.END_TIME))
    return end - then if 0 < then <= end else otherwise
