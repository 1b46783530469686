"""The life of each anchor, and the PFCP association with its UPF.

    stopped -> starting -> joining -> ready -> stopping -> stopped
               the         association,        when it is not wanted and holds no copy, or has failed
               orchestrator  then a heartbeat

Each life of an edge anchor gets a newer recovery stamp from us, on which a UPF drops whatever it still holds. The core
is never started or stopped. When it falls silent it goes back to joining and keeps its copies: only N4 may be cut.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from anchor_core.control.fabric import Fabric
from anchor_core.control.options import ControlOptions
from anchor_core.control.outbox import Outbox
from anchor_core.network.inventory import Endpoint
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Channel
from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, pack, require

LOG = logging.getLogger(__name__)
STOPPED, STARTING, JOINING, READY, STOPPING = "stopped", "starting", "joining", "ready", "stopping"
_JOIN_SECONDS = 0.1
_QUIET_SECONDS = 0.5  # Requests to a UPF's last life must die out before we talk to its next.
_STOP_RETRY_SECONDS = 5.0
_GRACE_SECONDS = 2.0
_SUSPICIOUS_MISSES = 2
_PROBES_KEPT = 32


@dataclass(eq=False)
class Anchor:
    site: int
    name: str
    endpoint: Endpoint
    channel: Channel
    our_stamp: int
    state: str = STOPPED
    its_stamp: int | None = None
    sessions: dict[int, int | None] = field(default_factory=dict)  # Our SEID to its own, while the copy is sound.
    associated: bool = False
    misses: int = 0
    probes: dict[int, int] = field(default_factory=dict)  # Unanswered sequence numbers, and any session they ask about.
    verify: bool = False
    probe_at: float = 0.0
    deadline: float = math.inf
    avoid_until: float = -math.inf
    failed: bool = False
    restoration: bool = False  # It takes our TEIDs only with the restoration flag.
    last_refusal: str = ""


class News(NamedTuple):
    anchor: Anchor
    lost_copies: bool


class Anchors:
    def __init__(
        self, outbox: Outbox, wiring: Wiring, fabric: Fabric, options: ControlOptions, stations: Sequence[str]
    ) -> None:
        self._outbox, self._wiring, self._fabric, self._options = outbox, wiring, fabric, options
        self.at = {
            site: Anchor(site, "core" if site == CORE else stations[site], upf.pfcp, self._channel(), outbox.stamp())
            for site, upf in wiring.sites.items()
        }
        self.by_endpoint = {anchor.endpoint: anchor for anchor in self.at.values()}
        self.core = self.at[CORE]
        self.core.state = JOINING
        self.running = {CORE: self.core}
        self.wanted: frozenset[int] = frozenset()
        self.news: list[News] = []
        self.started = self.stopped = self.failures = 0
        self.node_id = values.node_id(options.pfcp_address)

    def want(self, sites: Iterable[int]) -> None:
        self.wanted = frozenset(sites)

    def avoided(self) -> list[int]:
        return [site for site, anchor in self.at.items() if anchor.avoid_until > self._outbox.now]

    def start_finished(self, site: int, error: str | None) -> None:
        anchor = self.at[site]
        if anchor.state == STARTING and error:
            self._fail(anchor, f"did not start: {error}")
        elif anchor.state == STARTING:
            self._enter(anchor, JOINING)

    def found(self, site: int) -> None:
        """The orchestrator has an anchor there. If we know of none, an earlier run without this state left it."""
        if self.at[site].state == STOPPED:
            LOG.warning("stopping the anchor at %s, which an earlier run has left", self.at[site].name)
            self.resume(self.at[site], STOPPING)

    def stop_finished(self, site: int, error: str | None) -> None:
        anchor = self.at[site]
        if error:
            LOG.error("the anchor at %s did not stop, and will be asked again: %s", anchor.name, error)
            anchor.deadline = self._outbox.now + _STOP_RETRY_SECONDS
        else:
            self.stopped += 1
            self._enter(anchor, STOPPED)

    def answered(self, anchor: Anchor, response: Message) -> None:
        """The response to one of `anchor.probes`."""
        ies = response.ies()
        seid = anchor.probes.pop(response.sequence)
        if response.type == Msg.MODIFICATION + 1:
            anchor.verify = False
            if values.read_cause(ies) == Cause.SESSION_NOT_FOUND and anchor.sessions.get(seid) is not None:
                self._restarted(anchor)
            return
        joined = response.type == Msg.ASSOCIATION_SETUP + 1
        if joined and values.read_cause(ies) != Cause.ACCEPTED:
            self.refused(anchor, f"the association, with cause {values.read_cause(ies)}")
            return
        stamp = values.number(require(ies, Ie.RECOVERY_TIME_STAMP, 4))
        if anchor.its_stamp not in (None, stamp):
            self._restarted(anchor)
            return
        anchor.its_stamp, anchor.misses = stamp, 0
        if joined:
            # Some UPFs drop their sessions on a new association, and say nothing.
            anchor.associated, anchor.verify = True, bool(anchor.sessions)
            anchor.probe_at = self._outbox.now
        elif anchor.state == JOINING and anchor.associated:
            # Only now: Open5GS acts on a newer stamp at the first heartbeat, and would drop our first copies too.
            anchor.failed, anchor.deadline = False, math.inf
            self._enter(anchor, READY)
            self.news.append(News(anchor, lost_copies=False))

    def refused(self, anchor: Anchor, what: str) -> None:
        if what != anchor.last_refusal:
            LOG.error("the UPF at %s refused %s", anchor.name, what)
        anchor.last_refusal = what

    def tick(self) -> None:
        now = self._outbox.now
        for site in self.wanted - self.running.keys():
            if self.at[site].avoid_until <= now:
                self.started += 1
                self._forget(self.at[site])
                self.resume(self.at[site], STARTING)
        for anchor in list(self.running.values()):
            if now >= anchor.deadline and anchor.state == STOPPING:
                self.resume(anchor, STOPPING)
            elif now >= anchor.deadline:
                self._fail(anchor, f"was not ready within {self._options.start_timeout_seconds:g} s")
            elif anchor.state in (JOINING, READY):
                if anchor.site != CORE and anchor.site not in self.wanted and not anchor.sessions:
                    self.resume(anchor, STOPPING)
                elif now >= anchor.probe_at:
                    self._probe(anchor)

    def next_due(self) -> float:
        due = math.inf
        for anchor in self.running.values():
            due = min(due, anchor.deadline, anchor.probe_at if anchor.state in (JOINING, READY) else math.inf)
            if anchor.state == READY:
                due = min(due, anchor.channel.next_due())
        return due

    def resume(self, anchor: Anchor, state: str) -> None:
        """Enter `state` and issue its command, which may be a repeat: orchestrators are idempotent."""
        timed = state in (STARTING, JOINING) and anchor.site != CORE
        anchor.deadline = self._outbox.now + self._options.start_timeout_seconds if timed else math.inf
        anchor.associated = state == READY
        self._enter(anchor, state)
        if state in (STARTING, STOPPING):
            (self._outbox.commands.starts if state == STARTING else self._outbox.commands.stops).append(anchor.site)

    def shown_state(self, anchor: Anchor) -> str:
        if anchor.failed and anchor.state != STARTING:
            return "failed"
        if anchor.state == READY and anchor.site != CORE and anchor.site not in self.wanted:
            return "draining"
        return STARTING if anchor.state == JOINING else anchor.state

    def _probe(self, anchor: Anchor) -> None:
        """Misses are counted, not timed, so a pause of our own kills no anchor."""
        if anchor.state == READY and anchor.misses >= self._options.heartbeat_misses:
            self._fail(anchor, f"missed {anchor.misses} heartbeats")
            return
        joining = anchor.state == JOINING and not anchor.failed and anchor.misses < 50
        anchor.probe_at = self._outbox.now + (_JOIN_SECONDS if joining else self._options.heartbeat_seconds)
        stamp = (Ie.RECOVERY_TIME_STAMP, values.octets(anchor.our_stamp, 4))
        if anchor.associated:
            self._ask(anchor, Msg.HEARTBEAT, [stamp])
        # Open5GS ignores a peer that it has no association with, be it after its restart or after our silence.
        if not anchor.associated or anchor.misses >= _SUSPICIOUS_MISSES or anchor.channel.struggling:
            keep = [values.retain_sessions(self._options.pfcp_address)] if anchor.sessions else []
            self._ask(anchor, Msg.ASSOCIATION_SETUP, [self.node_id, stamp, *keep])
        elif anchor.verify:
            seid = next((seid for seid, its in anchor.sessions.items() if its is not None), 0)
            anchor.verify = bool(seid)
            if seid:
                self._ask(anchor, Msg.MODIFICATION, [], seid)
        anchor.misses += 1

    def _ask(self, anchor: Anchor, kind: int, ies: Ies, seid: int = 0) -> None:
        sequence = self._outbox.sequence()
        anchor.probes[sequence] = seid
        if len(anchor.probes) > _PROBES_KEPT:
            del anchor.probes[next(iter(anchor.probes))]
        self._outbox.send(Message(kind, sequence, anchor.sessions.get(seid), pack(ies)).encode(), anchor.endpoint)

    def _fail(self, anchor: Anchor, why: str) -> None:
        LOG.error("the anchor at %s %s", anchor.name, why)
        self.failures += 1
        anchor.failed = True
        if anchor.site == CORE:
            self.resume(anchor, JOINING)
        else:
            anchor.avoid_until = self._outbox.now + self._options.avoid_seconds
            # If only N4 is cut it still forwards, so it is left running until its UEs have been steered away.
            self._enter(anchor, STOPPING)
            anchor.deadline = self._outbox.now + (_GRACE_SECONDS if anchor.sessions else 0)
        self.news.append(News(anchor, lost_copies=anchor.site != CORE))

    def _restarted(self, anchor: Anchor) -> None:
        LOG.error("the UPF at %s has restarted and lost its sessions", anchor.name)
        self.failures += not anchor.failed
        self._forget(anchor)
        self.resume(anchor, JOINING)
        anchor.probe_at += _QUIET_SECONDS
        self.news.append(News(anchor, lost_copies=True))

    def _forget(self, anchor: Anchor) -> None:
        now = self._outbox.stamp()
        anchor.our_stamp = now if values.is_later(now, anchor.our_stamp) else (anchor.our_stamp + 1) % 2**32
        anchor.its_stamp, anchor.channel, anchor.probes = None, self._channel(), {}
        anchor.failed, anchor.verify, anchor.last_refusal = False, False, ""

    def _enter(self, anchor: Anchor, state: str) -> None:
        anchor.state, anchor.misses, anchor.probe_at = state, 0, self._outbox.now
        if state == STOPPED:
            self.running.pop(anchor.site, None)
            self._fabric.put((switch, match, None) for switch, match, _ in self._wiring.arp_rules(anchor.site))
        elif anchor.site not in self.running:
            self.running[anchor.site] = anchor
            self._fabric.put(self._wiring.arp_rules(anchor.site))
        self._outbox.store("anchor", anchor.name, self._record(anchor))
        self._outbox.event("anchor", site=anchor.name, state=STOPPED if state == STOPPED else self.shown_state(anchor))

    def _record(self, anchor: Anchor) -> dict[str, Any]:
        return {"state": anchor.state, "our_stamp": anchor.our_stamp, "its_stamp": anchor.its_stamp}

    def _channel(self) -> Channel:
        return Channel(self._options.pfcp_rate)
