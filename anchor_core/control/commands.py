"""What the state machine asks of the outside world."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Optional

from anchor_core.network.flow_table import Changes
from anchor_core.network.inventory import Endpoint

Records = dict[tuple[str, str], Optional[bytes]]  # (kind, key) to a packed value, or to None for a deletion.


@dataclass
class Commands:
    """`records` must be stored before anything else is carried out. That order is what makes a crash harmless."""

    records: Records = field(default_factory=dict)
    datagrams: list[tuple[bytes, Endpoint]] = field(default_factory=list)
    batches: list[tuple[int, Changes]] = field(default_factory=list)  # By switch; each ends in a barrier.
    flow_reads: list[int] = field(default_factory=list)
    counter_reads: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    stops: list[int] = field(default_factory=list)
    events: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
