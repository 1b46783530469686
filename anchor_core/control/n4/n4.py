"""The entrance to N4: our PFCP peers, the requests on their way to them, and our responses."""

from __future__ import annotations

from anchor_core.control import messages
from anchor_core.control.n4.endpoint import PfcpEndpoint
from anchor_core.control.n4.outages import Outages
from anchor_core.control.n4.responses import Responses
from anchor_core.control.n4.sequence import SequenceNumbers
from anchor_core.control.n4.smfs import Smfs
from anchor_core.control.n4.upf_links import UpfLinks
from anchor_core.control.owner import Context, Json, Owner, Stored
from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause
from anchor_core.pfcp.wire import Message


class N4(Owner):
    def __init__(self, context: Context, stored: Stored) -> None:
        clock, outbox, post, options = context.clock, context.outbox, context.post, context.options
        self._context, meta = context, stored.get("meta", {})
        stamp = self._stamp = meta.get("stamp", clock.stamp())
        sequence = context.sequence = SequenceNumbers(outbox, meta.get("sequence", int(clock.unix_time * 1000)))
        responses = Responses(clock, outbox, values.node_id(options.pfcp_address), stored.get("answer", {}))
        known = stored.get("smf", {})
        smfs = Smfs(clock, outbox, post, responses, sequence, our_stamp=stamp, port=options.smf_port, stored=known)
        upfs = UpfLinks(clock, outbox, post, sequence, context.wiring.sites, options.pfcp_rate)
        context.responses, context.smfs, context.upfs = self._responses, self._smfs, self._upfs = responses, smfs, upfs
        self._outages = Outages(clock, outbox, post, options, meta)
        self._endpoint = PfcpEndpoint(context, stamp, smfs, upfs, responses)
        self.handlers = {messages.OutageEnded: lambda _: self._endpoint.renew_smf_associations()}

    def rewire(self) -> None:
        self._upfs.rewire(self._context.wiring.sites)

    def admit_smfs(self, peers: tuple[str, ...]) -> None:
        self._endpoint.admit_smfs(peers)

    def decide(self) -> None:
        self._outages.tick()

    def send(self) -> None:
        anchors = self._context.anchors
        for site in filter(anchors.is_in_service, self._upfs.busy()):
            self._upfs.send_due(site, anchors.profile(site))
        self._smfs.tick()
        self._responses.tick()

    def next_due(self) -> float:
        upfs_due = self._upfs.next_due(filter(self._context.anchors.is_in_service, self._upfs.busy()))
        return min(upfs_due, self._smfs.next_due(), self._outages.next_due())

    def receive(self, message: Message, peer: Endpoint) -> None:
        self._endpoint.receive(message, peer)

    def heartbeat_responses(self, datagram: bytes, peer: Endpoint) -> list[tuple[bytes, Endpoint]]:
        return list(self._endpoint.heartbeat_responses(datagram, peer))

    def take_heartbeat_responses(self, datagram: bytes, peer: Endpoint) -> None:
        self._endpoint.take_heartbeat_responses(datagram, peer)

    def stamp(self) -> int:
        """Our recovery stamp, as the SMFs know it."""
        return int(self._stamp)

    def status(self) -> Json:
        return {
            "smfs": self._smfs.addresses(),
            "smfs_silent": self._smfs.addresses(only_silent=True),
            "pfcp": {"refused_in_overload": self._responses.refusals[Cause.CONGESTION]},
        }
