"""The life of each anchor.

Invariants:
1. Only a READY anchor is given copies.
2. Each life of an edge anchor gets a newer recovery stamp from us, on which a UPF drops whatever it still holds.
3. The core is never started or stopped. If it falls silent it keeps its copies, because only N4 may be cut.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.life import Life
from anchor_core.control.messages import AnchorChanged, Post, ProbeAnswered
from anchor_core.control.options import ControlOptions
from anchor_core.control.ports import FabricPort, UpfLinksPort
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Msg
from anchor_core.pfcp.wire import Refusal

LOG = logging.getLogger(__name__)


class AnchorState(str, Enum):
    STOPPED = "stopped"
    STARTING = "starting"
    JOINING = "joining"
    READY = "ready"
    STOPPING = "stopping"


STOPPED, STARTING, JOINING, READY, STOPPING = AnchorState
ANCHOR_LIFE = Life(
    "anchor",
    {
        (STOPPED, STARTING): "its site is wanted",
        (STOPPED, STOPPING): "an earlier run has left it",
        (STARTING, JOINING): "the orchestrator has started it",
        (STARTING, STOPPING): "it does not start",
        (JOINING, READY): "its association is proven",
        (JOINING, JOINING): "it restarts",
        (JOINING, STOPPING): "not wanted, or not ready in time",
        (READY, JOINING): "it restarts, or the core falls silent",
        (READY, STOPPING): "not wanted and empty, or silent",
        (STOPPING, STOPPING): "the orchestrator is asked again",
        (STOPPING, JOINING): "it restarts",
        (STOPPING, STOPPED): "the orchestrator has stopped it",
    },
)
_JOIN_SECONDS = 0.1
_QUIET_SECONDS = 0.5  # Requests to a UPF's last life must die out before we talk to its next.
_STOP_RETRY_SECONDS = 5.0
_GRACE_SECONDS = 2.0
_SUSPICIOUS_MISSES = 2


@dataclass(eq=False)
class Anchor:
    site: int
    name: str
    our_stamp: int
    state: AnchorState = STOPPED
    its_stamp: int | None = None
    copies: dict[int, int | None] = field(default_factory=dict)  # Our SEID to the UPF's, while the copy is sound.
    associated: bool = False
    misses: int = 0
    verify: bool = False
    probe_at: float = 0.0
    deadline: float = math.inf
    avoid_until: float = -math.inf
    failed: bool = False
    restoration: bool = False  # It takes our TEIDs only with the restoration flag.
    last_refusal: str = ""


class Anchors:
    def __init__(
        self,
        clock: Clock,
        outbox: Outbox,
        post: Post,
        options: ControlOptions,
        wiring: Wiring,
        links: UpfLinksPort,
        fabric: FabricPort,
    ) -> None:
        self._clock, self._outbox, self._post, self._options = clock, outbox, post, options
        self._wiring, self._links, self._fabric = wiring, links, fabric
        self.at = {site: Anchor(site, wiring.anchor_name(site), clock.stamp()) for site in wiring.sites}
        self._running = {CORE: self.at[CORE]}
        self.ready: set[int] = set()
        self.wanted: frozenset[int] = frozenset()
        self.started = self.stopped = self.failures = 0

    def restore(self, stored: Mapping[str, Mapping[str, Any]]) -> None:
        self._resume(self.at[CORE], JOINING)
        for name, record in stored.items():
            if name in self._wiring.site_named:
                anchor = self.at[self._wiring.site_named[name]]
                anchor.our_stamp, anchor.its_stamp = record["our_stamp"], record["its_stamp"]
                if record["state"] != STOPPED:
                    self._resume(anchor, AnchorState(record["state"]))
            elif record["state"] != STOPPED:
                LOG.warning("the site %s has left the inventory: stop its anchor by hand", name)
                self._outbox.store("anchor", name, None)

    # What the other owners ask.

    def want(self, sites: Iterable[int]) -> None:
        self.wanted = frozenset(sites)

    def running(self) -> Iterable[int]:
        return self._running.keys()

    def avoided(self) -> list[int]:
        return [site for site, anchor in self.at.items() if anchor.avoid_until > self._clock.now]

    def is_starting(self, site: int) -> bool:
        return self.at[site].state in (STARTING, JOINING) and not self.at[site].failed

    def has_failed(self, site: int) -> bool:
        return self.at[site].failed

    def may_hold_copies(self, site: int) -> bool:
        return site in self.ready or (site == CORE and self.at[site].its_stamp is not None)

    def seids_at(self, site: int) -> Sequence[int]:
        return list(self.at[site].copies)

    def our_stamp(self, site: int) -> int:
        return self.at[site].our_stamp

    def needs_restoration_flag(self, site: int) -> bool:
        return self.at[site].restoration

    def learn_restoration_flag(self, site: int) -> None:
        self.at[site].restoration = True

    def note_copy(self, site: int, seid: int, upf_seid: int | None) -> None:
        """An anchor that holds a copy is not stopped. `upf_seid` is given while the copy is sound."""
        self.at[site].copies[seid] = upf_seid

    def note_copy_gone(self, site: int, seid: int) -> None:
        del self.at[site].copies[seid]

    def note_refusal(self, site: int, what: str) -> None:
        anchor = self.at[site]
        if what != anchor.last_refusal:
            LOG.error("the UPF at %s refused %s", anchor.name, what)
        anchor.last_refusal = what

    def note_association_lost(self, site: int) -> None:
        self.at[site].associated = False

    def note_response(self, site: int) -> None:
        self.at[site].misses = 0

    def shown_state(self, site: int) -> str:
        anchor = self.at[site]
        if anchor.failed and anchor.state != STARTING:
            return "failed"
        if anchor.state == READY and site != CORE and site not in self.wanted:
            return "draining"
        return (STARTING if anchor.state == JOINING else anchor.state).value

    # Events.

    def start_finished(self, site: int, error: str | None) -> None:
        anchor = self.at[site]
        if anchor.state == STARTING and error:
            self._fail(anchor, f"did not start: {error}")
        elif anchor.state == STARTING:
            self._enter(anchor, ANCHOR_LIFE.step(anchor.state, JOINING))

    def found(self, site: int) -> None:
        """The orchestrator has an anchor there. If we know of none, an earlier run without this state left it."""
        if self.at[site].state == STOPPED:
            LOG.warning("stopping the anchor at %s, which an earlier run has left", self.at[site].name)
            self._go(self.at[site], STOPPING)

    def stop_finished(self, site: int, error: str | None) -> None:
        anchor = self.at[site]
        if error:
            LOG.error("the anchor at %s did not stop, and will be asked again: %s", anchor.name, error)
            anchor.deadline = self._clock.now + _STOP_RETRY_SECONDS
        else:
            self.stopped += 1
            self._enter(anchor, STOPPED)

    def asked_to_associate(self, site: int) -> None:
        self.at[site].probe_at = min(self.at[site].probe_at, self._clock.now)  # It may have restarted.

    def probe_answered(self, message: ProbeAnswered) -> None:
        try:
            self._probe_answered(self.at[message.site], message)
        except Refusal as malformed:
            LOG.warning("the UPF at %s sent a malformed response: %s", self.at[message.site].name, malformed)

    def _probe_answered(self, anchor: Anchor, message: ProbeAnswered) -> None:
        response, seid = message.response, message.seid
        ies = response.ies()
        if response.type == Msg.MODIFICATION + 1:
            anchor.verify = False
            if values.read_cause(ies) == Cause.SESSION_NOT_FOUND and anchor.copies.get(seid) is not None:
                self._restarted(anchor)
            return
        joined = response.type == Msg.ASSOCIATION_SETUP + 1
        if joined and values.read_cause(ies) != Cause.ACCEPTED:
            self.note_refusal(anchor.site, f"the association, with cause {values.read_cause(ies)}")
            return
        stamp = values.read_recovery_stamp(ies)
        if anchor.its_stamp not in (None, stamp):
            self._restarted(anchor)
            return
        anchor.its_stamp, anchor.misses = stamp, 0
        if joined:
            # Some UPFs drop their sessions on a new association, and say nothing.
            anchor.associated, anchor.verify = True, bool(anchor.copies)
            anchor.probe_at = self._clock.now
        elif anchor.state == JOINING and anchor.associated:
            # Only now: Open5GS acts on a newer stamp at the first heartbeat, and would drop our first copies too.
            anchor.failed, anchor.deadline = False, math.inf
            self._enter(anchor, ANCHOR_LIFE.step(anchor.state, READY))
            self._post(AnchorChanged(anchor.site, lost_copies=False))

    def tick(self) -> None:
        now = self._clock.now
        for site in self.wanted - self._running.keys():
            if self.at[site].avoid_until <= now:
                self.started += 1
                self._forget(self.at[site])
                self._go(self.at[site], STARTING)
        for anchor in list(self._running.values()):
            if now >= anchor.deadline and anchor.state == STOPPING:
                self._go(anchor, STOPPING)
            elif now >= anchor.deadline:
                self._fail(anchor, f"was not ready within {self._options.start_timeout_seconds:g} s")
            elif anchor.state in (JOINING, READY):
                if anchor.site != CORE and anchor.site not in self.wanted and not anchor.copies:
                    self._go(anchor, STOPPING)
                elif now >= anchor.probe_at:
                    self._probe(anchor)

    def next_due(self) -> float:
        due = math.inf
        for anchor in self._running.values():
            due = min(due, anchor.deadline, anchor.probe_at if anchor.state in (JOINING, READY) else math.inf)
        return due

    def _go(self, anchor: Anchor, state: AnchorState) -> None:
        self._resume(anchor, ANCHOR_LIFE.step(anchor.state, state))

    def _resume(self, anchor: Anchor, state: AnchorState) -> None:
        """Enter `state` and issue its command, which may be a repeat: orchestrators are idempotent."""
        timed = state in (STARTING, JOINING) and anchor.site != CORE
        anchor.deadline = self._clock.now + self._options.start_timeout_seconds if timed else math.inf
        anchor.associated = state == READY
        self._enter(anchor, state)
        if state in (STARTING, STOPPING):
            (self._outbox.start_anchor if state == STARTING else self._outbox.stop_anchor)(anchor.site)

    def _probe(self, anchor: Anchor) -> None:
        """Misses are counted, not timed, so a pause of our own kills no anchor."""
        if anchor.state == READY and anchor.misses >= self._options.heartbeat_misses:
            self._fail(anchor, f"missed {anchor.misses} heartbeats")
            return
        joining = anchor.state == JOINING and not anchor.failed and anchor.misses < 50
        anchor.probe_at = self._clock.now + (_JOIN_SECONDS if joining else self._options.heartbeat_seconds)
        stamp, site, address = values.recovery_stamp(anchor.our_stamp), anchor.site, self._options.pfcp_address
        if anchor.associated:
            self._links.probe(site, Msg.HEARTBEAT, [stamp])
        # Open5GS ignores a peer that it has no association with, be it after its restart or after our silence.
        if not anchor.associated or anchor.misses >= _SUSPICIOUS_MISSES or self._links.is_struggling(site):
            keep = [values.retain_sessions(address)] if anchor.copies else []
            self._links.probe(site, Msg.ASSOCIATION_SETUP, [values.node_id(address), stamp, *keep])
        elif anchor.verify:
            seid = next((seid for seid, its in anchor.copies.items() if its is not None), 0)
            anchor.verify = bool(seid)
            if seid:
                self._links.probe(site, Msg.MODIFICATION, [], seid, anchor.copies[seid])
        anchor.misses += 1

    def _fail(self, anchor: Anchor, why: str) -> None:
        LOG.error("the anchor at %s %s", anchor.name, why)
        self.failures += 1
        anchor.failed = True
        if anchor.site == CORE:
            self._go(anchor, JOINING)
        else:
            anchor.avoid_until = self._clock.now + self._options.avoid_seconds
            # If only N4 is cut it still forwards, so it is left running until its UEs have been steered away.
            self._enter(anchor, ANCHOR_LIFE.step(anchor.state, STOPPING))
            anchor.deadline = self._clock.now + (_GRACE_SECONDS if anchor.copies else 0)
        self._post(AnchorChanged(anchor.site, lost_copies=anchor.site != CORE))

    def _restarted(self, anchor: Anchor) -> None:
        LOG.error("the UPF at %s has restarted and lost its sessions", anchor.name)
        self.failures += not anchor.failed
        self._forget(anchor)
        self._resume(anchor, JOINING)
        anchor.probe_at += _QUIET_SECONDS
        self._post(AnchorChanged(anchor.site, lost_copies=True))

    def _forget(self, anchor: Anchor) -> None:
        now = self._clock.stamp()
        anchor.our_stamp = now if values.is_later(now, anchor.our_stamp) else (anchor.our_stamp + 1) % 2**32
        anchor.its_stamp = None
        self._links.reset(anchor.site)
        anchor.failed, anchor.verify, anchor.last_refusal = False, False, ""

    def _enter(self, anchor: Anchor, state: AnchorState) -> None:
        site = anchor.site
        anchor.state, anchor.misses, anchor.probe_at = state, 0, self._clock.now
        (self.ready.add if state == READY else self.ready.discard)(site)
        if state == STOPPED:
            self._running.pop(site, None)
            self._fabric.put((switch, match, None) for switch, match, _ in self._wiring.arp_rules(site))
        elif site not in self._running:
            self._running[site] = anchor
            self._fabric.put(self._wiring.arp_rules(site))
        record = {"state": state.value, "our_stamp": anchor.our_stamp, "its_stamp": anchor.its_stamp}
        self._outbox.store("anchor", anchor.name, record)
        self._outbox.event(
            "anchor", site=anchor.name, state=state.value if state == STOPPED else self.shown_state(site)
        )
