"""How each kind of UPF departs from TS 29.244. Nothing else in the controller knows one kind from another.

To add a kind, add a row. Without `features` or `vendor_text` it is never learned, and must be named in the inventory.
The lab's UPFs have a table of their own, `anchor_lab/upf/habits.py`, which needs a row only to emulate it.

To add a habit, add a field, and read it where the habit matters:

- `pfcp/dialect.py`, for what a request may contain;
- `control/n4/upf_links.py`, for how a request is sent and repeated;
- `control/anchors/association.py`, for associations;
- `control/sessions/copies.py`, for making, changing and deleting a session's copy;
- `control/sessions/charging.py`, for usage.
"""

from __future__ import annotations

import re
from enum import Enum
from typing import NamedTuple

from anchor_core.pfcp.numbers import Ie
from anchor_core.pfcp.wire import MAX_BODY, Ies, find

_FIRST_VENDOR_IE = 0x8000


class Reading(Enum):
    """How a UPF can be made to report what it has counted so far."""

    QUERY = 1  # Query URR.
    TIMER = 2  # The URR is created again with a time threshold of one second, and then put back.
    NEVER = 3


class Profile(NamedTuple):
    """The defaults are what the standard says."""

    name: str
    # How its Association Setup Response gives it away.
    features: str | None = None  # A pattern for its UP Function Features, in hexadecimal.
    vendor_text: bytes | None = None  # In a vendor's IE.
    # Requests.
    action_octets: int = 2  # The length of Apply Action.
    trigger_octets: int = 3  # The length of Reporting Triggers.
    known_ies: frozenset[int] | None = None  # If given, any other IE is left out, wherever it stands.
    largest_body: int = MAX_BODY
    remembers_responses: bool = True  # Otherwise it may run a repeated request again.
    # Associations.
    may_associate_again: bool = False  # A second association leaves its sessions as they are.
    asks_for_retention: bool = True  # Whether a second association asks it to keep them.
    # Usage.
    reading: Reading = Reading.QUERY
    stops_at_quota: bool = True
    first_report: int = 0  # The UR-SEQN of a URR's first report.


# OAI's UPF drops a whole message, without an answer, for one IE that it does not decode.
_KNOWN_TO_OAI = frozenset({*range(1, 45), 56, 57, 60, 62, 64, 81, 84, 93, 95, 96, 100, *range(106, 110), 117, 124, 141})

STANDARD = Profile("standard")
OPEN5GS = Profile("open5gs", "10.110..", may_associate_again=True, reading=Reading.TIMER, stops_at_quota=False)
_ROWS = (
    OPEN5GS,
    Profile(
        "oai",
        features="1000(00000000)?",
        vendor_text=b"OAI UPF",
        action_octets=1,
        trigger_octets=2,
        known_ies=_KNOWN_TO_OAI,
        largest_body=8000,
        remembers_responses=False,
        asks_for_retention=False,
        reading=Reading.NEVER,
        stops_at_quota=False,
    ),
    Profile("free5gc", features=""),
    Profile(
        "eupf",
        features="[01]0010[04]",
        largest_body=1400,
        remembers_responses=False,
        may_associate_again=True,
        reading=Reading.NEVER,
        stops_at_quota=False,
        first_report=1,
    ),
    STANDARD,
)
PROFILES = {profile.name: profile for profile in _ROWS}


def recognise(response: Ies) -> Profile:
    """The profile of the UPF that sent this Association Setup Response. An unknown UPF is held to the standard."""
    features = (find(response, Ie.UP_FUNCTION_FEATURES) or b"").hex()
    vendors = b"".join(value for ie, value in response if ie >= _FIRST_VENDOR_IE)
    by_text = (row for row in _ROWS if row.vendor_text and row.vendor_text in vendors)
    by_features = (row for row in _ROWS if row.features is not None and re.fullmatch(row.features, features))
    return next(by_text, None) or next(by_features, STANDARD)
