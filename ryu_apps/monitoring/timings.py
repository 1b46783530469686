"""How long an SMF waits for our responses, and how long commits take. Only the I/O side sees all of either."""

from __future__ import annotations

import time
from collections import OrderedDict, deque
from collections.abc import Iterable

from prometheus_client import Histogram

from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp.numbers import Msg

SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_REQUESTS = {Msg.ESTABLISHMENT: "establishment", Msg.MODIFICATION: "modification", Msg.DELETION: "deletion"}
_SEQUENCE = slice(12, 15)  # Where a session message's header has it.
_MOST_OPEN = 50_000  # A stranger's request is never answered.


class Timings:
    def __init__(self) -> None:
        text = "From reading an SMF's request to sending its response."
        self.responses = Histogram("anchor_pfcp_response_seconds", text, ["request"], buckets=SECONDS, registry=None)
        text = "From a change to the store's word that it is safe."
        self.commits = Histogram("anchor_commit_seconds", text, buckets=SECONDS, registry=None)
        self._of_response = {kind + 1: self.responses.labels(name) for kind, name in _REQUESTS.items()}
        self._asked: OrderedDict[tuple[Endpoint, bytes], float] = OrderedDict()
        self._saved: deque[tuple[int, float]] = deque()

    def received(self, datagrams: Iterable[tuple[bytes, Endpoint]]) -> None:
        now = time.monotonic()
        for datagram, peer in datagrams:
            if len(datagram) > _SEQUENCE.stop and datagram[1] in _REQUESTS:
                self._asked.setdefault((peer, datagram[_SEQUENCE]), now)
        while len(self._asked) > _MOST_OPEN:
            self._asked.popitem(last=False)

    def sent(self, datagrams: Iterable[tuple[bytes, Endpoint]]) -> None:
        now = time.monotonic()
        for datagram, peer in datagrams:
            if datagram[1] in self._of_response and (asked := self._asked.pop((peer, datagram[_SEQUENCE]), None)):
                self._of_response[datagram[1]].observe(now - asked)

    def saving(self, commit: int) -> None:
        self._saved.append((commit, time.monotonic()))

    def stored(self, up_to: int) -> None:
        while self._saved and self._saved[0][0] <= up_to:
            self.commits.observe(time.monotonic() - self._saved.popleft()[1])
