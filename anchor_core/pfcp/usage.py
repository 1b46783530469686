"""One session's usage, summed over its copies, so that the SMF sees a single UPF that counts each octet once."""

from __future__ import annotations

from dataclasses import dataclass, field

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie
from anchor_core.pfcp.rules import URR, by_id, rule_id
from anchor_core.pfcp.wire import Ies, find, find_all, pack, parse, without

# Usage report triggers, as the first three octets.
PERIODIC, VOLUME_THRESHOLD, TIME_THRESHOLD, IMMEDIATE = 0x010000, 0x020000, 0x040000, 0x800000
VOLUME_QUOTA, TIME_QUOTA, TERMINATION = 0x000100, 0x000200, 0x000800
BY_THE_CLOCK = PERIODIC | TIME_THRESHOLD | TIME_QUOTA

_REWRITTEN = (
    Ie.URR_ID,
    Ie.UR_SEQN,
    Ie.USAGE_REPORT_TRIGGER,
    Ie.START_TIME,
    Ie.END_TIME,
    Ie.VOLUME_MEASUREMENT,
    Ie.DURATION_MEASUREMENT,
)
_RETIRED = ""


@dataclass
class Meter:
    """One URR. Volumes are total, uplink and downlink octets, then packets; None where no copy measures it."""

    since: int
    number: int = 0
    carried: list[int | None] = field(default_factory=lambda: [None] * 6)
    seconds: int | None = None
    spent: dict[str, list[int]] = field(default_factory=dict)  # Octets against the current quota, by anchor.
    tally: dict[str, list[int]] = field(default_factory=dict)  # Reports that each copy has sent, and that we have got.


def trigger_of(report: Ies) -> int:
    return values.number((find(report, Ie.USAGE_REPORT_TRIGGER) or b"").ljust(3, b"\0")[:3])


class Usage:
    def __init__(self, meters: dict[int, Meter] | None = None) -> None:
        self.meters = meters or {}
        self.checked: object = None  # What `remaining` was last asked about, until a count changes.

    def has_counted_elsewhere(self, anchor: str) -> bool:
        """Without that, the copy at `anchor` needs no limit lowered."""
        return any(
            any(meter.carried) or any(any(octets) for at, octets in meter.spent.items() if at != anchor)
            for meter in self.meters.values()
        )

    def follow(self, changes: Ies, stamp: int) -> None:
        """Note the URRs that the SMF creates, and the quotas that it grants afresh."""
        self.checked = None
        for fields in map(parse, find_all(changes, Ie.CREATE_URR) + find_all(changes, Ie.UPDATE_URR)):
            meter = self.meters.setdefault(values.number(rule_id(URR, fields)), Meter(stamp))
            if find(fields, Ie.VOLUME_QUOTA) is not None:
                meter.spent = {}

    def keep_only(self, rules: Ies) -> None:
        names = {values.number(name) for name in by_id(rules, URR)}
        self.meters = {urr: meter for urr, meter in self.meters.items() if urr in names}

    def absorb(self, report: Ies, anchor: str, keeps_time: bool) -> int | None:
        """Add a copy's report, and return its URR. All copies live through the same seconds, so one keeps time."""
        urr = values.number(rule_id(URR, report))
        meter = self.meters.get(urr)
        if meter is None:
            return None
        self.checked = None
        spent = meter.spent.setdefault(anchor, [0, 0, 0])
        for i, count in enumerate(values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT) or b"\0")):
            if count is not None:
                meter.carried[i] = (meter.carried[i] or 0) + count
                if i < 3:
                    spent[i] += count
        sent, got = meter.tally.get(anchor, (0, 0))
        meter.tally[anchor] = [max(sent, values.number(find(report, Ie.UR_SEQN) or b"") + 1), got + 1]
        duration = find(report, Ie.DURATION_MEASUREMENT)
        if duration is not None:
            meter.seconds = (meter.seconds or 0) + (values.number(duration[:4]) if keeps_time else 0)
        return urr

    def misses_reports(self, anchor: str) -> bool:
        """Whether the numbers of its reports show that one is still on its way."""
        return any(sent > got for sent, got in (meter.tally.get(anchor, (0, 0)) for meter in self.meters.values()))

    def retire(self, anchor: str) -> None:
        """The copy at `anchor` is gone. A later one there counts from zero."""
        self.checked = None
        for meter in self.meters.values():
            meter.tally.pop(anchor, None)
            last, earlier = meter.spent.pop(anchor, [0, 0, 0]), meter.spent.get(_RETIRED, [0, 0, 0])
            meter.spent[_RETIRED] = [a + b for a, b in zip(last, earlier)]

    def report(self, urr: int, trigger: int, stamp: int, cause: Ies | None = None) -> bytes:
        """Hand over all that is carried. IEs of `cause`, the copy's report that prompted this one, pass through."""
        meter, self.checked = self.meters[urr], None
        fields = [
            (Ie.URR_ID, values.octets(urr, 4)),
            (Ie.UR_SEQN, values.octets(meter.number, 4)),
            (Ie.USAGE_REPORT_TRIGGER, values.octets(trigger, 3)),
            (Ie.START_TIME, values.octets(meter.since, 4)),
            (Ie.END_TIME, values.octets(stamp, 4)),
        ]
        if any(count is not None for count in meter.carried):
            fields.append((Ie.VOLUME_MEASUREMENT, values.volumes(meter.carried)))
        if meter.seconds is not None:
            fields.append((Ie.DURATION_MEASUREMENT, values.octets(min(meter.seconds, 2**32 - 1), 4)))
        spent = {} if trigger & VOLUME_QUOTA else meter.spent
        self.meters[urr] = Meter(stamp, meter.number + 1, spent=spent, tally=meter.tally)
        return pack(fields + without(cause or [], *_REWRITTEN))

    def remaining(self, rules: Ies, anchor: str) -> tuple[Ies, dict[int, int]]:
        """Each volume limit as the copy at `anchor` should have it, less what other copies used, as Update URRs.

        Also the trigger of each URR whose limit those other copies have used up already.
        """
        updates: Ies = []
        reached: dict[int, int] = {}
        for name, fields in by_id(rules, URR).items():
            urr = values.number(name)
            meter = self.meters[urr]
            elsewhere = [sum(octets[i] for at, octets in meter.spent.items() if at != anchor) for i in range(3)]
            limits: Ies = []
            for ie, used, trigger in (
                (Ie.VOLUME_THRESHOLD, [count or 0 for count in meter.carried], VOLUME_THRESHOLD),
                (Ie.VOLUME_QUOTA, elsewhere, VOLUME_QUOTA),
            ):
                granted = values.read_volumes(find(fields, ie) or b"\0")[:3]
                if any(limit and limit <= count for limit, count in zip(granted, used)):
                    reached[urr] = reached.get(urr, 0) | trigger
                elif any(granted):
                    limits.append((ie, values.volumes([limit and limit - n for limit, n in zip(granted, used)])))
            if limits:
                updates.append((Ie.UPDATE_URR, pack([(Ie.URR_ID, name), *limits])))
        return updates, reached
