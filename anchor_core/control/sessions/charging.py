"""A session's usage, summed over its copies, and the limits that the SMF has set on it."""

from __future__ import annotations

from collections.abc import Callable

from anchor_core.control.clock import Clock
from anchor_core.control.sessions.reports import Reports
from anchor_core.control.sessions.session import CLOSING, Procedure, Session
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import QUERY_ALL_URRS, Ie, ReportType
from anchor_core.pfcp.usage import BY_THE_CLOCK, IMMEDIATE, TERMINATION, Usage, trigger_of
from anchor_core.pfcp.wire import Ies, find, find_all, pack, parse, require


class Charging:
    def __init__(self, clock: Clock, anchor_name: Callable[[int], str], reports: Reports) -> None:
        self._clock, self._name, self._reports = clock, anchor_name, reports

    def follow(self, session: Session, changes: Ies) -> None:
        if session.usage or find(changes, Ie.CREATE_URR) is not None:
            session.usage = session.usage or Usage()
            session.usage.follow(changes, self._clock.stamp())

    def reported(self, session: Session, site: int, usage: list[bytes]) -> Ies:
        """Take the usage in a copy's report. Returns what the SMF should hear."""
        due = []
        for report, urr in self._absorb(session, site, usage):
            trigger = trigger_of(report)
            # Only the core's copy is as old as the session, so only its timers say when a report is due.
            if session.usage and session.state is not CLOSING and (site == CORE or trigger & ~BY_THE_CLOCK):
                due.append((Ie.USAGE_IN_REPORT, session.usage.report(urr, trigger, self._clock.stamp(), report)))
        return due

    def carry(self, session: Session, site: int, usage: list[bytes]) -> tuple[tuple[int, int], ...]:
        """Take the usage in a copy's response. Returns its URRs, each with its trigger."""
        return tuple((urr, trigger_of(report)) for report, urr in self._absorb(session, site, usage))

    def misses_reports(self, session: Session, site: int) -> bool:
        return bool(session.usage and session.usage.misses_reports(self._name(site)))

    def copy_gone(self, session: Session, site: int) -> None:
        if session.usage:
            session.usage.retire(self._name(site))

    def new_limits(self, session: Session) -> bytes | None:
        """The serving copy's volume limits, net of what the others have counted, if they have changed."""
        copy, usage, name = session.copies[session.steered_to], session.usage, self._name(session.steered_to)
        if usage is None or usage.checked is copy:
            return None
        usage.checked = copy
        if not copy.limits and not usage.has_counted_elsewhere(name):
            return None
        rules, unused = parse(session.rules), Usage()
        updates, reached = usage.remaining(rules, name)
        if reached:
            stamp = self._clock.stamp()
            due = [(Ie.USAGE_IN_REPORT, usage.report(urr, trigger, stamp)) for urr, trigger in reached.items()]
            self._reports.send(session, ReportType.USAGE, due)
            updates, _ = usage.remaining(rules, name)
        limits = pack(updates)
        unused.follow(rules, 0)
        lowered = copy.limits or limits != pack(unused.remaining(rules, "")[0])
        return limits if limits and limits != copy.limits and lowered else None

    def usage_asked_for(self, session: Session, procedure: Procedure) -> bytes:
        """What we carry counts even where no copy answered a query, as Open5GS does not."""
        if session.usage is None:
            return b""
        changes, usage = parse(procedure.body), session.usage
        asked_for_all = values.flags(changes, Ie.SMREQ_FLAGS) & QUERY_ALL_URRS
        due = {**dict.fromkeys(usage.meters if asked_for_all else (), IMMEDIATE), **dict(procedure.reported)}
        for ie, trigger in ((Ie.QUERY_URR, IMMEDIATE), (Ie.REMOVE_URR, TERMINATION)):
            for fields in find_all(changes, ie):
                due[values.number(require(parse(fields), Ie.URR_ID)[:4])] = trigger
        reference = [(Ie.QUERY_URR_REFERENCE, value) for value in find_all(changes, Ie.QUERY_URR_REFERENCE)]
        stamp = self._clock.stamp()
        known = [(urr, trigger) for urr, trigger in due.items() if urr in usage.meters]
        reports = [(Ie.USAGE_IN_MODIFICATION, usage.report(urr, trigger, stamp, reference)) for urr, trigger in known]
        usage.keep_only(parse(session.rules))
        return pack(reports)

    def final_usage(self, session: Session) -> Ies:
        if session.usage is None:
            return []
        session.usage.keep_only(parse(session.rules))
        stamp = self._clock.stamp()
        return [(Ie.USAGE_IN_DELETION, session.usage.report(urr, TERMINATION, stamp)) for urr in session.usage.meters]

    def _absorb(self, session: Session, site: int, usage: list[bytes]) -> list[tuple[Ies, int]]:
        if session.usage is None:
            return []
        name = self._name(site)
        absorbed = [(report, session.usage.absorb(report, name, site == CORE)) for report in list(map(parse, usage))]
        return [(report, urr) for report, urr in absorbed if urr is not None]
