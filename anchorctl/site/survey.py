"""Finds the links between the switches that have called, their latencies, and the hosts on the other ports."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

from anchor_core.network import cable_probes
from anchor_core.network.cable_probes import DISCOVERY_MAC, Answer, End
from anchor_core.network.proposal import Findings
from anchorctl.site.switchboard import CONTROLLER, Switchboard

_LOCAL, _LAST_PORT = 0xFFFFFFFE, 0xFFFFFF00
_TRIES, _LATE_SECONDS = 2, 0.3  # A frame may be lost, or be slow.
_ADDRESSES_AT_ONCE = 32
_ROUNDS, _STEPS_PER_ROUND, _TIMING_SECONDS = 40, 16, 8.0
_LEAST_MS = 0.01


class Survey:
    def __init__(self, board: Switchboard) -> None:
        self._board = board
        self._up = [
            End(dpid, port)
            for dpid, switch in sorted(board.switches.items())
            for port, is_up in sorted(switch.ports.items())
            if is_up and port <= _LAST_PORT
        ]
        self._far_ends: dict[End, set[End]] = defaultdict(set)
        self._answers: dict[End, set[Answer]] = defaultdict(set)
        self._under_way: dict[int, float] = {}  # When each timed frame was sent, by its serial number.
        self._serial = 0
        self._least: dict[End, float] = {}  # Seconds from us, out of this port, and back to us.

    def run(self, expected: Mapping[End, str], searches: Sequence[Sequence[str]]) -> Findings:
        """Each port is asked for its `expected` address, and then for each list of `searches` until it answers."""
        board = self._board
        board.on_frame = self._heard
        board.catch_frames_for(DISCOVERY_MAC, True)
        try:
            for _ in range(_TRIES):
                self._send([(end, cable_probes.link_frame(DISCOVERY_MAC, end)) for end in self._unexplained()])
                self._wait()
            pairs = {(a, b) for a, ends in self._far_ends.items() for b in ends if self._is_only_link(a, b)}
            latencies = self._time(sorted((a, b) for a, b in pairs if a < b))
            for _ in range(_TRIES):
                self._ask([(end, expected[end]) for end in self._unexplained() if end in expected])
                for addresses in searches:
                    self._search(addresses)
        finally:
            board.catch_frames_for(DISCOVERY_MAC, False)
        names = {dpid: _name(one.description, one.devices.get(_LOCAL, "")) for dpid, one in board.switches.items()}
        odd = [end for end in self._up if self._far_ends.get(end) and not any(end in pair for pair in latencies)]
        return Findings(names, latencies, dict(self._answers), self._unexplained(), odd)

    def _is_only_link(self, a: End, b: End) -> bool:
        return self._far_ends[a] == {b} and self._far_ends.get(b) == {a} and a.dpid != b.dpid

    def _unexplained(self) -> list[End]:
        return [end for end in self._up if end not in self._far_ends and end not in self._answers]

    def _search(self, addresses: Sequence[str]) -> None:
        for start in range(0, len(addresses), _ADDRESSES_AT_ONCE):
            found = {answer.address for answers in self._answers.values() for answer in answers}
            some = [address for address in addresses[start : start + _ADDRESSES_AT_ONCE] if address not in found]
            self._ask([(end, address) for end in self._unexplained() for address in some])
        self._wait()

    def _ask(self, questions: Sequence[tuple[End, str]]) -> None:
        if questions:
            self._send([(end, cable_probes.arp_question(DISCOVERY_MAC, address)) for end, address in questions])
            self._board.settle()
            self._board.settle()  # A switch takes the answers in on its next pass.

    def _time(self, links: Sequence[tuple[End, End]]) -> dict[tuple[End, End], float]:
        """Milliseconds one way: the quickest crossing in each direction, less each switch's quickest way back to us."""
        deadline, width = time.monotonic() + _TIMING_SECONDS, math.ceil(len(links) / _STEPS_PER_ROUND) or 1
        for number in range(_ROUNDS):
            if number >= _TRIES and time.monotonic() > deadline:
                break
            for start in range(0, len(links), width):
                ends = [end for link in links[start : start + width] for end in link]
                self._time_once([*ends, *dict.fromkeys(End(end.dpid, CONTROLLER) for end in ends)])
        timed = {}
        for link in links:
            took = [self._least.get(end, 0) - self._least.get(End(end.dpid, CONTROLLER), 0) for end in link]
            timed[link] = max(round(500 * sum(took), 2), _LEAST_MS)
        return timed

    def _time_once(self, ends: Sequence[End]) -> None:
        self._under_way = {}
        for end in ends:
            self._serial += 1
            frame = cable_probes.link_frame(DISCOVERY_MAC, end, self._serial)
            self._under_way[self._serial] = time.monotonic()
            self._send([(end, frame)])
        self._board.serve(1.0, lambda: not self._under_way)

    def _send(self, frames: Sequence[tuple[End, bytes]]) -> None:
        by_switch = defaultdict(list)
        for end, frame in frames:
            by_switch[end.dpid].append((end.port, frame))
        for dpid, some in by_switch.items():
            self._board.send_frames(dpid, some)

    def _wait(self) -> None:
        self._board.settle()
        self._board.serve(_LATE_SECONDS)

    def _heard(self, dpid: int, port: int, frame: bytes, now: float) -> None:
        heard = cable_probes.read(frame) if frame.startswith(DISCOVERY_MAC) else None
        if isinstance(heard, Answer):
            self._answers[End(dpid, port)].add(heard)
        elif heard and (sent := self._under_way.pop(cable_probes.serial_of(frame), None)):
            self._least[heard] = min(now - sent, self._least.get(heard, math.inf))
        elif heard and heard.port <= _LAST_PORT:
            self._far_ends[heard].add(End(dpid, port))


def _name(description: str, bridge: str) -> str:
    """`anchorctl edge switch` puts the name in the description. Open vSwitch's own description is "None"."""
    return description if description not in ("", "None") else bridge or "switch"
