"""A session's usage: what the copies report goes into its meters, and the meters decide what the SMF hears.

The controller keeps the time. When a timer is about to end, every copy is read (`readings.py`), and then it is judged.
"""

from __future__ import annotations

import logging
import math

from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import CLOSING, Procedure, Session, Usage
from anchor_core.control.sessions.usage.reports import Reports, split_off
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import QUERY_ALL_URRS, Ie, Trigger
from anchor_core.pfcp.profiles import Reading
from anchor_core.pfcp.rules import URR, rule_id
from anchor_core.pfcp.urr import Urr, queries, read_urr, without_past_tariff_changes, without_timers
from anchor_core.pfcp.usage import JUDGED, Meter
from anchor_core.pfcp.wire import Ies, find, find_all, pack, parse

LOG = logging.getLogger(__name__)
_URR_CHANGES = (Ie.CREATE_URR, Ie.UPDATE_URR, Ie.REMOVE_URR)


def urrs_of(rules: bytes) -> dict[int, Urr]:
    return {urr.id: urr for urr in map(read_urr, find_all(parse(rules), Ie.CREATE_URR))}


def _id_of(fields: Ies) -> int:
    return values.number(rule_id(URR, fields))


class Charging:
    def __init__(self, context: Context, reports: Reports) -> None:
        self._clock, self._anchors = context.clock, context.anchors
        self._reports = reports
        self._name = context.wiring.anchor_name
        self.unbilled_octets = 0

    # The SMF's side.

    def follow(self, session: Session, changes: Ies) -> bool:
        """Take in the URRs that the SMF creates or changes. Returns whether there were any."""
        if not any(ie in _URR_CHANGES for ie, _ in changes):
            return False
        usage = session.usage = session.usage or Usage({}, {})
        now = self._clock.unix_time
        usage.urrs = {**usage.urrs, **urrs_of(session.rules)}  # A removed URR stays until its last report is made.
        for ie, value in changes:
            if ie in (Ie.CREATE_URR, Ie.UPDATE_URR) and (urr := read_urr(value).id) in usage.urrs:
                if urr in usage.meters:
                    usage.meters[urr].update(parse(value), now)
                else:
                    usage.meters[urr] = Meter.begin(usage.urrs[urr], now)
        usage.revision += 1
        return True

    def drop_removed(self, session: Session) -> None:
        if usage := session.usage:
            usage.urrs = {urr: rule for urr, rule in urrs_of(session.rules).items() if urr in usage.meters}
            usage.meters = {urr: usage.meters[urr] for urr in usage.urrs}

    def with_queries(self, session: Session, changes: Ies) -> Ies:
        """The query-all flag, spelt out. free5GC's UPF answers only a query that names its URR."""
        if not session.usage or not values.flags(changes, Ie.SMREQ_FLAGS) & QUERY_ALL_URRS:
            return changes
        flags = values.flags(changes, Ie.SMREQ_FLAGS) & ~QUERY_ALL_URRS
        others = [ie for ie in changes if ie[0] not in (Ie.SMREQ_FLAGS, Ie.QUERY_URR)]
        return others + [(Ie.SMREQ_FLAGS, bytes([flags]))] * bool(flags) + queries(list(urrs_of(session.rules)))

    def usage_asked_for(self, session: Session, procedure: Procedure) -> bytes:
        """The usage for a modification's response. What we carry counts even where no copy has answered a query."""
        usage = session.usage
        if usage is None:
            return b""
        changes, due = parse(procedure.body), dict(procedure.reported)
        for ie, trigger in ((Ie.QUERY_URR, Trigger.IMMEDIATE), (Ie.REMOVE_URR, Trigger.TERMINATION)):
            due.update(dict.fromkeys(map(_id_of, map(parse, find_all(changes, ie))), trigger))
        if not due:
            return b""
        reference = [(Ie.QUERY_URR_REFERENCE, value) for value in find_all(changes, Ie.QUERY_URR_REFERENCE)]
        reports = []
        for urr, trigger in due.items():
            reports += self._report(usage, urr, trigger, reference) if urr in usage.meters else []
        self.drop_removed(session)
        return self._as_response(session, Ie.USAGE_IN_MODIFICATION, reports)

    def final_usage(self, session: Session) -> bytes:
        reports = self._reports.withdraw_all(session)
        if usage := session.usage:
            for urr in usage.meters:
                reports += self._report(usage, urr, Trigger.TERMINATION)
        return self._as_response(session, Ie.USAGE_IN_DELETION, reports)

    def take_back(self, session: Session, reports: list[bytes]) -> None:
        for fields in map(parse, reports):
            if session.usage and (meter := session.usage.meters.get(_id_of(fields))):
                meter.take_back(fields)

    # The copies' side.

    def for_new_copy(self, session: Session) -> bytes:
        if session.usage and any(urr.monitoring_time for urr in session.usage.urrs.values()):
            return pack(without_past_tariff_changes(parse(session.rules), self._clock.unix_time))
        return session.rules

    def for_copy(self, session: Session, site: int, body: bytes) -> bytes:
        """Rules or changes as the copy at `site` gets them. One that cannot be read keeps the timers, to report by."""
        if not session.usage or not session.usage.has_timers or self._anchors.profile(site).reading is Reading.NEVER:
            return body
        return pack(without_timers(parse(body)))

    def add(self, session: Session, site: int, reports: list[bytes]) -> dict[int, Ies]:
        """Add a copy's usage reports to the meters. Returns them by URR."""
        usage, added = session.usage, {}
        for fields in [parse(report) for report in reports] if usage else ():
            if usage and (meter := usage.meters.get(urr := _id_of(fields))):
                first = self._anchors.profile(site).first_report
                meter.add(usage.urrs[urr], fields, self._name(site), first, self._clock.unix_time)
                usage.revision += 1
                added[urr] = fields
        return added

    def note_too_late(self, session: Session, added: dict[int, Ies]) -> None:
        """The SMF no longer has the session, so only the log can keep this usage."""
        for urr, report in added.items():
            if octets := values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT) or b"\0")[0]:
                self.unbilled_octets += octets
                LOG.warning("%d octets of %s's, under URR %d, came after its session ended", octets, session.ue, urr)

    def judge(self, session: Session, added: dict[int, Ies], after_response: bool, passes_triggers: bool) -> None:
        """Report the URRs whose volume limits are reached, now that these reports have been added.

        With `passes_triggers`, a trigger that is not about a limit, such as the start of traffic, is reported too.
        """
        usage, due = session.usage, []
        if usage is None or session.state is CLOSING:
            return
        for urr, report in added.items():
            meter, rule = usage.meters[urr], usage.urrs[urr]
            reached = meter.reach_volume_limits(rule)
            meter.pass_limits(rule, reached, self._clock.unix_time)
            own = values.triggers(report, Ie.USAGE_REPORT_TRIGGER) & ~JUDGED if passes_triggers else 0
            if triggers := reached & rule.triggers | own:
                due += self._report(usage, urr, triggers, report)
        if due:
            self._reports.send_usage(session, due, after_response)

    def judge_timers(self, session: Session, counted_until: float) -> None:
        """Every copy has just been read, and no traffic before the Unix time `counted_until` is unreported."""
        usage, now, due = session.usage, self._clock.unix_time, []
        assert usage is not None
        for urr, meter in usage.meters.items():
            rule = usage.urrs[urr]
            if ended := meter.ended_timers(rule, now, counted_until):
                meter.pass_limits(rule, ended, now)
                usage.revision += 1
                due += self._report(usage, urr, ended & rule.triggers) if ended & rule.triggers else []
        if due:
            self._reports.send_usage(session, due)

    def seconds_to_next_timer(self, usage: Usage) -> float:
        now = self._clock.unix_time
        ends = (end for urr, meter in usage.meters.items() for end in meter.timers(usage.urrs[urr], now).values())
        return min(ends, default=math.inf) - now

    def limits_left(self, session: Session, site: int) -> tuple[bytes, bool]:
        """Update URRs that leave the copy at `site` what the others have not used, and whether that lowers any."""
        usage, updates, lowered = session.usage, [], False
        assert usage is not None
        how = site == session.steered_to, self._anchors.profile(site).stops_at_quota
        for urr, meter in usage.meters.items():
            rule = usage.urrs[urr]
            if limits := meter.limits_left(rule, *how):
                updates.append((Ie.UPDATE_URR, pack([(Ie.URR_ID, values.octets(urr, 4)), *limits])))
                lowered = lowered or limits != Meter.begin(rule, 0.0).limits_left(rule, *how)
        return pack(updates), lowered

    def misses_reports(self, session: Session, site: int) -> bool:
        name = self._name(site)
        return bool(session.usage and any(meter.misses_reports(name) for meter in session.usage.meters.values()))

    def copy_gone(self, session: Session, site: int) -> None:
        for meter in session.usage.meters.values() if session.usage else ():
            meter.forget_copy(self._name(site))

    def _report(self, usage: Usage, urr: int, triggers: int, cause: Ies | None = None) -> list[bytes]:
        usage.revision += 1
        return usage.meters[urr].reports(usage.urrs[urr], triggers, self._clock.unix_time, cause)

    def _as_response(self, session: Session, ie: int, reports: list[bytes]) -> bytes:
        """What does not fit into the response goes just ahead of it, in reports."""
        first, rest = split_off(reports)
        if rest:
            self._reports.send_usage(session, rest)
        return pack((ie, report) for report in first)
