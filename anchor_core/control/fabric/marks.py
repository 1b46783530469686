"""Notices a state that has gone back, as a restored backup has, by a mark that we keep on two switches.

The mark is a rule that matches no packet. It holds a count, which rises with each change to a session and is stored
too, and the highest TEID given out. If a start finds a mark with a higher count than its state has, then sessions were
made or changed that this state knows nothing of.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.fabric.switches import Switches
from anchor_core.control.messages import Post, StateChecked
from anchor_core.network.pipeline import MARK, Action, Match
from anchor_core.network.wiring import Wiring

_MATCH = (MARK, b"\2mark\0")
_STEP_SECONDS = 0.25  # The mark is written no more often than this.
_TEID_MARGIN = 256  # For the TEIDs that were given out after the mark was last written.


class Marks:
    def __init__(
        self, clock: Clock, outbox: Outbox, post: Post, wiring: Wiring, switches: Switches, meta: Mapping[str, Any]
    ) -> None:
        self._clock, self._outbox, self._post, self._switches = clock, outbox, post, switches
        listed = list(map(wiring.index.__getitem__, wiring.inventory.switches))
        self._unread = {wiring.core_switch, listed[(listed.index(wiring.core_switch) + 1) % len(listed)]}
        self._read: set[int] = set()
        self._count = self._count_at_start = meta.get("mark", 0)
        self._has_changed = self._is_outdated = False
        self._written_at, self._requests = -math.inf, 0
        self.is_checked = False

    def watch(self, switch: int, rules: Iterable[tuple[Match, Action]], last: bool) -> Iterable[tuple[Match, Action]]:
        """Look through a part of a switch's listing of its rules, and return that part."""
        if switch not in self._unread:
            return rules
        rules = list(rules)
        mark = dict(rules).get(_MATCH, ())
        if len(mark) == 2:
            count, last_teid = (int.from_bytes(value, "big") for value in mark)
            self._count = max(self._count, count)
            self._finish(last_teid + _TEID_MARGIN if count > self._count_at_start else None)
            self._switches.put([(switch, _MATCH, mark)])
        if len(mark) == 2 or last:
            self._unread.remove(switch)
            self._read.add(switch)
            self._is_outdated = True
        if not (self._unread or self.is_checked):
            self._finish(None)
        return rules

    def tick(self) -> None:
        """A switch that does not come back in the usual time is not waited for."""
        if not (self.is_checked or self._switches.expects_switches()):
            self._finish(None)

    def write(self, requests: int, last_teid: int) -> None:
        """Call it at the end of each flush, before the switches are sent their rules."""
        self._has_changed, self._requests = self._has_changed or requests != self._requests, requests
        if self._has_changed and self.is_checked:
            # It goes on from the time, so that it also outruns the count of an unrelated state that ran earlier.
            self._count = max(self._count + 1, int(self._clock.unix_time * 1000))
            self._outbox.store("meta", "mark", self._count)
            self._has_changed, self._is_outdated = False, True
        if self._is_outdated and self.is_checked and self._clock.now >= self._written_at + _STEP_SECONDS:
            mark = self._count.to_bytes(6, "big"), last_teid.to_bytes(6, "big")
            self._switches.put((switch, _MATCH, mark) for switch in self._read)
            self._is_outdated, self._written_at = False, self._clock.now

    def next_due(self) -> float:
        if not self.is_checked:
            return self._switches.expected_until
        return self._written_at + _STEP_SECONDS if self._is_outdated else math.inf

    def _finish(self, unknown_teids: int | None) -> None:
        if unknown_teids is not None or not self.is_checked:
            self._post(StateChecked(unknown_teids))
        self._has_changed |= unknown_teids is not None
        self.is_checked = True
