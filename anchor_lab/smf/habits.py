"""The timers and habits of real SMFs, on their default settings. They were read in each one's source."""

from __future__ import annotations

from typing import NamedTuple


class SmfHabits(NamedTuple):
    retry_seconds: float
    sends: int  # After the last, it waits `retry_seconds` once more, and then forgets the request.
    heartbeat_seconds: float
    action_octets: int  # Of Apply Action.
    trigger_octets: int = 3  # Of Reporting Triggers.
    names_interface_types: bool = False
    chooses_teids: bool = False
    asks_for_end_marker: bool = True
    silence_ends_sessions: bool = False  # When a heartbeat fails. Either way it associates again, with the same stamp.
    ignores_reports_while_deleting: bool = False
    removes_twice: bool = False  # The rules of an indirect forwarding tunnel.

    @property
    def patience(self) -> float:
        return self.retry_seconds * self.sends


SMF_HABITS = {
    "open5gs": SmfHabits(
        retry_seconds=2.5,
        sends=3,
        heartbeat_seconds=11.0,
        action_octets=2,
        names_interface_types=True,
        ignores_reports_while_deleting=True,
        removes_twice=True,
    ),
    "free5gc": SmfHabits(
        retry_seconds=3.0,
        sends=3,
        heartbeat_seconds=10.0,
        action_octets=1,
        chooses_teids=True,
        silence_ends_sessions=True,
    ),
    "oai": SmfHabits(
        retry_seconds=1.0,
        sends=4,
        heartbeat_seconds=10.0,
        action_octets=1,
        trigger_octets=2,
        asks_for_end_marker=False,
    ),
}
