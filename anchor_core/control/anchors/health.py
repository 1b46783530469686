"""Follows each running anchor's association, data path and copies, and tells `lifecycle.py` what becomes of it."""

from __future__ import annotations

import logging
import math

from anchor_core.control.anchors.anchor import JOINING, READY, Anchor
from anchor_core.control.anchors.association import PROVEN, Finding
from anchor_core.control.anchors.lifecycle import Lifecycle
from anchor_core.control.messages import CopyMissing, PortsChanged, ProbeAnswered, UpfAsked
from anchor_core.control.owner import Context
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.wire import Refusal

LOG = logging.getLogger(__name__)


class Health:
    def __init__(self, context: Context, anchors: Lifecycle) -> None:
        self._context, self._clock, self._post, self._anchors = context, context.clock, context.post, anchors

    def audit_copies(self) -> None:
        """Call it once the sessions are restored."""
        for anchor in self._running():
            anchor.audit.begin()

    def outage_ended(self) -> None:
        for site in self._anchors.ready:
            self._anchors.at[site].association.doubt()
        self._anchors.restart_deadlines()
        self.audit_copies()

    def ports_changed(self, message: PortsChanged) -> None:
        if self._anchors.paths.ports.change(message.switch, message.ports, message.complete):
            for anchor in self._running():
                self._follow_path(anchor)

    def frame_returned(self, frame: bytes) -> None:
        found = self._anchors.paths.probes.recognise(frame)
        if found and found[0] in self._anchors.running():
            anchor = self._anchors.at[found[0]]
            before = anchor.path.record()
            anchor.path.returned(found[1], frame)
            if anchor.path.record() != before:
                self._anchors.store(anchor)
            self._follow_path(anchor)

    def upf_asked(self, message: UpfAsked) -> None:
        association = self._anchors.at[message.site].association
        if message.kind == Msg.HEARTBEAT:
            association.note_its_heartbeat()
        else:  # It asks to associate, or changes the association: it may have restarted.
            association.hasten_proof()

    def probe_answered(self, message: ProbeAnswered) -> None:
        anchors, anchor = self._anchors, self._anchors.at[message.site]
        if not _is_watched(anchor):
            return
        try:
            finding = self._take_answer(anchor, message)
        except Refusal as malformed:
            anchors.note_refusal(anchor.site, f"to give a well-formed response: {malformed}")
            return
        if finding is Finding.REFUSAL:
            cause = values.read_cause(message.response.ies())
            anchors.note_refusal(anchor.site, f"the association, with {values.cause_text(cause)}")
        elif finding is Finding.SESSIONS_LOST:
            anchors.restarted(anchor)
        elif finding is Finding.PROOF and anchor.state is JOINING:
            self._follow_path(anchor)
        elif finding is Finding.PROOF:
            anchors.publish(anchor)

    def tick(self) -> None:
        for anchor in self._running():
            if _is_watched(anchor) and self._clock.now >= _next_check(anchor):
                self._check(anchor)

    def tick_without_store(self) -> None:
        """While nothing can be stored, edge anchors still get their heartbeats, and are given up if they are silent."""
        for anchor in [self._anchors.at[site] for site in self._anchors.ready - {CORE}]:
            if not self._has_died(anchor):
                anchor.association.only_heartbeat()

    def next_due(self) -> float:
        return min(map(_next_check, filter(_is_watched, self._running())), default=math.inf)

    def _running(self) -> list[Anchor]:
        return [self._anchors.at[site] for site in self._anchors.running()]

    def _take_answer(self, anchor: Anchor, message: ProbeAnswered) -> Finding:
        if anchor.path.sessions.awaits(message):
            before = anchor.path.record()
            anchor.path.session_answered(message)
            if anchor.path.record() != before:
                self._anchors.store(anchor)
        elif not anchor.audit.awaits(message):
            one_is_lost = anchor.association.lacks_the_copy(message) and self._context.sessions.expects_losses()
            if one_is_lost:
                self._post(CopyMissing(anchor.site, message.seid))
            return anchor.association.answered(message, one_is_lost)
        elif anchor.audit.answered(message):
            self._post(CopyMissing(anchor.site, message.seid))
        return Finding.NOTHING

    def _has_died(self, anchor: Anchor) -> bool:
        if is_dead := anchor.state is READY and anchor.association.is_dead():
            self._anchors.fail(anchor, f"missed {anchor.association.misses} heartbeats")
        return is_dead

    def _check(self, anchor: Anchor) -> None:
        association, now = anchor.association, self._clock.now
        if self._has_died(anchor):
            return
        misses = association.misses
        association.tick()
        if anchor.state is READY and misses < association.misses == association.misses_of_a_lapse:
            LOG.warning("the UPF at %s has left %d heartbeats unanswered", anchor.name, misses)
            self._anchors.lapsed(anchor)
        if association.state is PROVEN and now >= anchor.audit.next_due():
            anchor.audit.tick()
        if association.state is PROVEN and now >= anchor.path.next_due():
            anchor.path.tick(awaited=anchor.state is JOINING)
            self._follow_path(anchor)

    def _follow_path(self, anchor: Anchor) -> None:
        """An edge anchor waits for its data path before it takes a UE. The core cannot: it must hold every session."""
        anchors, path, fault = self._anchors, anchor.path, self._anchors.shown_fault(anchor.site)
        if fault != anchor.logged_fault and _is_watched(anchor):
            anchor.logged_fault = fault
            if fault:
                LOG.error("the anchor at %s carries no packets: %s", anchor.name, fault)
            else:
                LOG.info("the data path of the anchor at %s is mended", anchor.name)
        associated = anchor.state is JOINING and anchor.association.state is PROVEN
        if associated and (anchor.site == CORE or (not fault and (path.passed or not path.must_pass))):
            anchors.admit(anchor)
        if anchor.state is READY and bool(fault) == (anchor.site in anchors.serving):
            anchors.path_changed(anchor, broken=bool(fault))


def _is_watched(anchor: Anchor) -> bool:
    return anchor.state is READY or anchor.state is JOINING


def _next_check(anchor: Anchor) -> float:
    due = anchor.association.next_due()
    return min(due, anchor.path.next_due(), anchor.audit.next_due()) if anchor.association.state is PROVEN else due
