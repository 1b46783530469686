"""Our requests to each UPF: those about copies, which are paced and repeated, and probes, which are sent once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import CopyAnswered, CopyDisturbed, Post, ProbeAnswered
from anchor_core.control.n4.sequence import SequenceNumbers
from anchor_core.network.wiring import Site
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import FIRST_WAIT_SECONDS, Channel, Load, Request
from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.profiles import Profile
from anchor_core.pfcp.wire import Ies, Message, pack

_PROBES_KEPT = 256
_ON_A_COPY = (Msg.MODIFICATION, Msg.DELETION)
_WARY_WAIT_SECONDS = 1.0  # Before a repeat, to a UPF that might run it again when it is only slow.


class UpfLinks:
    def __init__(
        self,
        clock: Clock,
        outbox: Outbox,
        post: Post,
        sequence: SequenceNumbers,
        sites: Mapping[int, Site],
        rate: float,
    ) -> None:
        self._clock, self._outbox, self._post, self._sequence, self._rate = clock, outbox, post, sequence, rate
        self._channels: defaultdict[int, Channel] = defaultdict(lambda: Channel(rate))
        # For each site, the sequence numbers of its unanswered probes, and the session that each asks about.
        self._probes: defaultdict[int, dict[int, tuple[int, int | None]]] = defaultdict(dict)
        self.rewire(sites)

    def rewire(self, sites: Mapping[int, Site]) -> None:
        self.endpoints = {site: upf.pfcp for site, upf in sites.items()}
        self.site_at = {endpoint: site for site, endpoint in self.endpoints.items()}

    def submit(self, site: int, request: Request, priority: int) -> None:
        self._channels[site].submit(request, priority, self._clock.now)

    def hasten(self, site: int, sequence: int, priority: int) -> None:
        self._channels[site].hasten(sequence, priority, self._clock.now)

    def withdraw(self, site: int, sequence: int) -> bool:
        return self._channels[site].withdraw(sequence)

    def charge(self, site: int) -> None:
        self._channels[site].charge(self._clock.now)

    def queued(self, site: int, priority: int) -> int:
        return self._channels[site].queued(priority)

    def holds_back(self, site: int, sequence: int) -> bool:
        return self._channels[site].holds_back(sequence)

    def load(self, site: int) -> Load:
        return self._channels[site].load(self._clock.now)

    def probe(
        self, site: int, kind: int, ies: Ies, seid: int = 0, upf_seid: int | None = None, sequence: int = 0
    ) -> int:
        """Returns its sequence number, which `sequence` takes to repeat it."""
        sequence, probes = sequence or self._sequence.next(), self._probes[site]
        probes[sequence] = seid, upf_seid
        if kind != Msg.HEARTBEAT:
            self.charge(site)
        if len(probes) > _PROBES_KEPT:
            del probes[next(iter(probes))]
        self._outbox.send(Message(kind, sequence, upf_seid, pack(ies)).encode(), self.endpoints[site])
        return sequence

    def reset(self, site: int) -> None:
        """The UPF begins a new life, so nothing that was asked of its last one counts any more."""
        self._channels[site], self._probes[site] = Channel(self._rate), {}

    def is_struggling(self, site: int) -> bool:
        return self._channels[site].struggling

    def any_outstanding(self, sites: Iterable[int]) -> bool:
        return any(map(self._channels.__getitem__, sites))

    def take_response(self, site: int, response: Message) -> None:
        response.ies()  # A malformed response counts as lost.
        if response.sequence in self._probes[site]:
            self._post(ProbeAnswered(site, response, *self._probes[site].pop(response.sequence)))
            return
        request = self._channels[site].answered(response.type, response.sequence)
        ies = values.response_ies(response, request.our_seid if request else 0)
        if response.type - 1 in _ON_A_COPY and response.seid and values.flags(ies, Ie.CAUSE) == Cause.ACCEPTED:
            # The header names the session that was changed. A UPF gives a lost session's SEID to another.
            is_foreign = (
                response.seid != request.our_seid if request else not self._sequence.is_recent(response.sequence)
            )
            if is_foreign:
                self._post(CopyDisturbed(site, response.seid))
                ies = [values.cause(Cause.SESSION_NOT_FOUND)]
        if request:
            self._post(CopyAnswered(site, request, ies))

    def busy(self) -> list[int]:
        """The sites that have requests queued or unanswered."""
        return [site for site, channel in self._channels.items() if channel]

    def send_due(self, site: int, profile: Profile) -> None:
        first_wait = FIRST_WAIT_SECONDS if profile.remembers_responses else _WARY_WAIT_SECONDS
        datagrams, abandoned = self._channels[site].due(self._clock.now, first_wait)
        self._outbox.send_all(datagrams, self.endpoints[site])
        for request in abandoned:
            self._post(CopyAnswered(site, request, None))

    def next_due(self, sites: Iterable[int]) -> float:
        return min((self._channels[site].next_due() for site in sites), default=math.inf)
