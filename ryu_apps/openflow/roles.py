"""OpenFlow roles. We write to a switch only as its master, so two controllers can never both steer it.

A new connection is EQUAL and could write, so `Switches` is given it only with the reply that says MASTER. A switch
refuses a role request whose `generation_id` is older than its own. Ours has three parts, from the top:

    counter   32 bits   rises every second on a few of our switches in turn, which shows others that we are alive
    identity  20 bits   the same for controllers that stand in for each other, and across a restart
    epoch     12 bits   of two leaders that claim a switch from the same reading, the later one wins
"""

from __future__ import annotations

import logging
import math
import time
import weakref
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import eventlet
import eventlet.event

from anchor_core.network.wiring import Wiring
from ryu_apps.openflow.switches import Switches
from ryu_apps.process.framework import ofproto, parser

LOG = logging.getLogger(__name__)
_BEAT_SECONDS, _SWITCHES_PER_BEAT = 1.0, 8
_STILL_SECONDS = 3.0  # A stranger none of whose counters has risen for this long is gone.
_ARRIVAL_SECONDS = 9.0  # Open vSwitch calls at least every 8 s.
_COUNT, _IDENTITIES, _EPOCHS = 1 << 32, 1 << 20, 1 << 12
_JUMP = 16 * _COUNT  # A claim must outrun the beats that the old master sends meanwhile.
_UNSET = 2**64 - 1
_ASK, _MASTER, _SLAVE = ofproto.OFPCR_ROLE_NOCHANGE, ofproto.OFPCR_ROLE_MASTER, ofproto.OFPCR_ROLE_SLAVE


@dataclass(eq=False)
class _Peer:
    switch: int
    datapath: Any
    knows_roles: bool
    xid: int | None = None  # It names the request on its way.
    asked: int = _ASK
    held: int | None = None  # Our generation, while we are its master.
    lost: bool = False  # It was ours in this epoch.


