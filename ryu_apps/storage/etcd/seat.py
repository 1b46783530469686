"""Takes part in the election, and holds the N4 address while we lead.

It runs in a real thread, so that a busy event loop does not look like a dead one. The loop only reads and sets plain
attributes here, because eventlet's locks cannot be shared between threads.
"""

from __future__ import annotations

import math
import time
import uuid

import eventlet.patcher
import msgspec

from anchor_core.control.leadership import STEPS, Election, Seat, Step
from ryu_apps.configuration.config import Config
from ryu_apps.storage.etcd.client import Etcd, Json, get, has_revision, has_value, put
from ryu_apps.storage.etcd.n4_address import N4Address
from ryu_apps.storage.store import StoreError

_STUCK_SECONDS = 30.0  # An event loop that has not turned for this long is not merely busy.
_ANSWER_SHARE = 0.4  # A share of `takeover_seconds`, which leaves time to renew at another node.
_sleep, _Thread = eventlet.patcher.original("time").sleep, eventlet.patcher.original("threading").Thread


class SeatKeeper:
    def __init__(self, config: Config) -> None:
        app, self._seconds = config.app, config.app.takeover_seconds
        self._etcd = Etcd(app, _ANSWER_SHARE * self._seconds)
        self._key = self._etcd.key("seat")
        self._address = N4Address(app.n4_interface, config.control.pfcp_address) if app.n4_interface else None
        self._election = Election(Seat("", self._seconds))
        self._resignation: tuple[Seat, str] | None = None
        self.eligible_until = -math.inf
        self.loop_turned_at = time.monotonic()
        self.trouble: StoreError | None = None
        self.address_trouble = ""

    def start(self, url: str) -> None:
        self._election = Election(Seat(uuid.uuid4().hex, self._seconds, url))
        _Thread(target=self._run, daemon=True).start()

    @property
    def held(self) -> Seat | None:
        return self._election.held

    @property
    def seen(self) -> Seat | None:
        return self._election.seen

    def without_lease_for(self) -> float:
        """Negative while nobody else can have the seat."""
        return time.monotonic() - self._election.lease_until

    def fence(self, seat: Seat) -> Json:
        return has_value(self._key, msgspec.json.encode(seat))

    def resign(self, seat: Seat, successor: str = "") -> None:
        """The caller must stop acting at once, before it lets another green thread run."""
        self._resignation = seat, successor

    @property
    def is_resigning(self) -> bool:
        return self._resignation is not None

    def _run(self) -> None:
        election = self._election
        while True:
            began, resignation = time.monotonic(), self._resignation
            if resignation or began > self.loop_turned_at + _STUCK_SECONDS:
                seat, successor = resignation or (election.held, "")
                step = election.leave(successor) if election.held == seat else None
                self._follow_with_address()
            else:
                step = election.next_step(began < self.eligible_until)
            if step:
                self._take(step)
            if resignation:
                self._resignation = None
            self._follow_with_address()
            if not (step and not self.trouble and election.is_free() and began < self.eligible_until):
                _sleep(max(began + self._seconds / STEPS - time.monotonic(), 0.001))

    def _take(self, step: Step) -> None:
        sent_at, read = time.monotonic(), [get(self._key)]
        try:
            if step.seat is None:
                outcome = self._etcd.transact(read)
            else:
                guard = self.fence(step.if_seat) if step.if_seat else has_revision(self._key, step.if_revision)
                outcome = self._etcd.transact([put(self._key, msgspec.json.encode(step.seat)), *read], [guard], read)
            found = next(iter(outcome.ranges[0]), None)
            seat = msgspec.json.decode(found.value, type=Seat) if found else None
        except Exception as error:  # Whatever it is, this thread must go on.
            unreadable = StoreError(f"the seat on etcd cannot be read: {error}")
            self.trouble = error if isinstance(error, StoreError) else unreadable
            return
        revision, self.trouble = found.mod_revision if found else 0, None
        self._election.answered(step, outcome.succeeded, seat, revision, sent_at, time.monotonic())

    def _follow_with_address(self) -> None:
        """Without a quorum we keep it, to answer heartbeats. But not after a freeze, nor against a rival."""
        address, election, now = self._address, self._election, time.monotonic()
        if address is None:
            return
        is_sure = now < election.lease_until
        if address.hears_a_rival() and not is_sure:
            election.leave()
        try:
            if election.held and (is_sure or address.is_held(now)):
                address.hold(now)
            else:
                address.release()
            self.address_trouble = ""
        except OSError as error:
            self.address_trouble = f"the N4 address cannot be set on n4_interface: {error}"
