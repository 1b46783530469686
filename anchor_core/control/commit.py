"""What the controller has decided: records to store, and effects that may leave only once those are stored.

That order makes a crash harmless. No peer ever sees a step that a restarted controller would not know of.
Heartbeats change nothing, so they wait for no commit: a slow disk must not make us look dead.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple, Optional

from anchor_core.control.influence import Notification, Subscription
from anchor_core.control.packing import pack_record
from anchor_core.network.flow_table import Changes
from anchor_core.network.inventory import Endpoint
from anchor_core.network.path_probes import Frame
from anchor_core.pfcp.numbers import Msg

_HEARTBEATS = (Msg.HEARTBEAT, Msg.HEARTBEAT + 1)
Records = dict[tuple[str, str], Optional[bytes]]  # (kind, key) to a packed value, or to None for a deletion.


class Commit(NamedTuple):
    number: int
    records: Records


@dataclass
class Effects:
    datagrams: list[tuple[bytes, Endpoint]] = field(default_factory=list)
    batches: list[tuple[int, Changes]] = field(default_factory=list)  # Rules by switch. Each batch ends in a barrier.
    flow_reads: list[int] = field(default_factory=list)  # Switches.
    counter_reads: list[int] = field(default_factory=list)
    frames: list[Frame] = field(default_factory=list)  # For switches to send out.
    starts: list[int] = field(default_factory=list)  # Sites.
    stops: list[int] = field(default_factory=list)
    notifications: list[tuple[Subscription, Notification]] = field(default_factory=list)
    events: list[tuple[str, dict[str, Any]]] = field(default_factory=list)


class Outbox:
    """Collects the next commit, and holds the effects of those that the store has not yet acknowledged."""

    def __init__(self) -> None:
        self._records: Records = {}
        self._effects = Effects()
        self._heartbeats: list[tuple[bytes, Endpoint]] = []
        self._number = 0
        self._unacknowledged: deque[tuple[int, Effects]] = deque()

    def store(self, kind: str, key: str, value: Any) -> None:
        """A value of None deletes the record."""
        self._records[kind, key] = None if value is None else pack_record(value)

    def store_packed(self, kind: str, key: str, packed: bytes) -> None:
        self._records[kind, key] = packed

    def send(self, datagram: bytes, peer: Endpoint) -> None:
        (self._heartbeats if datagram[1] in _HEARTBEATS else self._effects.datagrams).append((datagram, peer))

    def send_all(self, datagrams: Iterable[bytes], peer: Endpoint) -> None:
        self._effects.datagrams += zip(datagrams, repeat(peer))

    def send_batch(self, switch: int, changes: Changes) -> None:
        self._effects.batches.append((switch, changes))

    def read_flows(self, switch: int) -> None:
        self._effects.flow_reads.append(switch)

    def read_counters(self, switch: int) -> None:
        self._effects.counter_reads.append(switch)

    def send_frames(self, frames: Iterable[Frame]) -> None:
        self._effects.frames += frames

    def take_heartbeats(self) -> list[tuple[bytes, Endpoint]]:
        heartbeats, self._heartbeats = self._heartbeats, []
        return heartbeats

    def start_anchor(self, site: int) -> None:
        self._effects.starts.append(site)

    def stop_anchor(self, site: int) -> None:
        self._effects.stops.append(site)

    def notify(self, subscription: Subscription, notification: Notification) -> None:
        self._effects.notifications.append((subscription, notification))

    def event(self, name: str, **data: Any) -> None:
        self._effects.events.append((name, data))

    def relocation_event(self, stage: str, move: dict[str, Any]) -> None:
        """Successive relocations at the same stage share one event."""
        events = self._effects.events
        if not events or events[-1][0] != "relocations" or events[-1][1]["stage"] != stage:
            self.event("relocations", stage=stage, moves=[])
        events[-1][1]["moves"].append(move)

    def drop_effects_for(self, switch: int) -> None:
        """The switch's connection has ended. What was meant for it must not reach the next one."""
        for effects in (self._effects, *(held for _, held in self._unacknowledged)):
            effects.batches = [batch for batch in effects.batches if batch[0] != switch]
            effects.flow_reads = [other for other in effects.flow_reads if other != switch]
            effects.counter_reads = [other for other in effects.counter_reads if other != switch]

    def commit(self) -> Commit:
        self._number += 1
        self._unacknowledged.append((self._number, self._effects))
        records, self._records, self._effects = self._records, {}, Effects()
        return Commit(self._number, records)

    def acknowledge(self, number: int) -> Effects:
        """Release the effects of every commit up to `number`, in order, and all heartbeats."""
        held, released = self._unacknowledged, None
        while held and held[0][0] <= number:
            effects = held.popleft()[1]
            if released is None:
                released = effects
            else:
                for kind, items in vars(effects).items():
                    getattr(released, kind).extend(items)
        released = released or Effects()
        released.datagrams += self.take_heartbeats()
        return released
