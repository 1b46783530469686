"""The PFCP datagrams that arrive while the state is being loaded, or cannot be stored."""

from __future__ import annotations

import time
from collections import OrderedDict
from collections.abc import Iterator

from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp.numbers import Msg

_HEARTBEATS = (bytes([Msg.HEARTBEAT]), bytes([Msg.HEARTBEAT + 1]))
_WITH_USAGE = (bytes([Msg.MODIFICATION + 1]), bytes([Msg.DELETION + 1]), bytes([Msg.REPORT]))
_MOST_REQUESTS = 2000  # The senders of any more will repeat them.
_MOST_USAGE_OCTETS, _OCTETS_EACH = 64 << 20, 300  # The second is what keeping a datagram costs beyond its size.


class KeptDatagrams:
    """An SMF's request goes stale, since the SMF gives it up. A UPF's usage does not, and the UPF says it only once."""

    def __init__(self, patience: float) -> None:
        self._patience, self._usage_octets = patience, 0
        self._usage: OrderedDict[tuple[bytes, Endpoint], None] = OrderedDict()
        self._others: OrderedDict[tuple[bytes, Endpoint], float] = OrderedDict()  # The value is when each came.

    def __bool__(self) -> bool:
        return bool(self._usage or self._others)

    def keep(self, datagram: bytes, peer: Endpoint) -> None:
        if datagram[1:2] in _WITH_USAGE:
            if (datagram, peer) not in self._usage and self._usage_octets < _MOST_USAGE_OCTETS:
                self._usage[datagram, peer] = None
                self._usage_octets += len(datagram) + _OCTETS_EACH
        elif datagram[1:2] not in _HEARTBEATS:
            self._others[datagram, peer] = time.monotonic()
            if len(self._others) > _MOST_REQUESTS:
                self._others.popitem(last=False)

    def take(self, even_stale: bool) -> Iterator[tuple[bytes, Endpoint]]:
        """The usage comes first, so that a deletion's response has it."""
        self._usage_octets = 0
        while self._usage:
            yield self._usage.popitem(last=False)[0]
        while self._others:
            kept, came_at = self._others.popitem(last=False)
            if even_stale or time.monotonic() < came_at + self._patience:
                yield kept
