"""Keeps a session's copies in step with its meters: reads what they have counted, and gives them what is left.

A copy is read when the session leaves it, and all copies are read when one of the session's timers is about to end.
"""

from __future__ import annotations

import math

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies
from anchor_core.control.sessions.copies.reading_timers import TIMER_SECONDS
from anchor_core.control.sessions.session import HELD, Copy, Session, Usage
from anchor_core.control.sessions.usage.charging import Charging
from anchor_core.pfcp.profiles import Reading

_ROUND_SECONDS = 2.5  # After this, timers are judged on what has been read.
_PAUSE_SECONDS = 0.25  # Between rounds, at least.


class Readings:
    def __init__(self, context: Context, copies: Copies, charging: Charging) -> None:
        self._clock, self._anchors = context.clock, context.anchors
        self._copies, self._charging = copies, charging

    def step(self, session: Session, usage: Usage) -> None:
        """Call it only between procedures, when every sound copy has the session's present rules."""
        if usage.has_timers:
            self._keep_time(session, usage)
        for site, copy in session.copies.items():
            if copy.sound and site in self._anchors.ready:
                self._copies.continue_reading(session, site)
                self._give_limits(session, usage, site, copy)

    def _give_limits(self, session: Session, usage: Usage, site: int, copy: Copy) -> None:
        serves = site == session.steered_to
        if copy.limits_checked == (usage.revision, serves) or copy.timer_armed:
            return
        self._copies.note_limits_checked(copy, (usage.revision, serves))
        # A quota binds every copy. A threshold only matters where the traffic is.
        if (serves or usage.has_quotas) and (copy.limits or any(meter.has_counted for meter in usage.meters.values())):
            limits, lowered = self._charging.limits_left(session, site)
            if limits and limits != copy.limits and (lowered or copy.limits):
                self._copies.set_limits(session, site, limits, lowered)

    def _keep_time(self, session: Session, usage: Usage) -> None:
        now, held = self._clock.now, self._readable(session)
        if usage.round_began is None:
            slow = any(self._anchors.profile(site).reading is Reading.TIMER for site in held)
            due = now + self._charging.seconds_to_next_timer(usage) - TIMER_SECONDS * slow
            due = max(due, usage.round_ended + _PAUSE_SECONDS)
            if due > now + 1e-3:
                usage.due_at = due
                return
            usage.round_began = now
            for site in held:
                self._copies.want_reading(session.copies[site])
        copies = session.copies.values()
        complete = not any(copy.wants_reading or self._copies.is_being_read(copy) or not copy.sound for copy in copies)
        if not complete and now < usage.round_began + _ROUND_SECONDS:
            usage.due_at = usage.round_began + _ROUND_SECONDS
            return
        exact = complete and len(held) == len(copies)
        exact = exact and not any(self._charging.misses_reports(session, site) for site in held)
        began = self._clock.unix_time - (now - usage.round_began)
        self._charging.judge_timers(session, began + 2e-3 if exact else -math.inf)
        usage.round_began, usage.round_ended = None, now
        self._keep_time(session, usage)

    def _readable(self, session: Session) -> list[int]:
        return [site for site, copy in session.copies.items() if copy.state is HELD and site in self._anchors.ready]
