"""What a Usage Reporting Rule asks for (TS 29.244, 5.2.2), and the forms in which a copy gets it."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Trigger
from anchor_core.pfcp.rules import URR, rule_id
from anchor_core.pfcp.wire import Ies, find, pack, parse, replaced, without

DURATION = 0x01  # In Measurement Method.
_START_AT_ONCE = 0x08  # ISTM, in Measurement Information.
_ASKS_FOR_VALIDITY = 0x008000  # Reporting Triggers has this bit elsewhere than Usage Report Trigger does.
_OUR_TIMERS = (Ie.MEASUREMENT_PERIOD, Ie.TIME_THRESHOLD, Ie.QUOTA_HOLDING_TIME)
_OUR_TRIGGERS = Trigger.PERIODIC | Trigger.TIME_THRESHOLD | Trigger.HOLDING_TIME

Volumes = tuple["int | None", ...]  # Total, uplink and downlink octets. None is no limit.


class Urr(NamedTuple):
    """Times are seconds. A threshold or timer that is not among the reporting triggers counts as not given."""

    id: int
    triggers: int  # As a usage report names them.
    measures_time: bool
    starts_at_once: bool  # Otherwise time runs from the first packet.
    pauses: bool  # Time stops while there is no traffic, which only a UPF can measure.
    volume_threshold: Volumes  # Empty if there is none, as is the quota.
    volume_quota: Volumes
    time_threshold: int
    time_quota: int | None
    period: int
    holding_time: int
    validity: int
    monitoring_time: bytes | None  # When the tariff changes, as a time stamp.

    @property
    def has_timer(self) -> bool:
        return bool(self.time_threshold or self.time_quota or self.period or self.holding_time or self.validity)

    @property
    def has_quota(self) -> bool:
        return bool(self.volume_quota) or self.time_quota is not None


@lru_cache(maxsize=1024)  # Most sessions have the same few URRs, and then share one object.
def read_urr(group: bytes) -> Urr:
    fields = parse(group)
    asked = values.triggers(fields, Ie.REPORTING_TRIGGERS)
    triggers = asked & Trigger.SHARED_BITS | (Trigger.VALIDITY if asked & _ASKS_FOR_VALIDITY else 0)

    def seconds(ie: int, trigger: int = -1) -> int:
        return values.number((find(fields, ie) or b"")[:4]) if trigger == -1 or triggers & trigger else 0

    def volumes(ie: int) -> Volumes:
        limits = tuple(values.read_volumes(find(fields, ie) or b"\0", ie)[:3])
        return () if limits == (None, None, None) else limits

    return Urr(
        values.number(rule_id(URR, fields)),
        triggers,
        bool(values.flags(fields, Ie.MEASUREMENT_METHOD) & DURATION),
        bool(values.flags(fields, Ie.MEASUREMENT_INFORMATION) & _START_AT_ONCE),
        bool(seconds(Ie.INACTIVITY_DETECTION_TIME)),
        volumes(Ie.VOLUME_THRESHOLD) if triggers & Trigger.VOLUME_THRESHOLD else (),
        volumes(Ie.VOLUME_QUOTA),
        seconds(Ie.TIME_THRESHOLD, Trigger.TIME_THRESHOLD),
        None if find(fields, Ie.TIME_QUOTA) is None else seconds(Ie.TIME_QUOTA),
        seconds(Ie.MEASUREMENT_PERIOD, Trigger.PERIODIC),
        seconds(Ie.QUOTA_HOLDING_TIME, Trigger.HOLDING_TIME),
        seconds(Ie.QUOTA_VALIDITY_TIME, Trigger.VALIDITY),
        find(fields, Ie.MONITORING_TIME),
    )


def without_timers(ies: Ies) -> Ies:
    """The same rules or change, less the timers that the controller keeps itself.

    A copy's would start again at each move, and a reserve copy would give up the quota for want of traffic.
    """
    return [(ie, _without_timers(value) if ie in (Ie.CREATE_URR, Ie.UPDATE_URR) else value) for ie, value in ies]


def _without_timers(group: bytes) -> bytes:
    fields = without(parse(group), *_OUR_TIMERS)
    if find(fields, Ie.REPORTING_TRIGGERS) is None:
        return pack(fields)
    triggers = values.triggers(fields, Ie.REPORTING_TRIGGERS) & ~_OUR_TRIGGERS
    return pack(replaced(fields, [(Ie.REPORTING_TRIGGERS, values.octets(triggers, 3))]))


def without_past_tariff_changes(rules: Ies, now: float) -> Ies:
    """The same rules for a new copy, all of whose usage comes after any Monitoring Time that has passed."""

    def current(group: bytes) -> bytes:
        when = values.read_time(read_urr(group).monitoring_time, now)
        return group if when is None or when > now else pack(without(parse(group), Ie.MONITORING_TIME))

    return [(ie, current(value) if ie == Ie.CREATE_URR else value) for ie, value in rules]


def reporting_in_a_second(group: bytes) -> bytes:
    """The same URR, with a time threshold of one second that starts at once."""
    fields = parse(group)
    triggers = values.triggers(fields, Ie.REPORTING_TRIGGERS) | Trigger.TIME_THRESHOLD
    changes = [
        (Ie.MEASUREMENT_METHOD, bytes([values.flags(fields, Ie.MEASUREMENT_METHOD) | DURATION])),
        (Ie.REPORTING_TRIGGERS, values.octets(triggers, 3)),
        (Ie.TIME_THRESHOLD, values.octets(1, 4)),
        (Ie.MEASUREMENT_INFORMATION, bytes([values.flags(fields, Ie.MEASUREMENT_INFORMATION) | _START_AT_ONCE])),
    ]
    return pack(replaced(fields, changes))


def queries(urrs: list[int]) -> Ies:
    return [(Ie.QUERY_URR, pack([(Ie.URR_ID, values.octets(urr, 4))])) for urr in urrs]
