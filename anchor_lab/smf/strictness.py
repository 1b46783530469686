"""What real SMFs take for granted in a message. Where one of them crashes or loses usage, every stand-in crashes."""

from __future__ import annotations

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import REQUESTS, Cause, Ie, Msg, ReportType
from anchor_core.pfcp.wire import Ies, Message, find, parse
from anchor_lab.smf.requests import USAGE_REPORTS

# Open5GS (src/smf/n4-handler.c) and free5GC (pfcp_reports.go) read these without looking whether they are there.
_IN_EVERY_USAGE_REPORT = (Ie.URR_ID, Ie.UR_SEQN, Ie.USAGE_REPORT_TRIGGER, Ie.VOLUME_MEASUREMENT)
_MOST_USAGE_REPORTS = 16  # Open5GS has room for no more in one message.
_PROMISED = {
    ReportType.DOWNLINK_DATA: Ie.DOWNLINK_DATA_REPORT,
    ReportType.USAGE: Ie.USAGE_IN_REPORT,
    ReportType.ERROR_INDICATION: Ie.ERROR_INDICATION_REPORT,
}


class SmfCrash(AssertionError):
    """A real SMF would not have survived this message, or would have misread it."""


def check_message(message: Message) -> None:
    if message.type < Msg.ESTABLISHMENT:
        return
    ies = message.ies()
    if message.type not in REQUESTS:
        _need(ies, [Ie.CAUSE], "a response")
    if message.type == Msg.ESTABLISHMENT + 1:
        _need(ies, [Ie.NODE_ID, *[Ie.F_SEID] * (values.read_cause(ies) == Cause.ACCEPTED)], "a response")
    if message.type == Msg.REPORT:
        kinds = values.flags(ies, Ie.REPORT_TYPE)
        _need(ies, [Ie.REPORT_TYPE, *(ie for kind, ie in _PROMISED.items() if kinds & kind)], "a report")
    usage = [parse(value) for ie, value in ies if ie in USAGE_REPORTS]
    if len(usage) > _MOST_USAGE_REPORTS:
        raise SmfCrash(f"the SMF is sent {len(usage)} usage reports in one message")
    for report in usage:
        _need(report, [*_IN_EVERY_USAGE_REPORT], "a usage report")


def _need(ies: Ies, kinds: list[int], what: str) -> None:
    for kind in kinds:
        if not find(ies, kind):
            raise SmfCrash(f"the SMF crashes on {what} without IE {kind}")
