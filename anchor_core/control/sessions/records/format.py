"""A session's stored record. Each struct is packed as a list, so a field may be added only at its end, with a default.

Stations and switches go by name, so that the topology may be edited between two starts. Timers are not stored: each
starts again in full, which errs on the safe side. msgspec evaluates these types, on Python 3.9 too.
"""

# ruff: noqa: UP007, UP045
from __future__ import annotations

from typing import Optional, Union

from msgspec import Struct

from anchor_core.control.messages import Requester
from anchor_core.control.sessions.session import PendingRequest, Report
from anchor_core.pfcp.rules import SessionSummary
from anchor_core.pfcp.usage import Meter


class _Record(Struct, array_like=True, omit_defaults=True, gc=False):
    """A state is stored as its enum's value, since packing an enum costs as much as all the rest."""


class CopyRecord(_Record):
    state: str
    version: int
    serving: bool
    seid: Optional[int]
    carrying: bool
    paged: bool
    requests: tuple[PendingRequest, ...]
    limits: bytes = b""
    wants_reading: bool = False
    unread: tuple[int, ...] = ()
    timer_armed: bool = False


class UeRecord(_Record):
    cell: Optional[str]
    predicted: Optional[str]
    previous: Optional[str]
    target: str
    pin: Optional[str]  # Only before format 3, which has records of their own for pins.
    has_feed: bool


class SmfRecord(_Record):
    name: str
    seid: int
    choose_ids: tuple[tuple[int, int], ...]
    reports: tuple[Report, ...]
    unbilled: tuple[bytes, ...]


class ProcedureRecord(_Record):
    serving_site: str
    state: str
    kind: int
    body: bytes
    requester: Optional[Requester]
    before: bytes
    reply: bytes
    refusal: bytes
    reported: tuple[tuple[int, int], ...]
    freed_keys: tuple[Union[int, bytes], ...]
    is_handover: bool


class RelocationRecord(_Record):
    origin: str
    destination: str
    state: str


class SessionRecord(_Record):
    format: int
    ue: str
    state: str
    rules: bytes
    summary: SessionSummary
    version: int
    far_ends: int
    anchor: str
    steered_to: str
    switches: list[str]  # The switches that may hold one of its rules.
    copies: dict[str, CopyRecord]
    at: Optional[UeRecord]  # None once the session is closing.
    smf: Optional[SmfRecord]
    procedures: list[ProcedureRecord]
    relocations: int
    relocation: Optional[RelocationRecord]
    meters: Optional[dict[int, Meter]]
    network: Optional[tuple[str, str]] = None  # Before format 3, it is read from the rules.
