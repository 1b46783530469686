"""Each UE's throughput, from the byte counters of its rules."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from anchor_core.control.state import State
from anchor_core.network import pipeline
from anchor_core.network.pipeline import Match


class Meter:
    def __init__(self) -> None:
        self._last: dict[int, Mapping[Match, int]] = {}
        self._asked: list[tuple[float, int]] = []  # The last two readings: when, and the newest UE by then.

    def ask(self, state: State) -> None:
        self._asked = [*self._asked[-1:], (state.now, state.ues.last_serial)]
        state.ues.octets[:] = 0
        tables = state.fabric.tables
        state.outbox.commands.counter_reads += [switch for switch, table in enumerate(tables) if table.synced]

    def read(self, state: State, switch: int, counters: Mapping[Match, int]) -> None:
        last, self._last[switch] = self._last.get(switch), counters
        if last is None:
            return
        for match, octets in counters.items():
            session = state.sessions.holders.get(_key(match))
            before = last.get(match, 0)
            if session and session.row >= 0 and octets != before:
                state.ues.octets[session.row] += octets - before if octets > before else octets

    def settle(self, state: State) -> None:
        """Turn the last reading into Mbit/s, for the UEs that were there throughout."""
        if len(self._asked) == 2 and state.metering:
            (start, newest), (end, _) = self._asked
            ues = state.ues
            ues.load[:] = np.where((ues.serial > 0) & (ues.serial <= newest), ues.octets * 8e-6 / (end - start), np.nan)


def _key(match: Match) -> int | bytes:
    if match[0] == pipeline.UPLINK:
        return int.from_bytes(match[1][2:], "big")
    return match[2][:8] if match[0] in (pipeline.DOWNLINK, pipeline.DOWNLINK6) else b""
