"""One PDU session: its rules, its copies on anchors, and the work in progress on it.

The structs are hidden from Python's cycle collector, which would stall on so many. They must never form a cycle.
"""

from __future__ import annotations

from msgspec import Struct, field

from anchor_core.network.inventory import Endpoint
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.rules import Facts
from anchor_core.pfcp.usage import Usage

PLANNED, STEERING, DRAINING = "planned", "steering", "draining"
QUEUED, AT_STANDBYS, AT_OWNER = range(3)
Steering = tuple[frozenset[int], int, tuple[int, ...], tuple[bytes, ...]]  # Switches, anchor, TEIDs and addresses.


class Order(Struct, frozen=True, array_like=True, gc=False):
    """A PFCP request to one copy. Its sequence number is stored, so that a restart repeats it rather than redoes it."""

    kind: int
    sequence: int
    body: bytes
    version: int = -1  # The version of the session that it brings about, if it is the SMF's change.


class Copy(Struct, gc=False):
    version: int
    serving: bool = True  # False while the core's copy is a standby.
    seid: int | None = None  # The UPF's, once it has confirmed the copy.
    carrying: bool = False  # A switch may still send it packets.
    broken: bool = False  # It no longer has the session's rules.
    deleting: bool = False
    paged: bool = False  # It buffers downlink data.
    limits: bytes = b""  # The lowered usage limits that it was last given.
    orders: tuple[Order, ...] = ()  # The first is on its way; the others wait their turn.
    release_at: float | None = None

    @property
    def sound(self) -> bool:
        return not self.broken and not self.deleting


class Change(Struct, gc=False):
    """A request of the SMF's, or a handover reported over REST, whose `body` is the gNB's TEID and address."""

    kind: int
    body: bytes = b""
    asker: tuple[Endpoint, int, str] | None = None  # Where to answer, the sequence number, and the answer's key.
    stage: int = QUEUED
    owner: int = CORE
    before: bytes = b""  # The rules to return to if the core refuses.
    reply: bytes = b""
    refusal: bytes = b""
    reported: list[tuple[int, int]] = field(default_factory=list)  # URRs, and triggers, to report in the answer.
    # For a handover: whether packets may pass another copy, and how long the end marker waits for what that sent.
    strays: bool = False
    patient_until: float | None = None
    guard_until: float | None = None


class Move(Struct, gc=False):
    origin: int
    destination: int
    stage: str = PLANNED
    not_before: float = 0.0


class Session(Struct, eq=False, gc=False):
    seid: int  # Ours, towards the SMF and towards every UPF.
    ue: str
    rules: bytes
    facts: Facts
    smf: Endpoint | None = None  # None for a session given over REST.
    smf_seid: int = 0
    gnb_teid: int = 0
    choose_ids: tuple[tuple[int, int], ...] = ()  # The SMF's, each with the TEID that we chose for it.
    row: int = -1
    version: int = 0
    anchor: int = CORE  # What every switch last confirmed.
    steered: int = CORE  # What the switches are being told.
    copies: dict[int, Copy] = field(default_factory=dict)
    changes: tuple[Change, ...] = ()
    move: Move | None = None
    hold: str = ""  # Why it is not on its way to the UE's target.
    refused: bool = False  # A switch has just refused a rule of the move in progress.
    retry_at: float = 0.0  # After a refusal, no new copy is tried before this.
    # The arguments that its wanted rules were made from, and the switches that have not yet confirmed them.
    steering: Steering | None = None
    unconfirmed: frozenset[int] = frozenset()
    confirmed_at: float = 0.0
    usage: Usage | None = None
    reports: tuple[tuple[int, bytes], ...] = ()  # Sequence number and body of each that the SMF has not answered.
    closing: bool = False
    after: tuple[int, ...] = ()  # Closing sessions whose TEID or address this one takes over.
    heirs: tuple[int, ...] = ()
