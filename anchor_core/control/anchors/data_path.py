"""Whether one anchor carries packets. A UPF can answer every PFCP request while its N3 or N6 leads nowhere.

The evidence is its switch ports and the probes of `network/path_probes.py`. A round of probes counts as missed only if
the switch has returned the round's control frame, and the UPF answers heartbeats: other failures have other judges.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable

from anchor_core.control.anchors.association import Association
from anchor_core.control.anchors.gnb_paths import GnbPaths
from anchor_core.control.anchors.host_ports import HostPorts
from anchor_core.control.anchors.probe_sessions import ProbeSessions
from anchor_core.control.anchors.silent_hosts import SilentHosts
from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import ProbeAnswered
from anchor_core.control.options import ControlOptions
from anchor_core.control.ports import SwitchesPort, UpfsPort
from anchor_core.network.path_probes import ECHO, Kind, Leg, PathProbes
from anchor_core.network.wiring import Wiring
from anchor_core.pfcp.profiles import STANDARD
from anchor_core.pfcp.values import address_text

LOG = logging.getLogger(__name__)
_HASTENED_SECONDS = 0.1


class DataPaths:
    """What all anchors' data paths share."""

    def __init__(
        self,
        clock: Clock,
        outbox: Outbox,
        options: ControlOptions,
        wiring: Wiring,
        links: UpfsPort,
        switches: SwitchesPort,
    ) -> None:
        self.clock, self.outbox, self.options, self.wiring = clock, outbox, options, wiring
        self.links, self.switches = links, switches
        self.ports = HostPorts(wiring)
        self.hosts = SilentHosts(clock, outbox, wiring, switches, options.probe_seconds)
        self.probes = PathProbes(wiring, by_session=options.probe_seconds > 0)
        self.echoing: set[str] = set()  # The profiles of the UPFs that have answered an echo.

    def rewire(self) -> None:
        for part in (self.ports, self.hosts, self.probes):
            part.rewire()

    def give_up_sessions(self) -> None:
        self.probes = PathProbes(self.wiring, by_session=False)


