"""One PDU session, and the lives of its parts. Each field names the one module that writes it.

The structs are hidden from Python's cycle collector, which would stall on so many. They must never form a cycle.
"""

from __future__ import annotations

import math
from enum import Enum
from operator import attrgetter

from msgspec import Struct, field

from anchor_core.control.life import Life
from anchor_core.control.messages import Requester
from anchor_core.foresight import NOWHERE
from anchor_core.network.pipeline import Match
from anchor_core.network.wiring import CORE, HostPort
from anchor_core.pfcp.data_network import DataNetwork
from anchor_core.pfcp.rules import SessionSummary
from anchor_core.pfcp.urr import Urr
from anchor_core.pfcp.usage import Meter


class SessionState(str, Enum):
    OPENING = "opening"
    OPEN = "open"
    CLOSING = "closing"
    CLOSED = "closed"


class CopyState(str, Enum):
    CREATING = "creating"
    HELD = "held"
    BROKEN = "broken"
    DELETING = "deleting"
    DELETED = "deleted"


class RelocationState(str, Enum):
    ANNOUNCED = "announced"
    COPYING = "copying"
    STEERING = "steering"
    DRAINING = "draining"
    FINISHED = "finished"
    ABANDONED = "abandoned"


class ProcedureState(str, Enum):
    QUEUED = "queued"
    AT_OTHERS = "at_others"
    AT_SERVING = "at_serving"
    ANSWERED = "answered"


# The hot paths use these names, because looking a member up on its enum costs several times as much.
OPENING, OPEN, CLOSING, CLOSED = SessionState
CREATING, HELD, BROKEN, DELETING, DELETED = CopyState
ANNOUNCED, COPYING, STEERING, DRAINING, FINISHED, ABANDONED = RelocationState
QUEUED, AT_OTHERS, AT_SERVING, ANSWERED = ProcedureState

# Invariant: a TEID or an address belongs to one session, and passes to another only when that one is CLOSED.
SESSION_LIFE = Life(
    "session",
    {
        (OPENING, OPEN): "an anchor holds it, and the SMF is told",
        (OPENING, CLOSING): "it is refused",
        (OPEN, CLOSING): "it is deleted, or its SMF has forgotten it",
        (CLOSING, CLOSED): "its rules and copies are gone",
    },
)
# Invariants: an anchor holds one copy of a session at most, and a copy has one request on its way at most.
# A copy that a switch may point at is `carrying`, and is not deleted. A copy whose UPF fails is forgotten at once.
COPY_LIFE = Life(
    "copy",
    {
        (CREATING, HELD): "the UPF accepts it",
        (CREATING, BROKEN): "it falls too far behind",
        (CREATING, DELETING): "it is no longer needed",
        (HELD, BROKEN): "it misses a modification",
        (HELD, DELETING): "it has drained, or the session closes",
        (BROKEN, DELETING): "no switch points at it",
        (DELETING, DELETED): "the UPF answers, or was never asked to make it",
        (DELETED, DELETING): "it answers that it has no association",
    },
)
# Invariants: no rule points at an anchor that has not confirmed the session, except at the core when there is nowhere
# else. A step that fails leaves the session where it was.
RELOCATION_LIFE = Life(
    "relocation",
    {
        (ANNOUNCED, COPYING): "its notice ends",
        (ANNOUNCED, ABANDONED): "it is refused, or the goal changes",
        (COPYING, STEERING): "the new copy is up to date, and no application is awaited",
        (COPYING, ABANDONED): "it or its copy is refused, or the goal changes",
        (STEERING, DRAINING): "every switch has confirmed",
        (STEERING, ABANDONED): "a rule is refused, or the destination fails",
        (DRAINING, FINISHED): "the old copy is gone",
    },
)
# Invariants: a session runs one procedure at a time. The serving copy changes last, because it sends the end marker,
# after which the old gNB delivers nothing more.
PROCEDURE_LIFE = Life(
    "modification",
    {
        (QUEUED, AT_OTHERS): "its turn comes, and it is valid",
        (QUEUED, ANSWERED): "it is invalid, or too late",
        (AT_OTHERS, AT_SERVING): "they confirm, and their packets have arrived",
        (AT_OTHERS, ANSWERED): "the core refuses it",
        (AT_SERVING, ANSWERED): "every copy that matters has confirmed",
    },
)