class Roles:
    """`may_claim()` says whether we are sure to lead just now. `give_way()` must end in a call of `follow`."""

    def __init__(
        self,
        wiring: Wiring,
        switches: Switches,
        used: bool,
        may_claim: Callable[[], bool],
        give_way: Callable[[], None],
    ) -> None:
        self._switches, self._used, self._may_claim, self._give_way = switches, used, may_claim, give_way
        self._wiring, self._names = wiring, wiring.names
        self._unlisted: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # By datapath id.
        self._identity, self._turn = 0, 0
        self._epoch: int | None = None
        self._peers: dict[int, _Peer] = {}
        self._strangers: dict[int, int] = {}  # Another controller's last generation, by switch.
        self._stranger_seen_at = -math.inf
        self._expected_until = time.monotonic() + _ARRIVAL_SECONDS * used
        self.fenced = ""  # Why we have stopped for good.
        self.cleared = eventlet.event.Event()  # Sent once the network is known to have no other controller.

    @property
    def waiting(self) -> str:
        theirs = [self._names[switch] for switch in self._strangers if switch in self._peers]
        return f"switch {theirs[0]} has had another master, which may still be there" if theirs else ""

    def lead(self, identity: str, epoch: int) -> None:
        self._identity = zlib.crc32(identity.encode()) % _IDENTITIES
        self._begin(epoch)

    def follow(self) -> None:
        """Give up the switches, and hold them as a slave."""
        self._begin(None)

    def absent(self) -> list[str]:
        return [name for name, switch in self._wiring.index.items() if switch not in self._peers]

    def expect(self, switches: Mapping[str, int]) -> None:
        """Call it before the wiring changes to these switches. A new switch then calls again, to be checked."""
        for peer in list(self._peers.values()):
            if switches.get(self._names[peer.switch]) != peer.datapath.id:
                self.disconnected(peer.datapath)
                self._switches.hang_up(peer.datapath)
        for dpid in switches.values():
            if datapath := self._unlisted.pop(dpid, None):
                self._switches.hang_up(datapath)

    def beat_for_ever(self) -> None:
        while True:
            if time.monotonic() >= self._expected_until:
                self._clear()
            eventlet.sleep(_BEAT_SECONDS)
            ours = [peer for peer in self._peers.values() if peer.held is not None and peer.knows_roles]
            self._turn = self._turn + _SWITCHES_PER_BEAT if self._turn + _SWITCHES_PER_BEAT < len(ours) else 0
            for peer in ours[self._turn : self._turn + _SWITCHES_PER_BEAT]:
                if peer.xid is None and peer.held is not None:
                    self._request(peer, _MASTER, peer.held + _COUNT)
            for peer in list(self._peers.values()) if self._epoch is not None else ():
                if peer.xid is None and peer.held is None:
                    self._ask(peer)

    def _begin(self, epoch: int | None) -> None:
        self._epoch, self._strangers = epoch, {}
        for peer in self._peers.values():
            self._release(peer)
            peer.lost = False
            self._ask(peer)

    # The library's events.

    def connected(self, datapath: Any) -> None:
        switch = self._wiring.switch_with_dpid.get(datapath.id)
        if switch is None:
            LOG.warning("the switch with datapath id %#x is not in the inventory, and is left alone", datapath.id)
            self._unlisted[datapath.id] = datapath
            return
        if old := self._peers.get(switch):  # The gate has found it dead.
            self._switches.hang_up(old.datapath)
        self._peers[switch] = _Peer(switch, datapath, knows_roles=self._used)
        self._ask(self._peers[switch])

    def disconnected(self, datapath: Any) -> None:
        if peer := self._of(datapath):
            self._release(self._peers.pop(peer.switch))

    def replied(self, message: Any) -> None:
        peer = self._of(message.datapath)
        if peer is None or message.xid != peer.xid:
            return
        peer.xid = None
        if peer.asked == _MASTER and message.role == _MASTER and self._epoch is not None:
            self._take(peer, message.generation_id)
        elif peer.asked != _SLAVE:
            self._consider(peer, message.role, message.generation_id)

    def failed(self, message: Any) -> None:
        peer, error = self._of(message.datapath), (message.type, getattr(message, "code", None))
        if peer is None:
            return
        is_stale = message.xid == peer.xid and error == (ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE)
        if is_stale or (error == (ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE) and peer.held is not None):
            peer.lost |= peer.held is not None
            self._release(peer)
            self._request(peer, _ASK)
        elif message.xid == peer.xid:
            LOG.warning("switch %s knows no roles, so it would obey a second controller", self._names[peer.switch])
            peer.xid, peer.knows_roles = None, False
            self._ask(peer)

    # Deciding.

    def _ask(self, peer: _Peer) -> None:
        if peer.knows_roles:
            self._request(peer, _ASK)
        elif self._epoch is not None and self._may_claim():
            self._take(peer, 0)

    def _consider(self, peer: _Peer, role: int, generation: int) -> None:
        self._release(peer)
        is_ours = generation // _EPOCHS % _IDENTITIES == self._identity
        if self._epoch is not None and (is_ours or generation == _UNSET or self._stranger_is_gone(peer, generation)):
            if self._may_claim():  # After the reading, so that a later leader's reading is no older than ours.
                counted = generation - generation % _COUNT + _JUMP
                self._request(peer, _MASTER, counted + self._identity * _EPOCHS + self._epoch % _EPOCHS)
                return
            if is_ours and peer.lost:
                self._give_way()
        if role != _SLAVE and peer.xid is None:
            self._request(peer, _SLAVE, generation)

    def _stranger_is_gone(self, peer: _Peer, generation: int) -> bool:
        """If it is not, and we have no more than half of the switches, it is we who go."""
        before, now = self._strangers.get(peer.switch), time.monotonic()
        if generation != before:
            self._strangers[peer.switch], self._stranger_seen_at = generation, now
        is_alive = before not in (None, generation)
        if is_alive and 2 * sum(other.held is not None for other in self._peers.values()) <= len(self._wiring.index):
            self.fenced = (
                f"another controller is master of switch {self._names[peer.switch]}, so this one is fenced off and "
                "changes nothing: stop one of them, and restart this one if it is to stay. "
                "Controllers that stand in for each other need the same `etcd` and `etcd_prefix`"
            )
            LOG.error("%s", self.fenced)
            self._give_way()
        unseen = len(self._wiring.index) - len(self._peers)  # Its beats may be on those just now.
        return now > self._stranger_seen_at + _STILL_SECONDS + _BEAT_SECONDS * unseen / _SWITCHES_PER_BEAT

    def _take(self, peer: _Peer, generation: int) -> None:
        is_new, peer.held = peer.held is None, generation
        if is_new:
            self._strangers.pop(peer.switch, None)
            self._switches.connected(peer.datapath)
            self._clear()

    def _clear(self) -> None:
        if not (self.cleared.ready() or self.fenced or self.waiting):
            self.cleared.send()

    def _release(self, peer: _Peer) -> None:
        if peer.held is not None:
            peer.held = None
            self._switches.disconnected(peer.datapath)

    def _request(self, peer: _Peer, role: int, generation: int = 0) -> None:
        """Never waits. If the switch does not read, the next beat asks again."""
        datapath, peer.xid = peer.datapath, None
        if datapath.send_q is not None and not datapath.send_q.full():
            request = parser.OFPRoleRequest(datapath, role, generation % 2**64)
            peer.xid, peer.asked = datapath.set_xid(request), role
            datapath.send_msg(request)

    def _of(self, datapath: Any) -> _Peer | None:
        peer = self._peers.get(self._wiring.switch_with_dpid.get(datapath.id, -1))
        return peer if peer and peer.datapath is datapath else None
