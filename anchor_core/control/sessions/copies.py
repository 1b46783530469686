"""A session's copies on the UPFs, and the requests that make, change and delete them."""

from __future__ import annotations

import logging

from anchor_core.control.clock import Clock
from anchor_core.control.options import ControlOptions
from anchor_core.control.ports import AnchorsPort, SequencePort, UpfLinksPort
from anchor_core.control.sessions.charging import Charging
from anchor_core.control.sessions.session import (
    BROKEN,
    COPY_LIFE,
    CREATING,
    DELETED,
    DELETING,
    HELD,
    Copy,
    PendingRequest,
    Session,
)
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Request
from anchor_core.pfcp.numbers import RESTORATION, Ie, Msg
from anchor_core.pfcp.rules import for_standby, role_change
from anchor_core.pfcp.wire import find, pack, parse

LOG = logging.getLogger(__name__)
RESTORING = pack([(Ie.SEREQ_FLAGS, bytes([RESTORATION]))])
_RETRY_SECONDS = 2.0
_LATE_REPORT_SECONDS = 6.0  # A UPF repeats a lost report twice in this time.
_MOST_REQUESTS = 16  # A copy that is further behind than this is made afresh.


def can_be_copied(session: Session) -> bool:
    """An establishment needs a PDR, and OAI's SMF leaves an idle UE none."""
    return session.summary.gnb is not None or find(parse(session.rules), Ie.CREATE_PDR) is not None


