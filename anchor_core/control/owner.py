"""What the six owners have in common: the context that they are built with, and the hooks that `Controller` calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from anchor_core.control import ports
from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import Post
from anchor_core.control.options import ControlOptions
from anchor_core.control.ues import Ues
from anchor_core.network.wiring import Wiring
from anchor_core.topology import Topology

Json = dict[str, Any]
Stored = Mapping[str, Mapping[str, Any]]  # Records by kind, then by key.
MOST_LISTED = 100  # In a list of the status that could have an entry for each UE.


@dataclass(eq=False)
class Context:
    clock: Clock
    outbox: Outbox
    post: Post
    options: ControlOptions
    topology: Topology
    wiring: Wiring
    ues: Ues
    # Each owner fills in its ports as it is built, so an owner can keep only those of the owners before it.
    switches: ports.SwitchesPort = field(init=False)
    bypasses: ports.BypassesPort = field(init=False)
    upfs: ports.UpfsPort = field(init=False)
    smfs: ports.SmfsPort = field(init=False)
    responses: ports.ResponsesPort = field(init=False)
    sequence: ports.SequencePort = field(init=False)
    anchors: ports.AnchorsPort = field(init=False)
    applications: ports.ApplicationsPort = field(init=False)
    plan: ports.PlanPort = field(init=False)
    sessions: ports.SessionsPort = field(init=False)


class Owner:
    """The entrance to one owner's folder. Nothing outside that folder names any of its other parts."""

    handlers: Mapping[type, Callable[[Any], None]] = {}  # For the messages that it wants, by their type.

    def resume(self) -> None:
        """Every owner has been built, and has restored its state."""

    def rewire(self) -> None:
        """A reload has changed the context's topology and wiring. Whatever stays has kept its number."""

    def still_leaving(self) -> list[str]:
        """What it has yet to empty, of the sites and links that the wiring marks as leaving."""
        return []

    def decide(self) -> None:
        """The first half of a flush: act on the events since the last one, and on the time."""

    def send(self) -> None:
        """The second half of a flush: put what all the owners have decided into the outbox."""

    def next_due(self) -> float:
        """When it needs a flush, if no event comes first."""
        raise NotImplementedError

    def status(self) -> Json:
        """Its part of `/v1/status`."""
        return {}
