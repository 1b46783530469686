"""An SMF's node on a UDP socket and the real clock, with a thread of its own."""

from __future__ import annotations

import contextlib
import heapq
import itertools
import select
import threading
import time
from collections.abc import Callable

from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp.wire import Message
from anchor_lab.smf.habits import SmfHabits
from anchor_lab.smf.node import SmfNode
from mininet_topos.namespaces import udp_socket, waiting

_POLL_MILLISECONDS = 10


class PfcpPeer:
    """Every callback runs with `lock` held. Hold it to use `node` or `later`, and wait on it for what they change."""

    def __init__(
        self,
        habits: SmfHabits,
        local: Endpoint,
        remote: Endpoint,
        on_report: Callable[[Message], Message | None],
        on_silence: Callable[[], None],
    ) -> None:
        self.lock = threading.Condition()
        self._socket, self._remote = udp_socket(*local), remote
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self.node = SmfNode(habits, local[0], time.time(), self._send, self.later, on_report, on_silence)
        threading.Thread(target=self._run, daemon=True).start()

    def later(self, delay: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._timers, (time.monotonic() + delay, next(self._order), action))

    def _run(self) -> None:
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        while True:
            poller.poll(_POLL_MILLISECONDS)
            with self.lock:
                for datagram, _ in waiting(self._socket, 1024):
                    self.node.receive(datagram)
                now = time.monotonic()
                while self._timers and self._timers[0][0] <= now:
                    heapq.heappop(self._timers)[2]()
                self.lock.notify_all()

    def _send(self, datagram: bytes) -> None:
        with contextlib.suppress(OSError):  # A fault has dropped it.
            self._socket.sendto(datagram, self._remote)
