"""An edge application on the model network, and the judge of what the controller owes it."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Sequence
from typing import Any

from anchor_core.control.influence import Delivery, Move, Notification, Subscription
from anchor_core.network.wiring import CORE
from anchor_lab.model.adapter import Controller
from anchor_lab.model.judge import Judge
from anchor_lab.model.tap import Violation, expect
from anchor_lab.model.vehicles import Fleet, Vehicle
from anchor_lab.model.world import World

# What it may do with a notification. All but the first two take it, and differ only if it asks for an answer.
HABITS = ("down", "hangs", "response lost", "approves", "refuses", "answers late", "answer lost")
_HANG_SECONDS = 5.0  # After which the controller's HTTP client gives up.
_SLACK_SECONDS = 0.05  # An event may leave this long after it was decided, while its commit is stored.


class Application:
    """It subscribes to early and late notifications, and draws from `habits` what to do with each."""

    def __init__(
        self,
        world: World,
        name: str = "app",
        address: bytes | None = None,
        acknowledges: bool = True,
        seed: int = 0,
        expects: bool = False,
    ) -> None:
        self._world, self._rng, self.name = world, random.Random(f"{name} {seed}"), name
        self.habits: Sequence[str] = ("approves",)
        self.counts: Counter[str] = Counter()
        self.attempts = 0
        self.heard: list[Notification] = []
        self.answers: dict[str, tuple[Move, bool]] = {}  # By move: those that the controller took and stored.
        self.foretold: list[Notification] = []  # Those of expected moves, which `heard` and `answers` leave out.
        self.approved_in_advance: set[tuple[str, str]] = set()  # UEs and sites.
        world.applications[name] = self._attempt
        subscription = Subscription(
            name, name, address, True, True, acknowledges, f"http://{name}/", "", "{}", "", expects
        )
        world.tell(lambda controller: controller.subscribe(subscription))

    def answer(self, move: Move, approved: bool) -> None:
        """It is lost if the controller is down, or dies before it has stored it."""
        taken: list[bool] = []

        def note() -> None:
            if taken[-1]:
                self.answers[move.id] = move, approved
            self.counts["answers too late" if not taken[-1] else "moves approved" if approved else "moves refused"] += 1

        self._world.tell(lambda controller: taken.append(controller.acknowledge(self.name, move.id, approved)), note)

    def _hear_of_an_expectation(self, notification: Notification, approves: bool, lag: float) -> None:
        move = notification.move
        self.foretold.append(notification)
        if notification.asks and approves:
            self.counts["moves approved in advance"] += 1
            self.approved_in_advance.add((move.ue, move.destination))
            self._world.clock.later(lag, self._world.tell, lambda one: one.acknowledge(self.name, move.id, True))

    def _attempt(self, sender: Controller, notification: Notification) -> None:
        world, habit, lag = self._world, self._rng.choice(self.habits), self._rng.uniform(0.001, 0.02)
        self.attempts += 1
        outcome = Delivery.FAILED if habit in HABITS[:3] else Delivery.ACCEPTED
        self.counts["notifications failed"] += outcome is Delivery.FAILED
        seconds = _HANG_SECONDS if habit == "hangs" else lag
        world.clock.later(seconds, world.answer, sender, Controller.notification_finished, notification.number, outcome)
        if habit in HABITS[:2]:
            return
        if notification.news:
            self._hear_of_an_expectation(notification, approves=habit == "approves", lag=lag)
            return
        self.heard.append(notification)
        if notification.asks and habit == "answer lost":
            self.counts["answers lost"] += 1
        elif notification.asks:
            seconds = lag + (1.1 * world.options.ack_seconds if habit == "answers late" else 0.0)
            world.clock.later(seconds, self.answer, notification.move, habit != "refuses")


class ApplicationJudge:
    """For an application that acknowledges every UE's moves, where nobody pins or drains. Call `check` after each step.

    It follows each vehicle's downlink through the switches. It takes from the controller only when a move was planned.
    """

    def __init__(self, world: World, fleet: Fleet, judge: Judge, application: Application) -> None:
        self._world, self._fleet, self._judge, self._application = world, fleet, judge, application
        self._names = {site.n6.mac: world.wiring.anchor_name(at) for at, site in world.wiring.sites.items()}
        self._planned: dict[tuple[str, str], float] = {}  # By UE and destination.
        self._verdicts: dict[tuple[str, str], bool] = {}  # The same, since it was planned.
        self._allowed: dict[Vehicle, list[str]] = {}  # Where it was last let go, and before that.
        self._abandoned: dict[str, str] = {}  # The destination of each UE's last abandoned move.
        self._late: set[tuple[str, str]] = set()  # Approved and abandoned: their rules may be on their way still.
        self._last_seen_at: dict[Vehicle, str] = {}
        self._heard_seen = self._events_seen = self._answers_seen = 0
        self._version = -1

    def check(self) -> None:
        world, answers = self._world, self._application.answers
        for notification in self._application.heard[self._heard_seen :]:
            # A refusal is of one move. A crash can lose the event which says that the next has been planned.
            move = notification.move
            is_new = notification.early and "-e" not in move.id and move.id not in answers
            if is_new and self._verdicts.get((move.ue, move.destination)) is False:
                del self._verdicts[move.ue, move.destination]
        self._heard_seen = len(self._application.heard)
        if len(answers) > self._answers_seen:
            for move, approved in list(answers.values())[self._answers_seen :]:
                self._verdicts[move.ue, move.destination] = approved
            self._answers_seen = len(answers)
        for name, data in world.events[self._events_seen :]:
            if name == "relocations" and data["stage"] == "planned":
                self._note_planned(data["moves"])
            elif name == "relocations" and data["stage"] == "abandoned":
                self._abandoned.update((move["ue"], move["to"]) for move in data["moves"])
        self._events_seen = len(world.events)
        if world.plane.version != self._version:
            self._version = world.plane.version
            for vehicle in self._fleet.vehicles:
                if vehicle.live and (site := self._names.get(self._judge.downlink(vehicle).mac)):
                    self._check_arrival(vehicle, site)

    def check_informed(self) -> None:
        """At rest: a session's late notifications make one unbroken path, which ends at its true anchor."""
        paths: dict[str, list[Move]] = {}
        for notification in self._application.heard:
            path = paths.setdefault(notification.move.id.partition("-")[0], [])
            if not notification.early and notification.move not in path[-1:]:
                path.append(notification.move)
        for path in paths.values():
            for before, move in zip(path, path[1:]):
                expect(f"the source in the late notification of {move.ue}'s move", move.origin, before.destination)
        for vehicle in self._fleet.vehicles:
            if vehicle.live and (found := self._judge.serving(vehicle)):
                told = [move.destination for move in paths.get(str(found[1].cp_seid), ())] or ["core"]
                anchor = self._world.wiring.anchor_name(found[0])
                expect(f"where the application was last told that {vehicle.name} is", told[-1], anchor)

    def _note_planned(self, moves: list[dict[str, Any]]) -> None:
        for move in moves:
            self._planned[move["ue"], move["to"]] = self._world.clock.now
            if self._verdicts.pop((move["ue"], move["to"]), None) and self._abandoned.get(move["ue"]) == move["to"]:
                self._late.add((move["ue"], move["to"]))
            if not any(vehicle.live and vehicle.name == move["ue"] for vehicle in self._fleet.vehicles):
                self._verdicts[move["ue"], move["to"]] = True  # A session that is still being set up is not held.

    def _check_arrival(self, vehicle: Vehicle, site: str) -> None:
        allowed, now = self._allowed.setdefault(vehicle, [site]), self._world.clock.now
        before, self._last_seen_at[vehicle] = self._last_seen_at.get(vehicle), site
        if site in (allowed[-1], before) or self._is_a_fallback(vehicle, site, allowed):
            return
        if (vehicle.name, site) in self._late:
            self._late.remove((vehicle.name, site))
            return
        planned, verdict = self._planned.get((vehicle.name, site)), self._verdicts.get((vehicle.name, site))
        if verdict is None and (vehicle.name, site) in self._application.approved_in_advance:
            verdict = True
        if verdict is False and (vehicle.name, before) in self._judge.forbidden:
            verdict = True
        if verdict is False:
            raise Violation(f"{vehicle.name} is moved to {site}, which the application has refused")
        if planned is None and self._world.crashed:  # The move was stored, but its event was lost in the crash.
            planned = 0.0
        if planned is None or not (verdict or now >= planned + self._world.options.ack_seconds - _SLACK_SECONDS):
            raise Violation(f"{vehicle.name} is moved to {site} before the application has answered")
        allowed[:] = allowed[-1], site

    def _is_a_fallback(self, vehicle: Vehicle, site: str, allowed: list[str]) -> bool:
        """Leaving a failed anchor waits for nobody. It leads back, or to the core, or if that has failed, anywhere."""
        world, excused = self._world, self._judge.excused
        if not (excused or world.plane.cut or world.troubled):
            return False
        core_is_lost = ("anchor", CORE) in excused or "links" in excused or bool(world.plane.cut)
        if site != "core" and site not in allowed and core_is_lost:
            allowed[:] = allowed[-1], site
        return site == "core" or site in allowed or (vehicle.inherits and "unplugged" in excused)
