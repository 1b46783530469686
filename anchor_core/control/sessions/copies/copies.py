"""A session's copies on the UPFs, and the requests that make, change, read and delete them."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.reading_timers import TIMER_SECONDS, ReadingTimers
from anchor_core.control.sessions.copies.refused_copies import RefusedCopies
from anchor_core.control.sessions.session import (
    BROKEN,
    COPY_LIFE,
    CREATING,
    DELETED,
    DELETING,
    HELD,
    OPENING,
    OWN_CHANGE,
    READING,
    TIMER_RESET,
    Copy,
    PendingRequest,
    Session,
)
from anchor_core.control.sessions.usage.charging import Charging
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import channel, values
from anchor_core.pfcp.dialect import translate
from anchor_core.pfcp.numbers import RESTORATION, Ie, Msg
from anchor_core.pfcp.profiles import Reading
from anchor_core.pfcp.rules import for_reserve, restated_fars, role_change
from anchor_core.pfcp.urr import queries, reporting_in_a_second
from anchor_core.pfcp.wire import find, find_all, pack, parse

LOG = logging.getLogger(__name__)
_RESTORING = pack([(Ie.SEREQ_FLAGS, bytes([RESTORATION]))])
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 2.0, 120.0
_LATE_REPORT_SECONDS = 6.0  # A UPF repeats a lost report twice in this time.
_PREPARE_AGAIN_SECONDS = 30.0
_PAGING_SECONDS = 30.0  # An AMF has given up by then.
_MOST_REQUESTS = 16  # A copy that is further behind than this is made afresh.
_SHORT_QUEUE_SECONDS = 0.25
_UNKNOWN_LIMITS = b"?"  # Equals no limits that we could want, so they are sent again.


def can_be_copied(session: Session) -> bool:
    """An establishment needs a PDR, and OAI's SMF leaves an idle UE none. Doubted rules are not passed on."""
    if session.is_doubted:
        return False
    return session.summary.gnb is not None or find(parse(session.rules), Ie.CREATE_PDR) is not None


def is_prepared(site: int, copy: Copy) -> bool:
    """It was made for an expected move, which has not begun."""
    return site != CORE and not copy.serving


