"""How each kind of UPF parts from TS 29.244, as far as a controller can trip over it.

Open5GS's habits are from its source, at 2.7.7, and `tests/lab/test_upf_habits.py` holds them to the real program.
The others are the standard's behaviour with the differences that were read in their sources.
"""

from __future__ import annotations

from typing import NamedTuple

from anchor_core.pfcp.numbers import EMPU, FTUP, Cause, Ie
from anchor_lab.upf.metering import Open5gsMeter, StandardMeter
from anchor_lab.upf.usage import MEASUREMENT_PERIOD, QUOTA_HOLDING_TIME, Meter

NEVER = float("inf")
_QUOTAS = (Ie.VOLUME_QUOTA, Ie.TIME_QUOTA, QUOTA_HOLDING_TIME)
_QUERIES = (Ie.QUERY_URR, Ie.SMREQ_FLAGS)
_OAI_VENDOR_IE = (0x8002, b"\0\0OAI UPF")  # Its type and enterprise number are made up; the text is OAI's.


class Habits(NamedTuple):
    """The defaults are what the standard says."""

    # Associations.
    features: tuple[tuple[int, bytes], ...] = ((Ie.UP_FUNCTION_FEATURES, bytes([FTUP, EMPU])),)  # In its response.
    greets: bool = False  # It sends a heartbeat as soon as it is associated.
    reads_association_stamp: bool = True  # Otherwise only a heartbeat tells it that its peer has restarted.
    heartbeat_seconds: float = NEVER  # From the answer to one of its heartbeats until it sends the next.
    heartbeat_patience: float = NEVER  # It drops the association when a heartbeat is unanswered for this long.
    silence_ends_sessions: bool = False  # The sessions go with that association.
    ignores_strangers: bool = False  # No answer, even to a heartbeat, for a peer that has never associated.
    refuses_unassociated: bool = True  # With cause 72. Otherwise such a request gets no answer.
    association_ends_sessions: bool = True  # A new association does, unless it asks for retention (6.2.6.2).
    grants_retention: bool = True
    # Messages.
    datagram_octets: int = 65_535  # It reads no more of a datagram.
    response_seconds: float = 18.0  # How long a repeated request gets the first response, and is not run again.
    answers_repeats: bool = True  # Otherwise such a request is dropped, and a lost response stays lost.
    knows_f_seid: bool = True  # An establishment with a known CP F-SEID makes no second session.
    action_octets: int | None = None  # The only length of Apply Action that it can decode.
    trigger_octets: int | None = None  # The same for Reporting Triggers.
    # Rules.
    unknown_rule_cause: int = Cause.RULE_FAILURE
    forgives_removals: bool = False  # Of a rule that it does not have.
    refusal_stops_session: bool = False  # A refused modification leaves the session without rules.
    needs_types: bool = False  # No uplink without a PDN type, and the 3GPP interface type in both PDI and FAR.
    checks_n3_source: bool = False  # A PDR of interface type N3 takes only packets that come from the UE's address.
    pages_unasked: bool = False  # It reports the first buffered packet even without the NOCP flag.
    pages: bool = True
    # Usage.
    unread: tuple[int, ...] = ()  # The IEs about usage that it passes over.
    meter: type[Meter] = StandardMeter
    first_report: int = 0  # The UR-SEQN of a URR's first report.


OPEN5GS = Habits(
    features=((Ie.UP_FUNCTION_FEATURES, bytes.fromhex("10211004")),),
    greets=True,
    reads_association_stamp=False,
    heartbeat_seconds=11.0,
    heartbeat_patience=7.5,
    ignores_strangers=True,
    refuses_unassociated=False,
    association_ends_sessions=False,
    response_seconds=7.5,
    knows_f_seid=False,  # It means to, but hashes uninitialised padding with the F-SEID.
    action_octets=2,  # As 2.8.0. Given fewer octets of these two, 2.7.7 reads on into the next IE.
    trigger_octets=3,
    unknown_rule_cause=Cause.MANDATORY_IE_INCORRECT,
    forgives_removals=True,
    refusal_stops_session=True,
    needs_types=True,
    checks_n3_source=True,
    pages_unasked=True,
    meter=Open5gsMeter,
)
UPF_HABITS = {
    "open5gs": OPEN5GS,
    "free5gc": Habits(features=(), grants_retention=False, unread=(Ie.SMREQ_FLAGS,)),
    "oai": Habits(
        features=((Ie.UP_FUNCTION_FEATURES, bytes([FTUP, 0, 0, 0, 0, 0])), _OAI_VENDOR_IE),
        heartbeat_seconds=5.0,
        heartbeat_patience=15.0,
        silence_ends_sessions=True,
        association_ends_sessions=False,
        response_seconds=5.0,
        answers_repeats=False,
        action_octets=1,
        trigger_octets=2,
        unread=(*_QUERIES, *_QUOTAS),
    ),
    "eupf": Habits(
        features=((Ie.UP_FUNCTION_FEATURES, bytes([FTUP, EMPU, 0])),),
        heartbeat_seconds=5.0,
        heartbeat_patience=15.0,
        silence_ends_sessions=True,
        association_ends_sessions=False,
        datagram_octets=1500,
        response_seconds=0.0,
        knows_f_seid=False,
        pages=False,
        unread=(*_QUERIES, *_QUOTAS, Ie.VOLUME_THRESHOLD, Ie.TIME_THRESHOLD, MEASUREMENT_PERIOD),
        first_report=1,
    ),
    "standard": Habits(),
}
