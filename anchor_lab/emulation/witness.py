"""Follows the controller's events: keeps the ledger, and turns dense probing on and off."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from anchor_core.network.inventory import CORE_NAME
from anchor_lab.emulation.controller import Controller
from anchor_lab.emulation.ledger import Ledger
from anchor_lab.emulation.prober import DENSE_UES, Prober
from anchor_lab.emulation.reactions import ReactionTimes
from anchor_lab.hosts.ues import Ue

_LONGEST_MOVE_SECONDS, _AFTERWARDS_SECONDS = 10.0, 0.2
_SETTLING_SECONDS = 1.0


@dataclass
class Relocation:
    """A UE's move from one edge anchor to another."""

    ue: Ue
    planned: float
    finished: float = math.inf


class Witness:
    def __init__(
        self,
        controller: Controller,
        prober: Prober,
        ledger: Ledger,
        ues: dict[str, Ue],
        reactions: ReactionTimes,
        on_slot: Callable[[dict[str, Any]], None],
    ) -> None:
        self.relocations: list[Relocation] = []
        self.anchor_events: list[dict[str, Any]] = []
        self.forgotten: set[str] = set()  # UEs whose acknowledged session was missing after a restart.
        self.connected = threading.Event()
        self.stages = {"planned": threading.Event(), "steered": threading.Event()}
        self._controller, self._prober, self._ledger, self._ues = controller, prober, ledger, ues
        self._reactions, self._on_slot = reactions, on_slot
        self._moving: dict[str, Relocation] = {}

    def run(self) -> None:
        heard = time.time()
        for name, event in self._controller.events():
            if name == "connected":
                self._catch_up(heard)
                self.connected.set()
            elif name == "relocations":
                with self._prober.lock:
                    self._note_moves(event["stage"], event["moves"], event["time"])
            elif name == "anchor":
                self.anchor_events.append(event)
            elif name == "slot":
                self._on_slot(event)
            heard = event["time"]

    def _note_moves(self, stage: str, moves: list[dict[str, str]], when: float) -> None:
        for move in sorted(moves, key=lambda move: move["from"] == CORE_NAME):
            name, source, target = move["ue"], move["from"], move["to"]
            ue = self._ues.get(name)
            self._reactions.note(stage, move, when)
            if stage in ("planned", "steered"):
                self._ledger.open(name, target, when)
            elif stage == "finished":
                self._ledger.close(name, source, when)
            else:  # Switches that had already been told are told back after this event.
                self._ledger.close(name, target, when + _SETTLING_SECONDS)
            if ue and stage == "planned":
                # First placements are probed too, but may not crowd out the moves between edge anchors.
                self._prober.probe_densely(
                    ue, when + _LONGEST_MOVE_SECONDS, DENSE_UES // (10 if source == CORE_NAME else 1)
                )
                if CORE_NAME not in (source, target):
                    self._moving[name] = Relocation(ue, when)
            elif ue and stage != "steered":
                self._prober.probe_densely(ue, time.time() + _AFTERWARDS_SECONDS, room=0)
                relocation = self._moving.pop(name, None)
                if relocation and stage == "finished":
                    relocation.finished = when
                    self.relocations.append(relocation)
        if stage in self.stages and any(move["from"] != CORE_NAME for move in moves):
            self.stages[stage].set()

    def _catch_up(self, since: float) -> None:
        """Events die with the controller, so ask it where everyone is."""
        with self._prober.lock:
            acknowledged = [ue for ue in self._ues.values() if ue.attached]
        assignments = self._controller.assignments()
        self.forgotten.update(ue.name for ue in acknowledged if ue.attached and ue.name not in assignments)
        for name, item in assignments.items():
            anchors = {item["anchor"]}
            if item["state"] == "moving":
                detail = self._controller.assignment(name)
                anchors |= {detail.get("anchor"), detail.get("target")} - {None}
                anchors.update(
                    copy for session in detail.get("sessions", ()) for copy in session["copies"] if copy != CORE_NAME
                )
            with self._prober.lock:
                self._ledger.reset(name, anchors, since, time.time() + _SETTLING_SECONDS)