class Copies:
    def __init__(
        self, context: Context, queue: WorkQueue, charging: Charging, timers: ReadingTimers, refused: RefusedCopies
    ) -> None:
        self._clock, self._anchors, self._upfs = context.clock, context.anchors, context.upfs
        self._sequence = context.sequence
        self._queue, self._charging, self._timers, self._refused = queue, charging, timers, refused
        options = context.options
        self._short_queue = options.pfcp_rate * _SHORT_QUEUE_SECONDS
        self._node_id, self._drain_seconds = values.node_id(options.pfcp_address), options.drain_seconds

    def awaits_the_core(self, session: Session) -> bool:
        """Whether the session was steered to a live core that has yet to confirm it, even if it has left since."""
        core = session.copies.get(CORE)
        return core is not None and core.state is CREATING and core.carrying and CORE in self._anchors.ready

    def due_times(self, session: Session) -> Iterator[float]:
        """The times at which a new copy may be tried, or a wait for one of the copies ends."""
        yield from (session.retry_at, session.barred_until)
        for site, copy in session.copies.items():
            yield copy.release_at or 0.0
            if copy.paged and site != CORE:
                yield copy.paged_at + _PAGING_SECONDS
            if copy.timer_armed:
                yield copy.timer_fires_by + _LATE_REPORT_SECONDS * bool(copy.unread)

    # Rules.

    def offer(self, session: Session, site: int, serving: bool) -> None:
        """Make a copy at `site`, unless the UPF would only refuse it again. A new session needs the core's verdict."""
        until = self._refused.barred_until(session, site)
        if self._clock.now < until and not (session.state is OPENING and site == session.steered_to):
            session.barred_until = until
            return
        self._refused.offered(session, site)
        head = pack([self._node_id, values.f_seid(session.seid, self._node_id[1][1:])])
        carrying = site == session.steered_to
        session.copies[site] = Copy(session.version, serving=serving, carrying=carrying, unused=not carrying)
        self._anchors.note_copy(site, session.seid, None)
        rules = self._for_copy(session, site, self._charging.for_new_copy(session))
        flag = _RESTORING if self._anchors.needs_restoration_flag(site) else b""
        self._request(session, site, Msg.ESTABLISHMENT, head + rules + flag)

    def modify(self, session: Session, site: int, changes: bytes) -> None:
        """Bring the copy at `site` up to the session's version."""
        copy = session.copies[site]
        if is_prepared(site, copy) and self.withdraw(session, site):  # It is made afresh, in its own time.
            return
        copy.version = session.version
        if len(copy.requests) >= _MOST_REQUESTS:
            self.mark_broken(session, site)
        else:
            self._request(session, site, Msg.MODIFICATION, self._for_copy(session, site, changes), session.version)

    def note_disturbed(self, copy: Copy) -> None:
        copy.disturbed = True

    def restate(self, session: Session, site: int) -> None:
        """Undo what has disturbed the copy. If that has deleted it, the response says so."""
        session.copies[site].disturbed = False
        changes = pack(restated_fars(parse(session.rules)))
        self._request(session, site, Msg.MODIFICATION, self._for_copy(session, site, changes))

    def set_role(self, session: Session, site: int, serving: bool) -> None:
        copy = session.copies[site]
        copy.serving = serving
        if copy.requests and site != CORE:  # It was only prepared, and so came last.
            self._upfs.hasten(site, copy.requests[0].sequence, channel.BULK)
        if session.summary.reserve_differs and (changes := role_change(parse(session.rules), serving)):
            self._request(session, site, Msg.MODIFICATION, pack(changes))
        # The core's copy is not deleted when the session leaves, so what it has counted must be read.
        if not (serving or copy.unused) and session.usage and session.usage.has_limits:
            copy.wants_reading = True

    def delete(self, session: Session, site: int) -> None:
        """The deletion follows the request on its way: only its response says whether the copy exists, and its SEID."""
        copy = session.copies[site]
        copy.state, copy.requests, copy.release_at = COPY_LIFE.step(copy.state, DELETING), copy.requests[:1], None
        self._anchors.note_copy(site, session.seid, None)
        if copy.seid is None and copy.requests and self._upfs.withdraw(site, copy.requests[0].sequence):
            copy.state, copy.requests = COPY_LIFE.step(copy.state, DELETED), ()  # The UPF never hears of it.
            self._queue.wake(session.seid)
        else:
            self._request(session, site, Msg.DELETION, b"")

    def _for_copy(self, session: Session, site: int, body: bytes) -> bytes:
        if session.summary.reserve_differs and not session.copies[site].serving:
            body = pack(for_reserve(parse(body)))
        return self._charging.for_copy(session, site, body) if session.usage else body

    # Usage.

    def want_reading(self, copy: Copy) -> None:
        copy.wants_reading = True

    def continue_reading(self, session: Session, site: int) -> None:
        """Begin the reading that is wanted, or finish the one whose reports have come."""
        copy = session.copies[site]
        if copy.unread and copy.timer_armed and self._clock.now >= copy.timer_fires_by + _LATE_REPORT_SECONDS:
            LOG.warning("a UPF has not reported %s's usage when asked; is its profile right?", session.ue)
            copy.unread = ()
        usage = session.usage
        if usage is None or not (copy.wants_reading or copy.timer_armed) or self.is_being_read(copy):
            return
        way, urrs = self._anchors.profile(site).reading, list(usage.meters)
        by_timer = copy.wants_reading and urrs and way is Reading.TIMER
        if by_timer and not self._timers.take(site, session.seid, urgent=usage.has_quotas or usage.has_timers):
            return
        rules = find_all(parse(self._charging.for_copy(session, site, session.rules)), Ie.CREATE_URR)
        if copy.wants_reading and urrs and way is Reading.QUERY:
            copy.unread = tuple(urrs)
            self._request(session, site, Msg.MODIFICATION, pack(queries(urrs)), READING)
        elif by_timer:
            copy.unread, copy.timer_armed, copy.timer_fires_by = tuple(urrs), True, math.inf
            self._create_urrs(session, site, map(reporting_in_a_second, rules), READING)
        elif copy.timer_armed:
            copy.timer_armed = False
            self._timers.release(site, session.seid)
            self._create_urrs(session, site, rules, TIMER_RESET)
        copy.wants_reading = False

    def is_being_read(self, copy: Copy) -> bool:
        """A report that comes before our timer has gone off is the repeat of one from an earlier reading."""
        return bool(copy.unread) or (copy.timer_armed and self._clock.now < copy.timer_fires_by)

    def note_report(self, site: int, copy: Copy) -> None:
        """A report that our own timer has set off counts against the UPF's pace."""
        if copy.timer_armed or any(pending.version == TIMER_RESET for pending in copy.requests):
            self._upfs.charge(site)

    def note_usage(self, copy: Copy, by_timer: Iterable[int], may_have_stopped: bool) -> None:
        if copy.unread and all(pending.version != READING for pending in copy.requests):
            copy.unread = tuple(set(copy.unread).difference(by_timer))
        if may_have_stopped:  # By its own count. If the sum says otherwise, new limits let it go on.
            copy.limits = _UNKNOWN_LIMITS

    def set_limits(self, session: Session, site: int, limits: bytes, lowered: bool) -> None:
        session.copies[site].limits = limits if lowered else b""
        self._request(session, site, Msg.MODIFICATION, limits)

    def note_limits_checked(self, copy: Copy, against: tuple[int, bool]) -> None:
        copy.limits_checked = against

    def doubt_quota(self, session: Session) -> bool:
        """The serving copy may have stopped at its quota, and given up telling us. New limits let it go on.

        Returns False if its UPF stops nobody.
        """
        site = session.steered_to
        if (copy := session.copies.get(site)) and self._anchors.profile(site).stops_at_quota:
            copy.limits, copy.limits_checked = _UNKNOWN_LIMITS, None
            self._queue.review((session.seid,))
            return True
        return False

    def doubt_limits(self, session: Session) -> None:
        """The SMF changes its URRs, which overwrites some of what the copies were given, and may end a reading."""
        for copy in session.copies.values():
            copy.limits = copy.limits and _UNKNOWN_LIMITS
            if copy.unread and copy.timer_armed:
                copy.unread, copy.timer_fires_by, copy.wants_reading = (), 0.0, True

    def _create_urrs(self, session: Session, site: int, urrs: Iterable[bytes], version: int) -> None:
        copy = session.copies[site]
        copy.limits, copy.limits_checked = b"", None
        self._request(session, site, Msg.MODIFICATION, pack((Ie.CREATE_URR, urr) for urr in urrs), version)

    # Sending.

    def hasten(self, session: Session, site: int) -> None:
        self._upfs.hasten(site, session.copies[site].requests[0].sequence, channel.SMF_MODIFICATION)

    def hasten_for_deletion(self, session: Session) -> None:
        """The SMF waits for the session's last usage, and so for whatever its copies have queued."""
        for site, copy in session.copies.items():
            if copy.requests:
                self._upfs.hasten(site, copy.requests[0].sequence, self._priority(session, site, copy.requests[0]))

    def is_held_back(self, session: Session) -> bool:
        """Whether some of its last usage waits only for its turn in our own queue."""
        waiting = ((site, copy.requests[0]) for site, copy in session.copies.items() if copy.requests)
        return any(site in self._anchors.ready and self._upfs.holds_back(site, one.sequence) for site, one in waiting)

    def submit(self, session: Session, site: int, resumed: bool = False) -> None:
        """Send the copy's first pending request."""
        copy = session.copies[site]
        pending = copy.requests[0]
        request = channel.Request(pending.kind, pending.sequence, copy.seid or 0, pending.body, session.seid, resumed)
        self._upfs.submit(site, request, self._priority(session, site, pending))

    def ask_again(self, session: Session, site: int, pending: PendingRequest) -> None:
        """Put a request back at the head, under a new number. The caller submits it."""
        copy = session.copies[site]
        if pending.kind == Msg.DELETION:
            copy.state = COPY_LIFE.step(copy.state, DELETING)
        copy.requests = (
            PendingRequest(pending.kind, self._sequence.next(), pending.body, pending.version),
            *copy.requests,
        )

    def _request(self, session: Session, site: int, kind: int, body: bytes, version: int = OWN_CHANGE) -> None:
        copy = session.copies[site]
        was_idle = not copy.requests
        for part in translate(body, self._anchors.profile(site)):
            copy.requests += (PendingRequest(kind, self._sequence.next(), part, version),)
            kind = Msg.MODIFICATION
        if was_idle:
            self.submit(session, site)
        else:
            self._upfs.hasten(site, copy.requests[0].sequence, self._priority(session, site, copy.requests[-1]))

    def _priority(self, session: Session, site: int, pending: PendingRequest) -> int:
        copy, procedures = session.copies[site], session.procedures
        if pending.version == TIMER_RESET:
            return channel.TIMER_RESET
        if pending.kind == Msg.ESTABLISHMENT and is_prepared(site, copy):
            return channel.PREPARED
        if procedures and procedures[-1].kind == Msg.DELETION and session.usage:
            # In a flood of deletions, the copies that hold the usage go first.
            is_short = self._upfs.queued(site, channel.LAST_USAGE) < self._short_queue
            return channel.AWAITED if not is_short and self._is_read_out(session, site) else channel.LAST_USAGE
        if procedures:
            return channel.SMF_MODIFICATION if procedures[0].kind == Msg.MODIFICATION else channel.AWAITED
        if pending.kind == Msg.MODIFICATION and pending.version >= 0 and (copy.carrying or site == CORE):
            return channel.SMF_MODIFICATION  # The SMF has been answered at its deadline, and this copy is behind.
        if pending.kind == Msg.MODIFICATION and pending.version != READING and (copy.serving or copy.limits):
            return channel.AWAITED
        is_own_change = pending.kind == Msg.MODIFICATION and pending.version in (OWN_CHANGE, READING)
        return channel.CARRYING if copy.carrying or is_own_change else channel.BULK

    def _is_read_out(self, session: Session, site: int) -> bool:
        """Whether it is a reserve copy that has reported all that it counted while it served, if it ever did."""
        copy, can_be_read = session.copies[site], self._anchors.profile(site).reading is not Reading.NEVER
        if copy.serving or copy.carrying or copy.wants_reading or copy.unread:
            return False
        return copy.unused or (can_be_read and session.usage is not None and session.usage.has_limits)

    # Outcomes.

    def take_request(self, copy: Copy) -> PendingRequest:
        """The copy's first pending request has been answered, or given up."""
        pending, copy.requests = copy.requests[0], copy.requests[1:]
        if pending.kind == Msg.DELETION:
            copy.state = COPY_LIFE.step(copy.state, DELETED)
        elif pending.version == READING and copy.timer_armed:
            copy.timer_fires_by = self._clock.now + TIMER_SECONDS
        elif pending.version == READING:  # A query is over with its response.
            copy.unread = ()
        return pending

    def established(self, session: Session, site: int, upf_seid: int) -> None:
        copy = session.copies[site]
        copy.seid = upf_seid
        self._refused.accepted(session, site)
        if copy.state is CREATING:
            copy.state = COPY_LIFE.step(copy.state, HELD)
            self._anchors.note_copy(site, session.seid, upf_seid)

    def mark_broken(self, session: Session, site: int) -> None:
        """The copy no longer has the session's rules. It will be deleted, and made afresh if it is needed."""
        copy = session.copies[site]
        if copy.sound:
            copy.state, copy.requests = COPY_LIFE.step(copy.state, BROKEN), copy.requests[:1]
            self._anchors.note_copy(site, session.seid, None)

    def back_off(self, session: Session, was_prepared: bool) -> None:
        """No new copy is tried for a while. The wait doubles, unless the last refusal was long ago."""
        if was_prepared:  # That must not hold a real move up.
            session.prepare_after = self._clock.now + _PREPARE_AGAIN_SECONDS
            return
        recent = self._clock.now < session.retry_at + session.retry_seconds + _FIRST_RETRY_SECONDS
        session.retry_seconds = min(
            max(2 * session.retry_seconds * recent, _FIRST_RETRY_SECONDS), _LONGEST_RETRY_SECONDS
        )
        session.retry_at = self._clock.now + session.retry_seconds

    def forget(self, session: Session, site: int) -> None:
        del session.copies[site]
        self._anchors.note_copy_gone(site, session.seid)
        self._charging.copy_gone(session, site)
        self._timers.release(site, session.seid)

    def withdraw(self, session: Session, site: int) -> bool:
        """Take back a copy whose establishment has not been sent yet. Returns False if there is none."""
        copy = session.copies[site]
        if copy.state is not CREATING or copy.carrying or not self._upfs.withdraw(site, copy.requests[0].sequence):
            return False
        self.forget(session, site)
        return True

    def forget_deleted(self, session: Session) -> None:
        """A deleted copy is remembered, and keeps its anchor running, while a lost usage report may yet be repeated."""
        for site, copy in [*session.copies.items()]:
            if copy.state is not DELETED:
                continue
            can_be_billed = session.row >= 0 or session.procedures
            if can_be_billed and self._charging.misses_reports(session, site):
                if copy.release_at is None:
                    copy.release_at = self._clock.now + _LATE_REPORT_SECONDS
                if self._clock.now < copy.release_at:
                    continue
                LOG.warning("a usage report of %s's never came from a UPF that it has left", session.ue)
            self.forget(session, site)

    def restore(self, session: Session, site: int, copy: Copy) -> None:
        session.copies[site], copy.paged_at = copy, self._clock.now
        self._anchors.note_copy(site, session.seid, copy.seid if copy.sound else None)
        if copy.timer_armed:
            self._timers.note_set(site, session.seid)
            is_taken = all(pending.version != READING for pending in copy.requests)
            copy.timer_fires_by = self._clock.now + TIMER_SECONDS if is_taken else math.inf
        if copy.requests:
            self.submit(session, site, resumed=True)

    # Traffic.

    def set_paged(self, copy: Copy, paged: bool) -> None:
        copy.paged, copy.paged_at = paged, self._clock.now

    def give_up_paging(self, session: Session) -> None:
        """The packets of a UE that does not answer its paging must not keep an anchor from stopping for ever."""
        for site, copy in session.copies.items():
            if site != CORE and site not in self._anchors.wanted and self._clock.now >= copy.paged_at + _PAGING_SECONDS:
                copy.paged = False

    def end_paging(self, session: Session) -> None:
        for copy in session.copies.values():
            copy.paged = False

    def start_carrying(self, copy: Copy) -> None:
        copy.carrying, copy.release_at, copy.unused = True, None, False

    def start_draining(self, session: Session, copy: Copy) -> None:
        copy.release_at = self._clock.now + self._drain_seconds
        if session.usage and session.usage.has_quotas:  # Else the new copy would have the old one's share meanwhile.
            copy.wants_reading = True

    def stop_carrying(self, copy: Copy, unused: bool = False) -> None:
        copy.carrying, copy.release_at, copy.unused = False, None, unused