class Hold(Enum):
    """Why a session is not on its way to its target. `view.py` has the sentences.

    `goals.py` decides, except for AWAITS_APPLICATION and REFUSED, which are `consent.py`'s. Holds are not stored.
    """

    ANCHOR_LOST = 1
    IDLE = 2
    TARGET_STARTING = 3
    TARGET_UNAVAILABLE = 4
    STILL_DRAINING = 5
    SWITCH_AWAY = 6
    AWAITS_APPLICATION = 7
    REFUSED = 8
    LINK_FLAPS = 9
    DOUBTED = 10


# These stand in place of a version, in requests that no SMF asked for: any such request, one that reads usage, and
# one that puts back the timer of a reading.
OWN_CHANGE, READING, TIMER_RESET = -1, -2, -3


class PendingRequest(Struct, frozen=True, array_like=True, gc=False):
    """A PFCP request to one copy. Its sequence number is stored, so that a restart repeats it rather than redoes it."""

    kind: int
    sequence: int
    body: bytes
    version: int = OWN_CHANGE  # The version of the session that it brings about.


class Copy(Struct, gc=False):
    """The session as one UPF holds it. Written by `copies.py`."""

    version: int
    state: CopyState = CREATING
    serving: bool = True  # False in the core's reserve and in a prepared copy, which neither page nor time the UE out.
    seid: int | None = None  # The UPF's, once it has confirmed the copy.
    carrying: bool = False  # A switch may send it packets.
    paged: bool = False  # It has reported downlink data, which it buffers.
    requests: tuple[PendingRequest, ...] = ()  # The first is on its way, and the others wait their turn.
    release_at: float | None = None  # When it will have drained, or when we stop waiting for its last reports.
    limits: bytes = b""  # The usage limits that it was last given, if they are lower than the SMF's.
    wants_reading: bool = False
    unread: tuple[int, ...] = ()  # The URRs that the reading under way still waits for.
    timer_armed: bool = False  # Its URRs report every second, and must be put back.
    timer_fires_by: float = 0.0  # When that timer is sure to have gone off, once the UPF has taken it.
    unused: bool = False  # No switch has sent it a packet of the UE's. This is not stored.
    limits_checked: tuple[int, bool] | None = None  # The usage's revision then, and whether the copy served.
    paged_at: float = 0.0
    disturbed: bool = False  # A request that was not meant for it may have changed it.

    @property
    def sound(self) -> bool:
        return self.state is HELD or self.state is CREATING

    @property
    def leaving(self) -> bool:
        return self.state is DELETING or self.state is DELETED


class Procedure(Struct, gc=False):
    """An establishment, modification or deletion of the session. Written by `procedures.py`."""

    kind: int
    body: bytes = b""
    requester: Requester | None = None  # None if nobody waits for a PFCP response.
    state: ProcedureState = QUEUED
    serving_site: int = CORE  # Where the session was served when the procedure began.
    before: bytes = b""  # The rules to return to if the core refuses.
    reply: bytes = b""
    refusal: bytes = b""  # `from_upf.py` writes this and the next.
    reported: tuple[tuple[int, int], ...] = ()  # URRs to report in the response, each with its trigger.
    freed_keys: tuple[int | bytes, ...] = ()  # TEIDs and addresses that the session holds only until it is answered.
    is_handover: bool = False
    deadline: float = math.inf
    is_at_core: bool = False  # It is an establishment that the core has confirmed.
    is_overdue: bool = False  # It is a deletion whose deadline has been put off.
    # handover_guard.py
    patient_until: float = 0.0  # It waits for switches until then.
    needs_guard: bool = False  # Its end marker must wait for other copies' packets.
    guard_until: float | None = None


class Relocation(Struct, gc=False):
    """Written by `relocation.py`."""

    origin: int
    destination: int
    state: RelocationState = COPYING
    not_before: float = 0.0  # When an announced relocation goes ahead.


class Report(Struct, frozen=True, array_like=True, gc=False):
    """A Session Report Request of ours that the SMF has not answered."""

    sequence: int
    body: bytes
    held: bool = False  # It is sent after the response to the procedure under way.


_HAS_TIMER, _HAS_QUOTA = attrgetter("has_timer"), attrgetter("has_quota")


