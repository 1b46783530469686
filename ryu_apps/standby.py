"""Runs one of several controllers on etcd. It follows the journal, and leads while it has the seat."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import math
import time
import weakref
from typing import Any
from urllib.parse import urlsplit

import eventlet
import eventlet.semaphore
import msgspec

from anchor_core.control.clock import SKEW_SECONDS
from anchor_core.control.controller import Stored
from anchor_core.control.leadership import Seat
from anchor_core.control.packing import unpack_record
from anchor_core.control.queries import Queries
from anchor_core.errors import Conflict, InputError
from anchor_core.network.changes import Stage
from ryu_apps.monitoring.leaders_report import pack_report, unpack_report
from ryu_apps.orchestrators import Orchestrator
from ryu_apps.pfcp.port import PfcpSocket
from ryu_apps.service import Service
from ryu_apps.storage.clocks import LeadersClock
from ryu_apps.storage.etcd.client import Etcd, Full
from ryu_apps.storage.etcd.group_commit import EtcdCommit
from ryu_apps.storage.etcd.history import History
from ryu_apps.storage.etcd.journal import Journal
from ryu_apps.storage.etcd.members import Member, sign_in
from ryu_apps.storage.etcd.seat import SeatKeeper
from ryu_apps.storage.store import StoreError, Unavailable, unpacked
from ryu_apps.term import exit_if_it_fails

LOG = logging.getLogger(__name__)
_WATCH_SECONDS, _FOLLOW_SECONDS, _SIGN_IN_SECONDS = 0.01, 0.1, 1.0
_ANSWER_SECONDS = 1.0  # Then the next node is tried.
_CURRENT_SECONDS = 3.0  # A standby that has not read the journal for this long does not stand for the seat.
_UNFIT_SECONDS = 5.0  # Nor, for this long, does one that could not take over.
_VIEW_SHARE = 0.05  # A standby spends at most this share of its time rebuilding the state that it shows.
_REREAD_SECONDS = 3.0
_NOT_READ = "the state has not been read from etcd yet"
_NO_REASON = "Only the leader knows why it is here, and this controller is a standby."
_OTHER_FILES = (
    "this controller's topology, inventory or peers differ from the leader's, so it will not take over: give it the "
    "leader's files. If the leader is gone for good, `anchorctl reload` here lets it lead with its own"
)


class ElectedService(Service):
    def _open(self) -> None:
        app = self.config.app
        self._keeper, self._etcd = SeatKeeper(self.config), Etcd(app, _ANSWER_SECONDS)
        self._journal, self._journal_lock = Journal(self._etcd), eventlet.semaphore.Semaphore()
        self._members: list[Member] = []
        self._own_etcd = Etcd(app, _ANSWER_SECONDS)  # For signing in, which must not wait behind a commit.
        self._history, self._leaders_clock = History(self._own_etcd, app.etcd_compact), LeadersClock()
        self._lost_at: float | None = None  # When we found that etcd has lost some of the state.
        self._seat: Seat | None = None  # That of the present term.
        self._url = self._trouble = ""
        self._leaders_network = ""  # As last seen, also when the leader has gone.
        self._followed_at = self._unfit_until = self._view_due = -math.inf
        self._view_of, self._started_at = -1, time.time()
        # Only a leader has the port. This shows now whether we could have it.
        trial = PfcpSocket("0.0.0.0" if app.n4_interface else app.pfcp_host, 0)
        self.pfcp_port = app.pfcp_port or trial.port
        trial.close()
        self._shown = self._build({}, lambda _: None)
        self._blank = weakref.ref(self._shown)

    def _take_part(self, url: str) -> None:
        self._url = self.config.app.api_url or url
        # Applications must answer the present leader, so each term is told its own URL.
        self.config = dataclasses.replace(self.config, app=dataclasses.replace(self.config.app, api_url=self._url))
        self._keeper.start(self._url)
        for loop in (self._watch_seat, self._follow, self._sign_in, self._follow_files):
            eventlet.spawn_n(exit_if_it_fails, loop)

    # Reading.

    @property
    def queries(self) -> Queries:
        is_outdated = not self.term and self._journal.is_whole and self._view_of != self._journal.changes
        if is_outdated and time.monotonic() >= self._view_due:
            self._renew_view()
        return super().queries

    @property
    def whole_queries(self) -> Queries:
        while self._view_due == math.inf and not self.term:  # The view before it may be of any age.
            eventlet.sleep(_WATCH_SECONDS)
        queries = self.queries
        if self._shown is self._blank():
            raise Unavailable(self._trouble or _NOT_READ)
        return queries

    def _renew_view(self) -> None:
        began, self._view_of, self._view_due = time.monotonic(), self._journal.changes, math.inf
        try:
            view = self._build(unpacked(self._journal.records), lambda _: eventlet.sleep())
            self._shown = self._shown if self.term else view
        except InputError as error:  # A takeover would fail in the same way.
            self._note_unfit(error)
        finally:
            self._view_due = began + (time.monotonic() - began) / _VIEW_SHARE

    def status(self) -> dict[str, Any]:
        status, leader = super().status(), self._url if self.term else self.leader_url()
        network = self._leaders_network or self.reloader.fingerprint
        status["controllers"] = [
            {
                "name": urlsplit(one.url).netloc,
                "url": one.url,
                "role": "leader" if one.url == leader else "standby",
                "following": one.url != leader and one.following and one.network in ("", network),
            }
            for one in self._members
        ]
        if self._keeper.address_trouble:
            status.update(ready=False, errors={**status["errors"], "controller": self._keeper.address_trouble})
        if not self.term:
            absent, total = self.roles.absent(), len(self.wiring.index)
            status.update(role="standby", started_at=self._started_at, switches_down=absent, switches_unsynced=absent)
            status["switches"] = {"total": total, "connected": total - len(absent), "synced": total - len(absent)}
            if self._has_other_files():
                status["errors"]["controller"] = _OTHER_FILES
            status["ready"] = self._is_fit() and not absent and not status["errors"]
            if abs(skew := self._leaders_clock.skew() or 0.0) >= SKEW_SECONDS:
                side = "ahead of" if skew > 0 else "behind"
                status["errors"]["clock"] = (
                    f"this machine's clock is {abs(skew):.0f} s {side} the leader's: set both by NTP"
                )
            if report := self._leaders_report():
                status.update(report["status"], errors={**report["status"]["errors"], **status["errors"]})
        elif self._history.trouble:
            status["errors"]["history"] = self._history.trouble
        return status

    def anchors(self, queries: Queries) -> dict[str, Any]:
        report = self._leaders_report()
        return report["anchors"] if report else super().anchors(queries)

    def assignment(self, ue: str) -> dict[str, Any]:
        """Reasons come from the last plan and from the anchors' health, which are not stored."""
        shown = super().assignment(ue)
        if self.term:
            return shown
        return {**shown, "reason": _NO_REASON, "sessions": [{**one, "reason": None} for one in shown["sessions"]]}

    def _leaders_report(self) -> dict[str, Any] | None:
        leader = None if self.term else self.leader_url()
        return next((unpack_report(one.report) for one in self._members if one.url == leader and one.report), None)

    @property
    def store_error(self) -> StoreError | None:
        if self.term:
            return super().store_error
        if isinstance(self._keeper.trouble, Full):
            return self._keeper.trouble
        return None if self._is_fit() else Unavailable(self._trouble or _NOT_READ)

    def leader_url(self) -> str | None:
        seat = self._keeper.seen
        return seat.url if seat and seat.holder and seat.url != self._url and not self._keeper.trouble else None

    # Reloading.

    def reload(self) -> dict[str, Any]:
        outcome, self._leaders_network = super().reload(), ""
        self._note_leaders_network()
        return outcome

    def enter(self, stage: Stage, orchestrator: Orchestrator) -> None:
        super().enter(stage, orchestrator)
        self._view_of = -1

    def _has_other_files(self) -> bool:
        return self._leaders_network not in ("", self.reloader.fingerprint)

    def _note_leaders_network(self) -> None:
        leaders = (one.network for one in self._members if one.url == self.leader_url())
        self._leaders_network = "" if self.term else next(leaders, self._leaders_network)
        if self._has_other_files():
            self._keeper.eligible_until = -math.inf

    def _follow_files(self) -> None:
        while True:
            if self._has_other_files():
                with contextlib.suppress(InputError, OSError):
                    self.reloader.reload_if_it_gives(self._leaders_network)
            if self._has_other_files():
                eventlet.sleep(_REREAD_SECONDS)
            eventlet.sleep(_FOLLOW_SECONDS)

    # Handing over.

    def step_down(self) -> str:
        own = self._own_entry()
        standbys = (one for one in self._members if one.url != own.url and one.network in ("", own.network))
        fit = [one for one in standbys if one.following and one.switches >= own.switches]
        if not fit:
            raise Conflict(
                "no standby has the state, the same files and as many switches as this one: see their status"
            )
        self.leading().commit()
        self._leave("it was asked to", fit[0].url)
        return fit[0].url

    def stop(self) -> None:
        self._unfit_until = math.inf
        self._keeper.eligible_until = -math.inf
        with contextlib.suppress(StoreError):
            self.leading().commit()
        self._leave("it is stopping")
        while self._keeper.is_resigning:
            eventlet.sleep(_WATCH_SECONDS)

    def _give_way(self) -> None:
        self._leave("the switches obey another controller")

    def _leave(self, why: str, successor: str = "") -> None:
        seat, self._seat = self._seat, None
        if seat:
            LOG.warning("this controller stops leading, as %s", why)
            self._keeper.resign(seat, successor)
            self._end_term()
            self.events.publish([("reset", {})])

    # The green threads.

    def _watch_seat(self) -> None:
        keeper = self._keeper
        while True:
            keeper.loop_turned_at, held = time.monotonic(), keeper.held
            if self._seat and (held != self._seat or self._commits.deposed):
                self._leave("another has taken over")
            elif held and not self._seat and not keeper.is_resigning:
                self._take_over(held)
            eventlet.sleep(_WATCH_SECONDS)

    def _take_over(self, seat: Seat) -> None:
        deadline, app = time.monotonic() + _UNFIT_SECONDS, self.config.app
        while self._keeper.held == seat:
            try:
                with contextlib.ExitStack() as undo:
                    pfcp = PfcpSocket(app.pfcp_host, self.pfcp_port)
                    undo.callback(pfcp.close)
                    with self._journal_lock:
                        self._catch_up()
                        if self._defers():
                            self._keeper.resign(seat)
                            return
                        self._commits = EtcdCommit(self._etcd, self._journal, self._keeper, seat)
                        self._begin_term(self._commits, pfcp, unpacked(self._journal.records))
                    undo.pop_all()
            except InputError as error:  # The address may be about to come, or a node of etcd's to go.
                if time.monotonic() > deadline:
                    self._note_unfit(error)
                    self._keeper.resign(seat)
                    return
                eventlet.sleep(_WATCH_SECONDS)
            else:
                LOG.info("this controller leads, in epoch %d", seat.epoch)
                self._seat, self._lost_at = seat, None
                self.events.publish([("reset", {})])
                self.leading().start()
                self.roles.lead(str(self._shown.stamp), seat.epoch)
                return

    def _follow(self) -> None:
        while True:
            with self._journal_lock:
                if not self.term:
                    self._read_journal()
            eventlet.sleep(_FOLLOW_SECONDS)

    def _read_journal(self) -> None:
        try:
            self._catch_up()
        except StoreError as error:
            if not self._is_fit():  # Else it may be only a moment's trouble.
                if not self._trouble:
                    LOG.error("this controller cannot take over: %s", error)
                self._trouble = str(error)
            return
        self._followed_at = time.monotonic()
        if self._is_fit():
            self._trouble, stands_back = "", self._defers() or self._has_other_files()
            self._keeper.eligible_until = -math.inf if stands_back else self._followed_at + _CURRENT_SECONDS

    def _catch_up(self) -> None:
        journal = self._journal
        journal.catch_up()
        alive = None if journal.wrote_last else journal.record("meta", "alive")
        self._leaders_clock.read(unpack_record(alive) if alive else None, journal.epoch)
        if not journal.is_ahead:
            self._lost_at = None
        elif self._lost_at is None:
            self._lost_at = time.monotonic()
            LOG.error("etcd has lost state, as if emptied or restored: the next leader writes it back from memory")

    def _defers(self) -> bool:
        """If etcd has lost state, the last leader should write it back: a standby may lack its last commits."""
        if self._lost_at is None or self._journal.wrote_last:
            return False
        return time.monotonic() < self._lost_at + _CURRENT_SECONDS + 2 * self.config.app.takeover_seconds

    def _skew(self, stored: Stored) -> float:
        measured = self._leaders_clock.skew()
        return super()._skew(stored) if measured is None else measured

    def _sign_in(self) -> None:
        reported = 0  # Octets, which add to etcd's history as the journal's do.
        while True:
            with contextlib.suppress(StoreError, msgspec.DecodeError):
                has_a_standby = self.term and len(self._members) > 1
                report = pack_report(self.status(), self.queries.anchors()) if has_a_standby else b""
                self._members = sign_in(self._own_etcd, self._own_entry(report))
                reported += len(report)
                self._note_leaders_network()
                if self.term:
                    self._history.tend(self._journal.octets_written + reported)
            eventlet.sleep(_SIGN_IN_SECONDS)

    def _own_entry(self, report: bytes = b"") -> Member:
        switches = len(self.wiring.index) - len(self.roles.absent())
        return Member(self._url, self._is_fit(), switches, self.reloader.fingerprint, report)

    def _is_fit(self) -> bool:
        return self._unfit_until <= time.monotonic() < self._followed_at + _CURRENT_SECONDS and not self.roles.fenced

    def _note_unfit(self, error: InputError) -> None:
        LOG.error("this controller cannot take over: %s", error)
        self._trouble, self._unfit_until = str(error), time.monotonic() + _UNFIT_SECONDS
        self._keeper.eligible_until = -math.inf
