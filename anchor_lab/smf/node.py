"""An SMF's side of N4, without a socket or a clock: its association, its heartbeats, and its patience."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Optional

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import REQUESTS, Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, decode, pack
from anchor_lab.smf.habits import SmfHabits
from anchor_lab.smf.strictness import check_message

Done = Callable[[Optional[Ies]], None]  # Gets the response, or None when the SMF gives up.


class _Pending(NamedTuple):
    kind: int
    done: Done


class SmfNode:
    """One life of an SMF. `send` takes a datagram for the UPF, and `later` a delay and what to call after it.

    `on_report` returns the response to a Session Report Request, or None to ignore it. `on_silence` is called when
    a heartbeat has failed.
    """

    def __init__(
        self,
        habits: SmfHabits,
        address: str,
        started: float,
        send: Callable[[bytes], None],
        later: Callable[[float, Callable[[], None]], None],
        on_report: Callable[[Message], Message | None],
        on_silence: Callable[[], None],
    ) -> None:
        self.habits = habits
        self.associated = False
        self.repeats = self.given_up = 0  # Of session requests.
        self._send, self._later, self._on_report, self._on_silence = send, later, on_report, on_silence
        self._node_id, self._stamp = values.node_id(address), (Ie.RECOVERY_TIME_STAMP, values.time_stamp(started))
        self._sequences = itertools.count(1)
        self._pending: dict[int, _Pending] = {}
        self._running = True
        self._associate()

    def stop(self) -> None:
        self._running, self._pending = False, {}

    def request(self, kind: int, seid: int | None, ies: Ies, done: Done) -> None:
        if self._running:
            sequence = next(self._sequences)
            self._pending[sequence] = _Pending(kind, done)
            self._transmit(sequence, Message(kind, sequence, seid, pack(ies)).encode(), 0)

    def receive(self, datagram: bytes) -> None:
        for message in decode(datagram) if self._running else ():
            check_message(message)
            pending = self._pending.get(message.sequence)
            if message.type == Msg.HEARTBEAT:
                self._send(Message(message.type + 1, message.sequence, None, pack([self._stamp])).encode())
            elif message.type == Msg.REPORT and (response := self._on_report(message)):
                self._send(response.encode())
            elif message.type not in REQUESTS and pending and message.type == pending.kind + 1:
                self._pending.pop(message.sequence).done(message.ies())

    def _transmit(self, sequence: int, datagram: bytes, sent: int) -> None:
        if sequence not in self._pending:
            return
        about_a_session = self._pending[sequence].kind >= Msg.ESTABLISHMENT
        if sent == self.habits.sends:
            self.given_up += about_a_session
            self._pending.pop(sequence).done(None)
        else:
            self.repeats += about_a_session and sent > 0
            self._send(datagram)
            self._later(self.habits.retry_seconds, functools.partial(self._transmit, sequence, datagram, sent + 1))

    def _associate(self) -> None:
        self.request(Msg.ASSOCIATION_SETUP, None, [self._node_id, self._stamp], self._association_answered)

    def _association_answered(self, response: Ies | None) -> None:
        self.associated = is_accepted(response)
        if self.associated:
            self._later(self.habits.heartbeat_seconds, self._beat)
        else:
            self._later(0 if response is None else self.habits.retry_seconds, self._associate)

    def _beat(self) -> None:
        self.request(Msg.HEARTBEAT, None, [self._stamp], self._heartbeat_answered)

    def _heartbeat_answered(self, response: Ies | None) -> None:
        if response is None:
            self.associated = False
            self._on_silence()
            self._associate()
        else:
            self._later(self.habits.heartbeat_seconds, self._beat)


def is_accepted(response: Ies | None) -> bool:
    return response is not None and values.read_cause(response) == Cause.ACCEPTED


def report_response(report: Message, upf_seid: int | None) -> Message:
    """`upf_seid` is None if the SMF has no such session."""
    cause = Cause.SESSION_NOT_FOUND if upf_seid is None else Cause.ACCEPTED
    return Message(Msg.REPORT + 1, report.sequence, upf_seid or 0, pack([values.cause(cause)]))
