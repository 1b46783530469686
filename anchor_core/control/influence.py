"""The values that edge applications and the controller exchange. `ryu_apps` gives them the form of TS 29.522.

They are stored as they are, so msgspec evaluates their types, on Ryu's Python 3.9 too.
"""
# ruff: noqa: UP045

from __future__ import annotations

from enum import Enum
from typing import Optional

from msgspec import Struct

EXPECTED, DROPPED = "EXPECTED", "DROPPED"


class Subscription(Struct, frozen=True):
    id: str
    af: str  # The application function's name for itself.
    address: Optional[bytes]  # A UE's IPv4 address, or its IPv6 /64. None stands for every UE.
    early: bool
    late: bool
    acknowledges: bool  # A move waits for its answer to the early notification.
    destination: str  # The URL that notifications go to.
    url: str  # Its own, as the application reaches it.
    document: str  # The JSON that the application reads back.
    owner: str = ""  # The SHA-256 digest of the application's token that made it, if one did.
    expects: bool = False  # It also hears of the moves that are only expected.


class Move(Struct, frozen=True, array_like=True, gc=False):
    """One session's relocation. Anchors go by name."""

    id: str
    ue: str
    addresses: tuple[bytes, ...]
    origin: Optional[str]  # None for a new session, which no anchor has served yet.
    destination: str

    @property
    def session(self) -> str:
        return self.id.partition("-")[0]


class Notification(Struct, frozen=True, array_like=True, gc=False):
    number: int
    subscription: str
    move: Move
    early: bool
    asks: bool  # The move waits for an acknowledgement.
    news: str = ""  # EXPECTED or DROPPED, if the move has not begun.


class Delivery(Enum):
    """How an attempt to send a notification has ended."""

    ACCEPTED = 1
    REJECTED = 2  # Another attempt would end the same way.
    FAILED = 3
