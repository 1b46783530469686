"""Everything that the controller knows. The modules beside this one are the functions that change it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from anchor_core.control.agenda import Agenda
from anchor_core.control.anchors import Anchors
from anchor_core.control.answers import Answers
from anchor_core.control.fabric import Fabric
from anchor_core.control.options import ControlOptions
from anchor_core.control.outbox import Outbox
from anchor_core.control.registry import Registry
from anchor_core.control.ues import Ues
from anchor_core.network.wiring import Wiring
from anchor_core.pfcp.channel import Channel
from anchor_core.topology import Topology


@dataclass
class Smf:
    stamp: int
    port: int
    channel: Channel


@dataclass(eq=False)
class State:
    topology: Topology
    wiring: Wiring
    options: ControlOptions
    outbox: Outbox
    fabric: Fabric
    anchors: Anchors
    sessions: Registry
    answers: Answers
    stamp: int  # Our recovery stamp, as the SMF knows it.
    agenda: Agenda = field(default_factory=Agenda)
    ues: Ues = field(default_factory=Ues)
    smfs: dict[str, Smf] = field(default_factory=dict)  # Those associated, by address.
    slot: int = 0
    deployed: frozenset[int] = frozenset()  # The last plan's sites.
    drained: set[int] = field(default_factory=set)
    paused: bool = False
    metering: bool = False
    unsettled: set[int] = field(default_factory=set)  # Sessions with work outstanding.
    moving: set[int] = field(default_factory=set)
    slot_work: set[int] = field(default_factory=set)  # Sessions that the last plan still waits for.
    relocations: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.anchor_name = (*self.topology.ids, "core").__getitem__  # CORE is -1.

    @property
    def now(self) -> float:
        return self.outbox.now
