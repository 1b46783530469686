"""What a judge can see of the model network: the wires and the UPFs, and nothing inside the controller."""

from __future__ import annotations

from anchor_core.network.inventory import Endpoint
from anchor_lab.upf.rules import Session


class Violation(AssertionError):
    """The controller was at fault."""


class Tap:
    """Add one to `World.taps`, and override what it should hear of."""

    def controller_heard(self, datagram: bytes, source: Endpoint) -> None:
        """It has read the datagram, and lived to store what followed."""

    def controller_sent(self, datagram: bytes, peer: Endpoint) -> None: ...

    def upf_heard(self, site: int, datagram: bytes) -> None: ...

    def upf_sent(self, site: int, datagram: bytes) -> None: ...

    def upf_counted(self, site: int, session: Session, octets: int) -> None: ...

    def upf_removed(self, site: int, session: Session) -> None:
        """By a deletion, whose report has emptied its meters by now, or in any other way."""

    def upf_gave_up(self, site: int) -> None:
        """It has dropped its sessions, because its heartbeats went unanswered."""


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise Violation(f"{what}: {found!r}, where {wanted!r} was expected")
