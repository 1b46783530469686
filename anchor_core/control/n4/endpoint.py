"""The PFCP endpoint, which sorts what arrives. To an SMF we are one UPF, and to each UPF we are the SMF."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import ip_address, ip_network

from anchor_core.control.messages import CopyReported, SessionRequested, UpfAsked
from anchor_core.control.n4.responses import Responses, requester_of
from anchor_core.control.n4.smfs import Smfs
from anchor_core.control.n4.upf_links import UpfLinks
from anchor_core.control.owner import Context
from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import EMPU, FTUP, REQUESTS, Cause, Ie, Msg
from anchor_core.pfcp.wire import Message, Refusal, decode, find, pack, require, without

LOG = logging.getLogger(__name__)
_ACCEPTED = values.cause(Cause.ACCEPTED)
_WITH_NODE_ID = (Msg.ESTABLISHMENT, Msg.ASSOCIATION_UPDATE, Msg.ASSOCIATION_RELEASE)
_FEATURES = (Ie.UP_FUNCTION_FEATURES, bytes([FTUP, EMPU]))


class PfcpEndpoint:
    """`stamp` is our recovery stamp as SMFs know it. It is stored, so they never see us restart."""

    def __init__(self, context: Context, stamp: int, smfs: Smfs, upfs: UpfLinks, responses: Responses) -> None:
        self._context, self._outbox, self._post, self._stamp = context, context.outbox, context.post, stamp
        self._smfs, self._upfs, self._responses = smfs, upfs, responses
        self._smf_peers, self._node_id = context.options.smf_peers, values.node_id(context.options.pfcp_address)
        context.outbox.store("meta", "stamp", stamp)

    def admit_smfs(self, peers: tuple[str, ...]) -> None:
        self._smf_peers = peers

    def receive(self, message: Message, peer: Endpoint) -> None:
        site = self._site_of(peer)
        if site is None and not _is_within(peer[0], self._smf_peers):
            return
        if message.version != 1:
            if message.type != Msg.VERSION_NOT_SUPPORTED:
                self._outbox.send(Message(Msg.VERSION_NOT_SUPPORTED, message.sequence, None, b"").encode(), peer)
            return
        try:
            if site is None:
                self._from_smf(message, peer)
            else:
                self._from_upf(site, message, peer)
        except Refusal as refusal:
            if message.type in REQUESTS:
                self._refuse(message, peer, refusal, site)

    def renew_smf_associations(self) -> None:
        """After an outage (TS 29.244, 6.2.6.3). Open5GS has dropped us by then, and would not ask again for seconds."""
        self._smfs.ask_all(Msg.ASSOCIATION_SETUP, pack([self._node_id, self._stamp_for(None), _FEATURES]))

    def heartbeat_responses(self, datagram: bytes, peer: Endpoint) -> Iterator[tuple[bytes, Endpoint]]:
        """Changes nothing, so these need wait for no commit."""
        site = self._site_of(peer)
        if site is not None or _is_within(peer[0], self._smf_peers):
            for message in decode(datagram):
                if message.type == Msg.HEARTBEAT and message.version == 1:
                    yield (
                        Message(message.type + 1, message.sequence, None, pack([self._stamp_for(site)])).encode(),
                        peer,
                    )

    def take_heartbeat_responses(self, datagram: bytes, peer: Endpoint) -> None:
        """Takes the UPFs' heartbeat responses from a datagram, and ignores the rest of it."""
        for message in decode(datagram) if self._site_of(peer) is not None else ():
            if message.type == Msg.HEARTBEAT + 1 and message.version == 1:
                self.receive(message, peer)

    def _site_of(self, peer: Endpoint) -> int | None:
        site = self._upfs.site_at.get(peer)
        if site is not None or _is_within(peer[0], self._smf_peers):
            return site
        # A UPF may send its requests from any port.
        return next(
            (site for site in self._context.anchors.running() if self._upfs.endpoints[site][0] == peer[0]), None
        )

    def _stamp_for(self, site: int | None) -> tuple[int, bytes]:
        return values.recovery_stamp(self._stamp if site is None else self._context.anchors.our_stamp(site))

    def _refuse(self, request: Message, peer: Endpoint, refusal: Refusal, site: int | None) -> None:
        if request.type == Msg.HEARTBEAT:  # Its response has no cause.
            self._responses.respond_once(request, peer, [self._stamp_for(site)])
            return
        if request.type == Msg.ASSOCIATION_SETUP:
            refusal = Refusal(refusal.cause, str(refusal), ies=[*refusal.ies, self._stamp_for(site)])
        self._responses.refuse(requester_of(request, peer), request.type, values.seid_for_refusal(request), refusal)

    def _from_upf(self, site: int, message: Message, peer: Endpoint) -> None:
        respond = self._responses.respond_once
        if message.type not in REQUESTS:
            self._upfs.take_response(site, message)
        elif message.type == Msg.HEARTBEAT:
            respond(message, peer, [self._stamp_for(site)])
            self._post(UpfAsked(site, message.type))
        elif message.type in (Msg.ASSOCIATION_SETUP, Msg.ASSOCIATION_UPDATE):
            stamp = [self._stamp_for(site)] if message.type == Msg.ASSOCIATION_SETUP else []
            respond(message, peer, [self._node_id, _ACCEPTED, *stamp])
            self._post(UpfAsked(site, message.type))
        elif message.type not in (Msg.REPORT, Msg.NODE_REPORT):
            raise Refusal(Cause.NOT_SUPPORTED, "a UPF does not send this")
        elif self._responses.is_repeat(requester := requester_of(message, peer, self._life_of(site, message))):
            pass
        elif message.type == Msg.REPORT:
            self._post(CopyReported(site, requester, message))
        else:  # Such as a failed path to a gNB. To the SMFs it is ours.
            LOG.warning("the UPF at %s has sent a node report, which is passed on to the SMFs", peer[0])
            self._smfs.ask_all(Msg.NODE_REPORT, pack([self._node_id, *without(message.ies(), Ie.NODE_ID)]))
            self._responses.respond(requester, message.type, None, pack([self._node_id, _ACCEPTED]))

    def _life_of(self, site: int, report: Message) -> int | None:
        """A UPF that has restarted numbers its reports from the start, and may send the same bytes again.

        Usage has times in it, so there the same bytes are a repeat, even if we only thought that the UPF had restarted.
        """
        has_usage = find(report.ies(), Ie.USAGE_IN_REPORT) is not None
        return None if has_usage else self._context.anchors.our_stamp(site)

    def _from_smf(self, message: Message, peer: Endpoint) -> None:
        respond = self._responses.respond_once
        if message.type in (Msg.HEARTBEAT, Msg.HEARTBEAT + 1):
            self._smfs.note_stamp(peer, values.read_recovery_stamp(message.ies()), message.type != Msg.HEARTBEAT)
            if message.type == Msg.HEARTBEAT:
                respond(message, peer, [self._stamp_for(None)])
        elif message.type not in REQUESTS:
            self._smfs.take_response(peer, message)
        elif message.type == Msg.ASSOCIATION_SETUP:
            self._smfs.associate(peer, message.ies())
            respond(message, peer, [self._node_id, _ACCEPTED, self._stamp_for(None), _FEATURES])
        else:
            self._from_associated_smf(message, peer)

    def _from_associated_smf(self, message: Message, peer: Endpoint) -> None:
        senders = self._smfs.senders(peer, message.ies() if message.type in _WITH_NODE_ID else [])
        smf = senders[0] if senders else None
        if self._responses.is_repeat(requester := requester_of(message, peer, smf=smf)):
            pass
        elif smf is None:
            raise Refusal(Cause.NO_ASSOCIATION, "the peer has no association")
        elif message.type in (Msg.ESTABLISHMENT, Msg.MODIFICATION, Msg.DELETION):
            self._post(SessionRequested(smf, requester, message, senders[1:]))
        elif message.type == Msg.ASSOCIATION_UPDATE:
            require(message.ies(), Ie.NODE_ID, 2)
            self._responses.respond_once(message, peer, [self._node_id, _ACCEPTED])
        elif message.type == Msg.ASSOCIATION_RELEASE:
            require(message.ies(), Ie.NODE_ID, 2)
            self._smfs.dissociate(smf)
            self._responses.respond(requester, message.type, None, pack([self._node_id, _ACCEPTED]))
        else:
            raise Refusal(Cause.NOT_SUPPORTED, "this procedure is not supported")


@lru_cache(maxsize=1024)
def _is_within(address: str, networks: tuple[str, ...]) -> bool:
    return any(ip_address(address.partition("%")[0]) in ip_network(network) for network in networks)