class Usage(Struct, gc=False):
    """A session's URRs and their meters, by id. Written by `charging.py`."""

    urrs: dict[int, Urr]
    meters: dict[int, Meter]
    revision: int = 0  # Rises with each change.
    # readings.py
    round_began: float | None = None  # While every copy is being read.
    round_ended: float = -math.inf
    due_at: float = math.inf  # When a round of readings must begin or end.

    @property
    def has_timers(self) -> bool:
        return any(map(_HAS_TIMER, self.urrs.values()))

    @property
    def has_quotas(self) -> bool:
        return any(map(_HAS_QUOTA, self.urrs.values()))

    @property
    def has_limits(self) -> bool:
        return any(urr.has_quota or urr.volume_threshold for urr in self.urrs.values())


class WantedRules(Struct, frozen=True, gc=False):
    switches: frozenset[int]  # The switches that have its uplink rules.
    gateways: tuple[HostPort, ...]
    anchor: int
    teids: tuple[int, ...]
    addresses: tuple[bytes, ...]
    uplinks: tuple[Match, ...]  # One for each TEID. All switches' tables share these objects, for speed.


class Session(Struct, eq=False, gc=False):
    seid: int  # Ours, towards the SMF and towards every UPF.
    ue: str
    network: DataNetwork
    # procedures.py
    rules: bytes  # Every PFCP rule, merged and packed.
    summary: SessionSummary
    state: SessionState = OPEN
    smf: str | None = None  # None if no SMF owns it, as when it was given over REST.
    smf_seid: int = 0
    choose_ids: tuple[tuple[int, int], ...] = ()  # The SMF's CHOOSE IDs, each with the TEID that we chose for it.
    version: int = 0  # Rises with each modification.
    procedures: tuple[Procedure, ...] = ()  # The first is under way.
    far_ends: int = 0  # Rises whenever the downlink gets a new far end, or loses it.
    placed_by: float = 0.0  # Until then, its acknowledgement waits for it to reach its first edge anchor.
    # members.py
    row: int = -1  # Its UE's. A closing session has none.
    permitted: frozenset[int] | None = None  # The anchors that it may use, if not all.
    # targets.py
    target: int = CORE
    # copies.py
    copies: dict[int, Copy] = field(default_factory=dict)  # By site.
    retry_at: float = 0.0  # After a UPF has refused a copy, none is tried before this.
    retry_seconds: float = 0.0
    barred_until: float = 0.0  # The UPF that should get a copy would only refuse it before this.
    prepare_after: float = 0.0  # After a prepared copy has failed, none is made before this.
    # preparation.py
    prepared_at: int = NOWHERE
    # relocation.py
    anchor: int = CORE  # Where every switch last confirmed that it sends the session.
    steered_to: int = CORE  # Where the switches are being told to send it.
    relocation: Relocation | None = None
    relocations: int = 0  # How many it has begun. With the SEID, this is the present one's id.
    hold: Hold | None = None
    rule_refused: bool = False  # A switch has just refused a rule of the relocation.
    # steering.py
    wanted_rules: WantedRules | None = None
    unconfirmed: frozenset[int] = frozenset()  # Switches that have yet to confirm them.
    # charging.py
    usage: Usage | None = None
    # reports.py
    reports: tuple[Report, ...] = ()
    unbilled: tuple[bytes, ...] = ()  # Usage reports that were given up, and go with the next report or the deletion.
    paging_lost: bool = False  # The SMF has not answered our report of downlink data.
    # table.py
    predecessors: tuple[int, ...] = ()  # Closing sessions whose TEID or address this one takes over.
    successors: tuple[int, ...] = ()  # Sessions that wait for this one to close.
    # records/
    stored_hash: int = 0  # The hash of its record as last stored.
    # doubts.py
    doubted_at: int = -1  # The count of far ends at which its downlink's tunnel may be out of date.
    doubt_stands: bool = False  # The state has been checked, so that doubt is no mere precaution.

    def is_permitted(self, site: int) -> bool:
        return self.permitted is None or site in self.permitted

    @property
    def is_fixed(self) -> bool:
        return self.permitted is not None and len(self.permitted) == 1

    @property
    def is_doubted(self) -> bool:
        return self.doubted_at == self.far_ends

    @property
    def is_outdated(self) -> bool:
        return self.doubt_stands and self.is_doubted
