"""The SMFs that are associated with us, and our reports on their way to them."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import Post, ReportAnswered, SmfGone
from anchor_core.control.n4.responses import Responses
from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.channel import Channel, Request
from anchor_core.pfcp.wire import Message

LOG = logging.getLogger(__name__)
_REPORTS_PER_SECOND = 5_000.0


@dataclass
class Smf:
    stamp: int
    port: int
    channel: Channel


class Smfs:
    def __init__(
        self, clock: Clock, outbox: Outbox, post: Post, responses: Responses, port: int, stored: Mapping[str, Any]
    ) -> None:
        self._clock, self._outbox, self._post, self._responses, self._port = clock, outbox, post, responses, port
        self._by_address = {
            address: Smf(record["stamp"], record["port"], Channel(_REPORTS_PER_SECOND))
            for address, record in stored.items()
        }

    def __contains__(self, smf: str) -> bool:
        return smf in self._by_address

    def addresses(self) -> list[str]:
        return sorted(self._by_address)

    def associate(self, peer: Endpoint, stamp: int) -> None:
        smf = self._by_address.get(peer[0])
        if smf is None or smf.stamp != stamp:
            self.dissociate(peer[0])
            smf = self._by_address[peer[0]] = Smf(stamp, peer[1], Channel(_REPORTS_PER_SECOND))
            LOG.info("the SMF at %s has associated", peer[0])
        smf.port = peer[1]
        self._outbox.store("smf", peer[0], {"stamp": stamp, "port": peer[1]})

    def note_stamp(self, peer: Endpoint, stamp: int) -> None:
        smf = self._by_address.get(peer[0])
        if smf and values.is_later(stamp, smf.stamp):
            self.associate(peer, stamp)

    def dissociate(self, address: str) -> None:
        self._responses.forget(address)
        if self._by_address.pop(address, None):
            self._outbox.store("smf", address, None)
            self._post(SmfGone(address))

    def submit(self, smf: str, request: Request, urgent: bool) -> None:
        self._by_address[smf].channel.submit(request, urgent)

    def take_response(self, response: Message, peer: Endpoint) -> None:
        ies, smf = response.ies(), self._by_address.get(peer[0])
        if smf and (request := smf.channel.answered(response)):
            self._post(ReportAnswered(request, ies))

    def send_due(self) -> None:
        for address, smf in self._by_address.items():
            datagrams, abandoned = smf.channel.due(self._clock.now)
            for datagram in datagrams:
                self._outbox.send(datagram, (address, self._port or smf.port))
            for request in abandoned:
                self._post(ReportAnswered(request, None))

    def next_due(self) -> float:
        return min((smf.channel.next_due() for smf in self._by_address.values()), default=math.inf)
