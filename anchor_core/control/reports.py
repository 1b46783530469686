"""What the copies report, and what of it the SMF hears."""

from __future__ import annotations

from anchor_core.control.session import Session
from anchor_core.control.state import State
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Request
from anchor_core.pfcp.numbers import Ie, Msg, ReportType
from anchor_core.pfcp.usage import BY_THE_CLOCK, Usage, trigger_of
from anchor_core.pfcp.wire import Ies, find_all, pack, parse, require, without


def reported(state: State, session: Session, site: int, ies: Ies) -> None:
    """A copy's Session Report Request."""
    kinds = require(ies, Ie.REPORT_TYPE)[0] & ~ReportType.USAGE
    rest = without(ies, Ie.REPORT_TYPE, Ie.USAGE_IN_REPORT)
    copy = session.copies.get(site)
    if copy is None or not copy.carrying or session.closing:
        kinds &= ~ReportType.DOWNLINK_DATA
        rest = without(rest, Ie.DOWNLINK_DATA_REPORT)
    elif kinds & ReportType.DOWNLINK_DATA:
        copy.paged = session.facts.buffering  # The report may come after the change that ended the buffering.
    if site != session.steered:
        kinds &= ~ReportType.INACTIVITY
    for report, urr in _absorb(state, session, site, find_all(ies, Ie.USAGE_IN_REPORT)):
        trigger = trigger_of(report)
        # Only the core's copy is as old as the session, so only its timers say when a report is due.
        if session.usage and not session.closing and (site == CORE or trigger & ~BY_THE_CLOCK):
            kinds |= ReportType.USAGE
            rest.append((Ie.USAGE_IN_REPORT, session.usage.report(urr, trigger, state.outbox.stamp(), report)))
    if kinds:
        _send(state, session, kinds, rest)


def carry(state: State, session: Session, site: int, usage: list[bytes], asked_by_smf: bool) -> None:
    """Usage in a response. It goes into our own response if the SMF asked for it, else into the next report."""
    for report, urr in _absorb(state, session, site, usage):
        if asked_by_smf and session.changes:
            session.changes[0].reported.append((urr, trigger_of(report)))


def remaining_limits(state: State, session: Session) -> bytes | None:
    """The serving copy's limits as Update URRs. A limit that the others have used up is reported here and now."""
    assert session.usage is not None
    rules, name = parse(session.rules), state.anchor_name(session.steered)
    updates, reached = session.usage.remaining(rules, name)
    if reached:
        stamp = state.outbox.stamp()
        due = [(Ie.USAGE_IN_REPORT, session.usage.report(urr, trigger, stamp)) for urr, trigger in reached.items()]
        _send(state, session, ReportType.USAGE, due)
        updates, _ = session.usage.remaining(rules, name)
    return pack(updates) or None


def is_lowered(session: Session, limits: bytes) -> bool:
    rules, unused = parse(session.rules), Usage()
    unused.follow(rules, 0)
    return limits != pack(unused.remaining(rules, "")[0])


def submit(state: State, session: Session, sequence: int, body: bytes) -> None:
    assert session.smf is not None
    request = Request(Msg.REPORT, sequence, session.smf_seid, body, session.seid)
    state.smfs[session.smf[0]].channel.submit(request, urgent=True)


def _send(state: State, session: Session, kinds: int, ies: Ies) -> None:
    if session.smf and session.smf[0] in state.smfs:
        report = state.outbox.sequence(), pack([(Ie.REPORT_TYPE, values.octets(kinds, 1)), *ies])
        session.reports += (report,)
        submit(state, session, *report)


def _absorb(state: State, session: Session, site: int, usage: list[bytes]) -> list[tuple[Ies, int]]:
    if session.usage is None:
        return []
    name = state.anchor_name(site)
    absorbed = [(report, session.usage.absorb(report, name, site == CORE)) for report in list(map(parse, usage))]
    return [(report, urr) for report, urr in absorbed if urr is not None]
