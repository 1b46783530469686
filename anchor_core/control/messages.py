"""What one owner tells the others. It posts a message, and `controller.py` delivers it before the event is over."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from msgspec import Struct

from anchor_core.network.flow_table import Confirmation
from anchor_core.network.inventory import Endpoint
from anchor_core.network.pipeline import Match
from anchor_core.pfcp.channel import Request
from anchor_core.pfcp.wire import Ies, Message


class Requester(NamedTuple):
    """Where the response to a PFCP request goes."""

    peer: Endpoint
    sequence: int
    key: str  # Names the request among our kept responses.


class SessionRequested(Struct, frozen=True, gc=False):
    """An associated SMF asks to establish, modify or delete a session. A repeat never gets this far."""

    smf: str
    requester: Requester
    request: Message
    at_its_address: tuple[str, ...] = ()  # Any of these SMFs may have sent a request that bears no Node ID.

    @property
    def seid(self) -> int | None:
        return self.request.seid


class SmfGone(Struct, frozen=True):
    """An SMF has restarted or released its association, so its sessions are over."""

    smf: str


class SmfMayHaveForgotten(Struct, frozen=True):
    """An SMF was silent, or has associated again, and may have dropped sessions without telling us."""

    smf: str


class OutageEnded(Struct, frozen=True):
    """We were away for longer than an SMF waits for a response."""


class ReportAnswered(Struct, frozen=True, gc=False):
    """`ies` is the SMF's response, or None if it never gave one."""

    request: Request
    ies: Ies | None

    @property
    def seid(self) -> int | None:
        return self.request.our_seid


class CopyAnswered(Struct, frozen=True, gc=False):
    """`ies` is the UPF's response to a request about a session's copy, or None if it never gave one."""

    site: int
    request: Request
    ies: Ies | None

    @property
    def seid(self) -> int | None:
        return self.request.our_seid


class CopyReported(Struct, frozen=True, gc=False):
    """A UPF has sent a Session Report Request."""

    site: int
    requester: Requester
    report: Message

    @property
    def seid(self) -> int | None:
        return self.report.seid


class ProbeAnswered(Struct, frozen=True):
    """A UPF has answered a heartbeat, an association request, or a question about the session `seid`."""

    site: int
    response: Message
    seid: int
    upf_seid: int | None


class UpfAsked(Struct, frozen=True):
    """A UPF has sent a heartbeat, or a request about the association."""

    site: int
    kind: int


class AnchorChanged(Struct, frozen=True):
    """An anchor has become ready, or has failed. One that has only lost its data path keeps its copies."""

    site: int
    lost_copies: bool
    lost_path: bool = False


class CopyMissing(Struct, frozen=True):
    """A UPF lacks one copy that it should hold."""

    site: int
    seid: int


class ApplicationsAnswered(Struct, frozen=True):
    """A UE's move has been refused, or waits for no application any more."""

    ue: str


class StateChecked(Struct, frozen=True):
    """The switches have shown whether the state is the latest. If it is not, any TEID up to this one may be in use."""

    unknown_teids: int | None


class CopyDisturbed(Struct, frozen=True):
    """A UPF has changed a copy for a request that was not meant for it, such as a deposed leader's late one."""

    site: int
    seid: int


class SiteFreed(Struct, frozen=True):
    """An operator says that the site is fit for use, whatever it has done before."""

    site: int


class SlotPlanned(Struct, frozen=True):
    """A slot's planning is over, whether or not relocations are paused."""


class PlanApplied(Struct, frozen=True):
    """A slot's plan has given the UEs their targets."""


class PortsChanged(Struct, frozen=True):
    """`ports` says which of a switch's ports are up. If it is `complete`, a port that it lacks is down."""

    switch: int
    ports: Mapping[int, bool]
    complete: bool


class PartsChanged(Struct, frozen=True):
    """Links that have failed or come back have split or joined parts of the network."""


class SwitchLost(Struct, frozen=True):
    switch: int


class FrameReturned(Struct, frozen=True):
    """A switch has sent back one of our probes, or the answer to one."""

    frame: bytes


class RulesConfirmed(Struct, frozen=True, gc=False):
    switch: int
    outcome: Confirmation


class RulesCounted(Struct, frozen=True):
    """How many octets each of a switch's rules has matched since it was last asked."""

    switch: int
    octets: Mapping[Match, int]


class RestSession(Struct, frozen=True, gc=False):
    """A session as a REST client describes it."""

    ue: str
    address: bytes
    teid: int
    gnb_teid: int
    cell: int


Post = Callable[[object], None]