class Copies:
    def __init__(
        self,
        clock: Clock,
        options: ControlOptions,
        queue: WorkQueue,
        charging: Charging,
        anchors: AnchorsPort,
        links: UpfLinksPort,
        sequence: SequencePort,
    ) -> None:
        self._clock, self._queue, self._charging = clock, queue, charging
        self._anchors, self._links, self._sequence = anchors, links, sequence
        self._node_id, self._drain_seconds = values.node_id(options.pfcp_address), options.drain_seconds

    def awaits_the_core(self, session: Session) -> bool:
        """Whether the session was steered to a live core that has yet to confirm it, even if it has left since."""
        core = session.copies.get(CORE)
        return core is not None and core.state is CREATING and core.carrying and CORE in self._anchors.ready

    # Requests.

    def create(self, session: Session, site: int, serving: bool) -> None:
        head = pack([self._node_id, values.f_seid(session.seid, self._node_id[1][1:])])
        rules = session.rules if serving or not _has_role(session) else pack(for_standby(parse(session.rules)))
        session.copies[site] = Copy(session.version, serving=serving, carrying=site == session.steered_to)
        self._anchors.note_copy(site, session.seid, None)
        flag = RESTORING if self._anchors.needs_restoration_flag(site) else b""
        self._request(session, site, Msg.ESTABLISHMENT, head + rules + flag)

    def modify(self, session: Session, site: int, changes: bytes) -> None:
        """Bring the copy at `site` up to the session's version."""
        copy = session.copies[site]
        copy.version = session.version
        if len(copy.requests) >= _MOST_REQUESTS:
            self.mark_broken(session, site)
        else:
            body = changes if copy.serving or not _has_role(session) else pack(for_standby(parse(changes)))
            self._request(session, site, Msg.MODIFICATION, body, session.version)

    def set_core_role(self, session: Session, serving: bool) -> None:
        session.copies[CORE].serving = serving
        changes = role_change(parse(session.rules), serving) if _has_role(session) else []
        if changes:
            self._request(session, CORE, Msg.MODIFICATION, pack(changes))

    def update_limits(self, session: Session) -> None:
        if limits := self._charging.new_limits(session):
            session.copies[session.steered_to].limits = limits
            self._request(session, session.steered_to, Msg.MODIFICATION, limits)

    def forget_limits(self, session: Session) -> None:
        """The SMF has set new limits, which replace the lowered ones."""
        for copy in session.copies.values():
            copy.limits = b""

    def delete(self, session: Session, site: int) -> None:
        """The deletion follows the request on its way: only its response says whether the copy exists, and its SEID."""
        copy = session.copies[site]
        copy.state, copy.requests, copy.release_at = COPY_LIFE.step(copy.state, DELETING), copy.requests[:1], None
        self._anchors.note_copy(site, session.seid, None)
        self._request(session, site, Msg.DELETION, b"")

    def hasten(self, session: Session, site: int) -> None:
        self._links.hasten(site, session.copies[site].requests[0].sequence)

    def submit(self, session: Session, site: int) -> None:
        """Send the copy's first pending request."""
        copy = session.copies[site]
        pending = copy.requests[0]
        urgent = pending.kind == Msg.MODIFICATION or bool(session.procedures) or copy.carrying
        request = Request(pending.kind, pending.sequence, copy.seid or 0, pending.body, session.seid)
        self._links.submit(site, request, urgent)

    def _request(self, session: Session, site: int, kind: int, body: bytes, version: int = -1) -> None:
        copy = session.copies[site]
        copy.requests += (PendingRequest(kind, self._sequence.next(), body, version),)
        if len(copy.requests) == 1:
            self.submit(session, site)

    # Outcomes.

    def take_request(self, copy: Copy) -> PendingRequest:
        """The copy's first pending request has been answered, or given up."""
        pending, copy.requests = copy.requests[0], copy.requests[1:]
        if pending.kind == Msg.DELETION:
            copy.state = COPY_LIFE.step(copy.state, DELETED)
        return pending

    def established(self, session: Session, site: int, upf_seid: int) -> None:
        copy = session.copies[site]
        copy.seid = upf_seid
        if copy.state is CREATING:
            copy.state = COPY_LIFE.step(copy.state, HELD)
            self._anchors.note_copy(site, session.seid, upf_seid)

    def mark_broken(self, session: Session, site: int) -> None:
        """The copy no longer has the session's rules. It will be deleted, and made afresh if it is needed."""
        copy = session.copies[site]
        if copy.sound:
            copy.state, copy.requests = COPY_LIFE.step(copy.state, BROKEN), copy.requests[:1]
            self._anchors.note_copy(site, session.seid, None)

    def back_off(self, session: Session) -> None:
        session.retry_at = self._clock.now + _RETRY_SECONDS
        self._queue.add_at(session.retry_at, session.seid)

    def forget(self, session: Session, site: int) -> None:
        del session.copies[site]
        self._anchors.note_copy_gone(site, session.seid)
        self._charging.copy_gone(session, site)

    def forget_deleted(self, session: Session) -> None:
        """A deleted copy is remembered, and keeps its anchor running, while a lost usage report may yet be repeated."""
        for site, copy in session.copies.copy().items():
            if copy.state is not DELETED:
                continue
            if self._charging.misses_reports(session, site):
                if copy.release_at is None:
                    copy.release_at = self._clock.now + _LATE_REPORT_SECONDS
                    self._queue.add_at(copy.release_at, session.seid)
                if self._clock.now < copy.release_at:
                    continue
                LOG.warning("a usage report of %s's never came from a UPF that it has left", session.ue)
            self.forget(session, site)

    def restore(self, session: Session, site: int, copy: Copy) -> None:
        session.copies[site] = copy
        self._anchors.note_copy(site, session.seid, copy.seid if copy.sound else None)
        if copy.requests:
            self.submit(session, site)

    # Traffic.

    def set_paged(self, copy: Copy, paged: bool) -> None:
        copy.paged = paged

    def start_carrying(self, copy: Copy) -> None:
        copy.carrying, copy.release_at = True, None

    def start_draining(self, session: Session, copy: Copy) -> None:
        copy.release_at = self._clock.now + self._drain_seconds
        self._queue.add_at(copy.release_at, session.seid, urgent=False)

    def stop_carrying(self, copy: Copy) -> None:
        copy.carrying, copy.release_at = False, None


def _has_role(session: Session) -> bool:
    """Whether a standby copy differs at all. A session given over REST never pages, times out or counts."""
    return session.smf is not None
