"""Starts, fails and stops the anchors, each along the life in `anchor.py`. `health.py` watches those that run."""

from __future__ import annotations

import logging
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from anchor_core.control.anchors.anchor import (
    ANCHOR_LIFE,
    JOINING,
    READY,
    STARTING,
    STOP_RETRY_SECONDS,
    STOPPED,
    STOPPING,
    Anchor,
    AnchorState,
)
from anchor_core.control.anchors.association import NONE, PROVEN, UNPROVEN, Association
from anchor_core.control.anchors.copy_audit import CopyAudit
from anchor_core.control.anchors.data_path import DataPath, DataPaths
from anchor_core.control.flaps import Flaps
from anchor_core.control.messages import AnchorChanged
from anchor_core.control.owner import Context
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Cause
from anchor_core.pfcp.profiles import OPEN5GS, PROFILES, STANDARD, Profile

LOG = logging.getLogger(__name__)


_QUIET_SECONDS = 0.5  # Requests to a UPF's last life must die out before we talk to its next.
_LONGEST_STOP_RETRY_SECONDS = 300.0
_GRACE_SECONDS = 2.0
_ONE_LAPSE_SECONDS = 2.5  # Signs of trouble that are closer than this are of one lapse.


class Lifecycle:
    def __init__(self, context: Context, paths: DataPaths) -> None:
        self._clock, self._outbox, self._post = context.clock, context.outbox, context.post
        self._options, self._links = context.options, context.upfs
        self._wiring, self._switches, self.paths = context.wiring, context.switches, paths
        self.at = {site: self._new_anchor(site) for site in context.wiring.sites}  # A removed site's stays, stopped.
        self._running: dict[int, Anchor] = {}
        self._avoid_until: dict[int, float] = {}
        self.ready: set[int] = set()
        self.serving: set[int] = set()
        self.wanted: frozenset[int] = frozenset()
        self.started = self.stopped = self.failures = 0

    def _new_anchor(self, site: int) -> Anchor:
        clock, options, links, upf = self._clock, self._options, self._links, self._wiring.sites[site]
        name, profile = self._wiring.anchor_name(site), PROFILES[upf.profile] if upf.profile else STANDARD
        copies: dict[int, int | None] = {}
        association = Association(clock, options, links, site, name, copies, profile, learns_profile=not upf.profile)
        audit, path = CopyAudit(clock, links, site, copies, options.pfcp_rate), DataPath(self.paths, site, association)
        return Anchor(site, name, upf, copies, association, path, audit, Flaps(options.avoid_seconds))

    def rewire(self) -> None:
        """An anchor whose equipment has gone or changed is empty by now, and stopped unless that fails."""
        sites = self._wiring.sites
        for site, anchor in list(self.at.items()):
            if site in sites and sites[site]._replace(dnns=()) == anchor.equipment._replace(dnns=()):
                continue
            if anchor.state is not STOPPED:
                LOG.warning(
                    "the anchor at %s has left the inventory, but has not stopped: stop it by hand", anchor.name
                )
                self._enter(anchor, STOPPED)
            self._avoid_until.pop(site, None)
            if site in sites:
                new = self.at[site] = self._new_anchor(site)
                new.association.restore(anchor.association.our_stamp, None, new.association.profile)
        self.at.update({site: self._new_anchor(site) for site in sites.keys() - self.at.keys()})
        self.wanted = self.wanted.intersection(sites)
        for anchor in self._running.values():
            self._place_rules(anchor)

    def still_leaving(self) -> list[str]:
        """The removed sites that a reload waits for. If a stop has failed, the machine may be gone, so nobody waits."""
        anchors = map(self.at.__getitem__, sorted(self._wiring.leaving_sites))
        waited_for = (
            one for one in anchors if one.state is not STOPPING or one.stop_retry_seconds == STOP_RETRY_SECONDS
        )
        return [f"the anchor at {anchor.name}" for anchor in waited_for if anchor.state is not STOPPED]

    def restore(self, stored: Mapping[str, Mapping[str, Any]]) -> None:
        self._enter(self.at[CORE], JOINING)
        for name, record in stored.items():
            if name in self._wiring.site_named:
                anchor, state = self.at[self._wiring.site_named[name]], AnchorState(record["state"])
                # Format 1 has no profile, and treated every UPF as Open5GS.
                learned = PROFILES.get(record.get("profile"), OPEN5GS)  # type: ignore[arg-type]
                anchor.association.restore(record["our_stamp"], record["its_stamp"], learned)
                was_associated = state is READY or (anchor.site == CORE and record["its_stamp"] is not None)
                anchor.association.begin(UNPROVEN if was_associated else NONE)
                anchor.path.restore(*record.get("path", ()))
                if state is not STOPPED:
                    self._enter(anchor, state)
            elif record["state"] != STOPPED:
                LOG.warning("the site %s has left the inventory: stop its anchor by hand", name)
                self._outbox.store("anchor", name, None)

    def probe_by_echo(self, ue: str) -> None:
        """A stored session has what is set aside for the probes. It came first, and ours would take its packets."""
        LOG.error("%s has an address or TEID of the inventory's `probe`: N6 is unproven until you change that", ue)
        self.paths.give_up_sessions()
        for anchor in self.at.values():
            old, anchor.path = anchor.path, DataPath(self.paths, anchor.site, anchor.association)
            anchor.path.restore(*old.record())
            if anchor.site in self._running:
                self._place_rules(anchor)

    # What the other owners ask.

    def want(self, sites: Iterable[int]) -> None:
        self.wanted = frozenset(sites)

    def running(self) -> Collection[int]:
        return self._running.keys()

    def is_in_service(self, site: int) -> bool:
        """Whether it can be sent requests about copies now."""
        return site in self.ready and self.at[site].association.state is PROVEN

    def all_proven(self) -> bool:
        return all(map(self.is_in_service, self.ready))

    def avoided(self) -> list[int]:
        resting = [site for site, until in self._avoid_until.items() if until > self._clock.now]
        return sorted((self.ready - self.serving - {CORE}).union(resting))

    def flapping(self) -> list[int]:
        return [site for site, anchor in self.at.items() if self._clock.now < anchor.flaps.until]

    def is_starting(self, site: int) -> bool:
        return self.at[site].state in (STARTING, JOINING) and not self.at[site].failed

    def has_failed(self, site: int) -> bool:
        return self.at[site].failed

    def may_hold_copies(self, site: int) -> bool:
        return site in self.ready or (site == CORE and self.at[site].association.its_stamp is not None)

    def seids_at(self, site: int) -> Sequence[int]:
        return list(self.at[site].copies)

    def our_stamp(self, site: int) -> int:
        return self.at[site].association.our_stamp

    def profile(self, site: int) -> Profile:
        return self.at[site].association.profile

    def needs_restoration_flag(self, site: int) -> bool:
        return self.at[site].restoration

    def note_copy(self, site: int, seid: int, upf_seid: int | None) -> None:
        """An anchor that holds a copy is not stopped. `upf_seid` is given while the copy is sound."""
        self.at[site].copies[seid] = upf_seid

    def note_copy_gone(self, site: int, seid: int) -> None:
        del self.at[site].copies[seid]

    def note_cause(self, site: int, cause: int) -> None:
        """A UPF has refused a request about one copy, with a cause that says something about the UPF."""
        anchor = self.at[site]
        if cause == Cause.NO_ASSOCIATION:
            anchor.association.denied()
        elif cause == Cause.INVALID_F_TEID_ALLOCATION:
            anchor.restoration = True
        elif cause == Cause.SESSION_NOT_FOUND:  # It has lost a copy, and so perhaps all of them.
            anchor.association.hasten_proof()
            if not anchor.audit:
                anchor.audit.begin()

    def note_refusal(self, site: int, what: str) -> None:
        anchor = self.at[site]
        if what != anchor.last_refusal:
            LOG.error("the UPF at %s refused %s", anchor.name, what)
        anchor.last_refusal = what

    def shown_state(self, site: int) -> str:
        anchor = self.at[site]
        if anchor.failed and anchor.state is not STARTING:
            return "failed"
        if (anchor.state is READY or site == CORE) and anchor.association.state is not PROVEN:
            return "silent" if anchor.association.misses > 1 else "checking"  # It runs already, so it is not starting.
        if anchor.state is JOINING:
            return STARTING.value
        return "draining" if anchor.state is READY and site != CORE and site not in self.wanted else anchor.state.value

    def shown_fault(self, site: int) -> str:
        """What is wrong with the site's data path. A UPF that is still being started need not have a path yet."""
        anchor = self.at[site]
        has_answered = anchor.state is READY or (anchor.state is JOINING and anchor.association.state is PROVEN)
        return anchor.path.fault() if has_answered or anchor.failed or site == CORE else ""

    # The orchestrator, and time.

    def start_finished(self, site: int, error: str | None) -> None:
        anchor = self.at[site]
        if anchor.state is STARTING and error:
            self.fail(anchor, f"did not start: {error}")
        elif anchor.state is STARTING:
            anchor.association.begin(NONE)
            self._go(anchor, JOINING)

    def found(self, site: int) -> None:
        """The orchestrator has an anchor there. If we know of none, an earlier run without this state left it."""
        if self.at[site].state is STOPPED and site in self._wiring.sites:
            LOG.warning("stopping the anchor at %s, which an earlier run has left", self.at[site].name)
            self._go(self.at[site], STOPPING)

    def stop_finished(self, site: int, error: str | None) -> None:
        anchor = self.at[site]
        if error:
            wait = anchor.stop_retry_seconds
            LOG.error("the anchor at %s did not stop, and will be asked again in %g s: %s", anchor.name, wait, error)
            anchor.deadline, anchor.stop_retry_seconds = (
                self._clock.now + wait,
                min(2 * wait, _LONGEST_STOP_RETRY_SECONDS),
            )
        elif anchor.state is STOPPING:
            self.stopped, anchor.stop_retry_seconds = self.stopped + 1, STOP_RETRY_SECONDS
            self._go(anchor, STOPPED)

    def restart_deadlines(self) -> None:
        """The time that we were away does not count against an anchor that starts."""
        for anchor in self._running.values():
            if anchor.state in (STARTING, JOINING) and anchor.site != CORE:
                anchor.deadline = self._clock.now + self._options.start_timeout_seconds

    def tick(self) -> None:
        now = self._clock.now
        for site in self.wanted - self._running.keys() - self._wiring.leaving_sites:
            if self._avoid_until.get(site, now) <= now and not self._switches.is_rewiring():  # It may lack routes.
                self.started += 1
                self._begin_new_life(self.at[site])
                self._go(self.at[site], STARTING)
        for anchor in list(self._running.values()):
            if now >= anchor.deadline and anchor.state is STOPPING:
                self._go(anchor, STOPPING)
            elif now >= anchor.deadline:
                why = f"was not ready within {self._options.start_timeout_seconds:g} s"
                if anchor.state is JOINING and anchor.association.state is PROVEN:
                    why += f": {anchor.path.fault() or 'its data path could not be tested'}"
                self.fail(anchor, why)
            elif not anchor.copies and anchor.state in (READY, JOINING) and anchor.site not in (CORE, *self.wanted):
                self._go(anchor, STOPPING)

    def next_due(self) -> float:
        return min(anchor.deadline for anchor in self._running.values())

    # What `health.py` finds.

    def admit(self, anchor: Anchor) -> None:
        anchor.failed = False
        self._go(anchor, READY)
        self._post(AnchorChanged(anchor.site, lost_copies=False))

    def lapsed(self, anchor: Anchor) -> None:
        """It has fallen silent for a while, restarted or lost its data path. If it keeps doing so, plans avoid it."""
        now, flaps = self._clock.now, anchor.flaps
        if now >= flaps.last + _ONE_LAPSE_SECONDS and flaps.note_failure(now):
            cure = "check it and its N4" if anchor.site == CORE else "its site is avoided until it is steady"
            LOG.error("the UPF at %s flaps: %s", anchor.name, cure)
        if anchor.site != CORE and now < flaps.until:
            self._avoid(anchor.site, flaps.until)

    def forgive(self, site: int) -> None:
        self._avoid_until.pop(site, None)
        self.at[site].flaps = Flaps(self._options.avoid_seconds)

    def _avoid(self, site: int, until: float) -> None:
        self._avoid_until[site] = max(self._avoid_until.get(site, until), until)

    def path_changed(self, anchor: Anchor, broken: bool) -> None:
        if broken:
            self.lapsed(anchor)
        anchor.failed = broken
        self.failures += broken
        (self.serving.discard if broken else self.serving.add)(anchor.site)
        if broken and anchor.site != CORE:
            self._avoid(anchor.site, self._clock.now + self._options.avoid_seconds)
        self.publish(anchor)
        self._post(AnchorChanged(anchor.site, lost_copies=False, lost_path=broken))

    def fail(self, anchor: Anchor, why: str) -> None:
        LOG.error("the anchor at %s %s", anchor.name, why)
        self.failures += 1
        anchor.failed = True
        if anchor.site == CORE:
            anchor.association.doubt()
            self._go(anchor, JOINING)
        else:
            self._avoid(anchor.site, self._clock.now + self._options.avoid_seconds)
            # If only N4 is cut it still forwards, so it is left running until its UEs have been steered away.
            self._go(anchor, STOPPING, grace=_GRACE_SECONDS if anchor.copies else 0.0)
        self._post(AnchorChanged(anchor.site, lost_copies=anchor.site != CORE))

    def restarted(self, anchor: Anchor) -> None:
        LOG.error("the UPF at %s has lost its sessions, as in a restart", anchor.name)
        self.failures += not anchor.failed
        if not anchor.failed:  # Otherwise its silence has been counted.
            self.lapsed(anchor)
        self._begin_new_life(anchor, _QUIET_SECONDS)
        self._go(anchor, JOINING)
        self._post(AnchorChanged(anchor.site, lost_copies=True))

    def _begin_new_life(self, anchor: Anchor, delay: float = 0.0) -> None:
        anchor.association.begin_new_life(delay)
        anchor.path.begin_new_life()
        anchor.audit.end()
        anchor.failed, anchor.last_refusal = False, ""

    def _go(self, anchor: Anchor, state: AnchorState, grace: float = 0.0) -> None:
        self._enter(anchor, ANCHOR_LIFE.step(anchor.state, state), grace)

    def _enter(self, anchor: Anchor, state: AnchorState, grace: float = 0.0) -> None:
        """Changes the state, and gives the orchestrator its command after `grace`. A repeated command does no harm."""
        site, now = anchor.site, self._clock.now
        timed = state in (STARTING, JOINING) and site != CORE
        anchor.state, anchor.deadline = state, now + self._options.start_timeout_seconds if timed else math.inf
        for sites in (self.ready, self.serving):
            (sites.add if state is READY else sites.discard)(site)
        if grace:
            anchor.deadline = now + grace
        elif state in (STARTING, STOPPING):
            (self._outbox.start_anchor if state is STARTING else self._outbox.stop_anchor)(site)
        if state is STOPPED:
            del self._running[site]
            self._place_rules(anchor)
        elif site not in self._running:
            self._running[site] = anchor
            self._place_rules(anchor)
        self.store(anchor)
        self.publish(anchor)

    def _place_rules(self, anchor: Anchor) -> None:
        rules = [] if anchor.state is STOPPED else [*self._wiring.arp_rules(anchor.site), *anchor.path.rules]
        self._switches.replace(anchor.rules, rules)
        anchor.rules = rules

    def store(self, anchor: Anchor) -> None:
        association = anchor.association
        record = {"state": anchor.state.value, "profile": association.profile.name, "path": anchor.path.record()}
        stamps = {"our_stamp": association.our_stamp, "its_stamp": association.its_stamp}
        self._outbox.store("anchor", anchor.name, {**record, **stamps})

    def publish(self, anchor: Anchor) -> None:
        shown = STOPPED.value if anchor.state is STOPPED else self.shown_state(anchor.site)
        self._outbox.event("anchor", site=anchor.name, state=shown)
