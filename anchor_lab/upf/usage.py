"""One URR at a UPF: its settings, its counters, and the usage reports that empty them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie
from anchor_core.pfcp.wire import Ies, find, pack

MEASUREMENT_PERIOD, QUOTA_HOLDING_TIME, MEASUREMENT_INFORMATION = 64, 71, 100  # IE types.
DURATION, VOLUME = 0x01, 0x02  # In Measurement Method.
START_AT_ONCE, COUNT_PACKETS = 0x08, 0x10  # ISTM and MNOP, in Measurement Information.


class Trigger:
    """Bits of the first three octets. Reporting Triggers and Usage Report Trigger agree on all but the last two."""

    PERIODIC = 0x010000
    VOLUME_THRESHOLD = 0x020000
    TIME_THRESHOLD = 0x040000
    HOLDING_TIME = 0x080000
    VOLUME_QUOTA = 0x000100
    TIME_QUOTA = 0x000200
    IMMEDIATE = 0x800000
    TERMINATION = 0x000800


class Urr(NamedTuple):
    """Volumes are total, uplink and downlink octets, and times are seconds. None is a limit that was not given."""

    method: int
    information: int
    triggers: int
    volume_threshold: list[int | None]
    volume_quota: list[int | None]
    time_threshold: int | None
    time_quota: int | None
    period: int | None
    holding_time: int | None

    @classmethod
    def read(cls, fields: Ies) -> Urr:
        threshold, quota = (
            values.read_volumes(find(fields, kind) or b"\0", kind)[:3]
            for kind in (Ie.VOLUME_THRESHOLD, Ie.VOLUME_QUOTA)
        )
        times = (
            find(fields, kind) for kind in (Ie.TIME_THRESHOLD, Ie.TIME_QUOTA, MEASUREMENT_PERIOD, QUOTA_HOLDING_TIME)
        )
        return cls(
            values.flags(fields, Ie.MEASUREMENT_METHOD),
            values.flags(fields, MEASUREMENT_INFORMATION),
            read_triggers(find(fields, Ie.REPORTING_TRIGGERS) or b""),
            threshold,
            quota,
            *(None if value is None else values.number(value[:4]) for value in times),
        )


def read_triggers(value: bytes) -> int:
    return values.number(value.ljust(3, b"\0")[:3])


class Meter(ABC):
    """Times are Unix times. `counts` has total, uplink and downlink octets, then packets, since the last report.

    The methods that return an integer return the triggers of the report that is now due, or 0.
    """

    answers_queries = True  # And sends a last report for a URR that is removed.

    def __init__(self, urr_id: bytes, fields: Ies, first_report: int, now: float) -> None:
        self.urr_id, self.urr = urr_id, Urr.read(fields)
        self.counts = [0] * 6
        self.stopped = False  # A quota is used up, and the URR's packets are dropped.
        self._number = first_report
        self._start(now)

    @abstractmethod
    def _start(self, now: float) -> None: ...

    @abstractmethod
    def update(self, fields: Ies, changes: Ies, now: float) -> int:
        """Take an Update URR. `fields` is the whole rule after it."""

    @abstractmethod
    def create_again(self, fields: Ies, now: float) -> None:
        """Take a Create URR for this very URR. The counts stay."""

    @abstractmethod
    def count(self, size: int, uplink: bool, now: float) -> int: ...

    @abstractmethod
    def next_due(self) -> float:
        """When `expire` should be called."""

    @abstractmethod
    def expire(self, now: float) -> int: ...

    @abstractmethod
    def report(self, triggers: int, now: float) -> bytes:
        """The inside of a Usage Report IE, for what was measured since the last one."""

    def _add(self, size: int, uplink: bool) -> None:
        for place in (0, 1 if uplink else 2):
            self.counts[place] += size
            self.counts[place + 3] += 1

    def _pack(self, triggers: int, start: bytes, now: float, volumes: int, seconds: int | None) -> bytes:
        """Empties the counters, of which the report shows the first `volumes`."""
        fields = [
            (Ie.URR_ID, self.urr_id),
            (Ie.UR_SEQN, values.octets(self._number, 4)),
            (Ie.USAGE_REPORT_TRIGGER, values.octets(triggers, 3)),
            (Ie.START_TIME, start),
            (Ie.END_TIME, values.time_stamp(now)),
        ]
        if volumes:
            fields.append((Ie.VOLUME_MEASUREMENT, values.volumes([*self.counts[:volumes]])))
        if seconds is not None:
            fields.append((Ie.DURATION_MEASUREMENT, values.octets(seconds, 4)))
        self.counts = [0] * 6
        self._number += 1
        return pack(fields)