class DataPath:
    def __init__(self, shared: DataPaths, site: int, association: Association) -> None:
        self._clock, self._outbox, self._options = shared.clock, shared.outbox, shared.options
        self._wiring, self._switches, self._ports = shared.wiring, shared.switches, shared.ports
        self._probes, self._echoing, self._site, self._association = shared.probes, shared.echoing, site, association
        self.sessions = ProbeSessions(shared.options, shared.links, shared.probes, site, shared.wiring.n3)
        self.rules = list(shared.probes.rules(site)) if shared.options.probe_seconds else []
        self._ever_passed = False
        self._probe_fault = ""  # Outlasts the UPF's life: only a round that passes ends it.
        # "N3" or "N6" if probes get through a port that the switch calls down. Open vSwitch says that of an internal
        # port that has been moved into a container.
        self.false_alarm = self._down_when_sent = ""
        self.begin_new_life()

    def record(self) -> tuple[list[tuple[bytes, int]], str]:
        """What must outlast a restart of the controller."""
        return list(self.sessions.held.items()), self.false_alarm

    def restore(self, held: Iterable[tuple[bytes, int]] = (), false_alarm: str = "") -> None:
        self.sessions.restore(dict(held))
        self.false_alarm = false_alarm

    def begin_new_life(self) -> None:
        self.sessions.restore({})
        self.gnbs = GnbPaths(self._wiring, self._site)
        self.passed = False  # In this life of the UPF's, and no verdict has gone against it since.
        self._returned: set[Leg] = set()  # Since the last round that passed.
        self._controls_out: set[int] | None = None  # None unless a round is open.
        self._misses, self._sent_at, self._due = 0, -math.inf, self._clock.now

    @property
    def must_pass(self) -> bool:
        """Whether silence is a fault. Not every UPF answers an echo, so it is only once one of its kind has."""
        answers = self._probes.ues or self._ever_passed or self._association.profile.name in self._echoing
        return bool(self._options.probe_seconds and answers)

    def fault(self) -> str:
        """Why packets would not get through. It is empty if nothing says so."""
        side = self._side_down()
        if not side or side == self.false_alarm:
            return self._probe_fault
        site = self._wiring.sites[self._site]
        host = site.n3 if side == "N3" else site.n6
        number, switch = int.from_bytes(host.port, "big"), self._wiring.names[host.switch]
        return f"its {side} port, {number} of switch {switch}, is down"

    def proven(self) -> tuple[bool, bool]:
        """N3, and N6."""
        n3 = self.passed and not self.fault()
        return n3, n3 and bool(self._probes.ues)

    def next_due(self) -> float:
        return self._due if self._options.probe_seconds or self.sessions.held else math.inf

    def session_answered(self, message: ProbeAnswered) -> None:
        """Raises Refusal if the response is malformed."""
        was_complete = self.sessions.complete
        if self.sessions.answered(message):
            self.sessions.step(self._association.profile)
        if self.sessions.complete and not was_complete:
            self._controls_out, self._due = None, self._clock.now

    def tick(self, awaited: bool) -> None:
        """Send a round. If UEs wait for the anchor, `awaited`, a round that cannot be sent yet is tried again soon."""
        now, options = self._clock.now, self._options
        if self._controls_out == set() and self._association.misses <= 1:
            self._missed()
        self._controls_out = None
        if has_switch := self._switches.holds(self.rules):  # Until then the UPF may be another controller's.
            self.sessions.step(self._association.profile)
        self._probe_fault = self.sessions.refusal or self._probe_fault
        if self.rules and self.sessions.complete and has_switch:
            self._outbox.send_frames(self._probes.frames(self._site, self.gnbs.next_round()))
            self._controls_out = set(range(len(self._probes.switches(self._site))))
            self._sent_at, self._due, self._down_when_sent = now, now + options.probe_seconds, self._side_down()
        elif awaited and (self.sessions.complete or not has_switch):
            self._due = now + _HASTENED_SECONDS
        else:
            self._due = now + max(options.probe_seconds, options.heartbeat_seconds)

    def returned(self, leg: Leg, frame: bytes) -> None:
        if leg == ECHO and (gnb := self._probes.gnb_reached(frame)):
            self.gnbs.answered(gnb)
        if leg[0] == Kind.CONTROL and self._controls_out:
            self._controls_out.discard(leg[1])
            if self._misses < self._options.heartbeat_misses:
                self._due = min(self._due, self._clock.now + self._options.heartbeat_seconds)
        elif leg in self._probes.legs:
            self._returned.add(leg)
            if self._returned == self._probes.legs:
                self._pass()

    def _side_down(self) -> str:
        site, is_down = self._wiring.sites[self._site], self._ports.is_down
        if not self._options.probe_seconds:
            return ""
        return "N3" if is_down(site.n3) else "N6" if self._wiring.gateway and is_down(site.n6) else ""

    def _pass(self) -> None:
        self.false_alarm = self._down_when_sent if self._probes.ues or self._down_when_sent == "N3" else ""
        self.passed = self._ever_passed = True
        self._returned, self._controls_out, self._misses, self._probe_fault = set(), None, 0, ""
        self._due = self._sent_at + self._options.probe_seconds
        if self._association.profile is not STANDARD:  # That stands for any UPF that we do not know.
            self._echoing.add(self._association.profile.name)

    def _missed(self) -> None:
        self._misses += 1
        self.sessions.doubt()
        if self._misses >= self._options.heartbeat_misses and self.must_pass:
            self.passed, self._probe_fault = False, self._explain(min(self._probes.legs - self._returned))
        elif self._misses == self._options.heartbeat_misses:
            name = self._wiring.anchor_name(self._site)
            LOG.warning("the UPF at %s answers no GTP-U echo, so it is used with its data path unproven", name)

    def _explain(self, leg: Leg) -> str:
        if leg == ECHO:
            return "it answers no GTP-U echo on N3: check the site's N3 address, MAC and routes to the gNBs"
        ue = address_text(self._probes.ues[leg[1]][0][:8])
        if leg[0] == Kind.UPLINK:
            return f"uplink from {ue} does not come out at N6: check the site's N3, and its route to the gateway"
        return f"downlink to {ue} does not come out at N3: check that the site routes that pool to its UPF"
