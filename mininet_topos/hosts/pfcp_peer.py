"""The lab SMF's socket: requests go out in order for each session, and again until they are answered."""

from __future__ import annotations

import contextlib
import itertools
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp.numbers import REQUESTS
from anchor_core.pfcp.wire import Ies, Message, decode, pack
from mininet_topos.namespaces import LabError, udp_socket, waiting

_WINDOW, _RETRY_SECONDS, _PATIENCE_SECONDS = 512, 1.0, 120.0


class _Request(NamedTuple):
    session: int
    message: Message
    answer: Future[Ies]


class PfcpPeer:
    """`answer` gives the response to the other side's request, and `note` sees each response once."""

    def __init__(
        self, local: Endpoint, remote: Endpoint, answer: Callable[[Message], Message], note: Callable[[Message], None]
    ) -> None:
        self._socket, self._remote, self._answer, self._note = udp_socket(*local), remote, answer, note
        self._sequences = itertools.count(1)
        self._changed = threading.Condition()
        self._queues: dict[int, deque[_Request]] = {}  # By session. Only the first of each may be sent.
        self._ready: deque[_Request] = deque()
        self._sent: dict[int, tuple[_Request, float, float]] = {}  # By sequence: with when first and last sent.
        threading.Thread(target=self._run, daemon=True).start()

    def ask(self, session: int, kind: int, seid: int | None, ies: Ies) -> Future[Ies]:
        with self._changed:
            request = _Request(session, Message(kind, next(self._sequences), seid, pack(ies)), Future())
            if session not in self._queues:
                self._ready.append(request)
            self._queues.setdefault(session, deque()).append(request)
        return request.answer

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._queues)

    def _run(self) -> None:
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        while True:
            poller.poll(10)
            with self._changed:
                for datagram, peer in waiting(self._socket):
                    for message in decode(datagram):
                        self._receive(message, peer)
                self._transmit(time.monotonic())

    def _receive(self, message: Message, peer: Endpoint) -> None:
        if message.type in REQUESTS:
            self._send(self._answer(message), peer)
        elif message.sequence in self._sent:
            request = self._sent.pop(message.sequence)[0]
            self._note(message)
            request.answer.set_result(message.ies())
            queue = self._queues[request.session]
            queue.popleft()
            if queue:
                self._ready.append(queue[0])
            else:
                del self._queues[request.session]
                self._changed.notify_all()

    def _transmit(self, now: float) -> None:
        due = [(request, first) for request, first, last in self._sent.values() if now > last + _RETRY_SECONDS]
        due += [(self._ready.popleft(), now) for _ in range(min(len(self._ready), _WINDOW - len(self._sent)))]
        for request, first in due:
            if now > first + _PATIENCE_SECONDS:
                raise LabError(f"the controller left the SMF without an answer for {_PATIENCE_SECONDS:.0f} s")
            self._sent[request.message.sequence] = (request, first, now)
            self._send(request.message, self._remote)

    def _send(self, message: Message, peer: Endpoint) -> None:
        with contextlib.suppress(OSError):  # A fault has dropped it.
            self._socket.sendto(message.encode(), peer)
