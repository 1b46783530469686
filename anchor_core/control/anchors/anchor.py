"""One anchor, and its life. Only `lifecycle.py` changes it, but for `logged_fault`, which is `health.py`'s."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from anchor_core.control.anchors.association import Association
from anchor_core.control.anchors.copy_audit import CopyAudit
from anchor_core.control.anchors.data_path import DataPath
from anchor_core.control.flaps import Flaps
from anchor_core.control.life import Life
from anchor_core.network.wiring import Rule, Site

STOP_RETRY_SECONDS = 5.0


class AnchorState(str, Enum):
    STOPPED = "stopped"
    STARTING = "starting"
    JOINING = "joining"
    READY = "ready"
    STOPPING = "stopping"


STOPPED, STARTING, JOINING, READY, STOPPING = AnchorState
# Invariants: only a READY anchor is given copies, and one that holds a copy is stopped only if it has failed.
# A READY anchor whose data path breaks stays READY, so that its copies are deleted in order and their usage is kept.
# The core is never started or stopped. If it falls silent it keeps its copies, because only N4 may be cut.
ANCHOR_LIFE = Life(
    "anchor",
    {
        (STOPPED, STARTING): "its site is wanted",
        (STOPPED, STOPPING): "an earlier run has left it",
        (STARTING, JOINING): "the orchestrator has started it",
        (STARTING, STOPPING): "it does not start",
        (JOINING, READY): "its association and data path are proven",
        (JOINING, JOINING): "it restarts",
        (JOINING, STOPPING): "not wanted, or not ready in time",
        (READY, JOINING): "it restarts, or the core falls silent",
        (READY, STOPPING): "not wanted and empty, or silent",
        (STOPPING, STOPPING): "the orchestrator is asked again",
        (STOPPING, STOPPED): "the orchestrator has stopped it",
    },
)


@dataclass(eq=False)
class Anchor:
    site: int
    name: str
    equipment: Site  # As the wiring had it when the anchor was made.
    copies: dict[int, int | None]  # Our SEID to the UPF's, or to None while the copy is not sound.
    association: Association
    path: DataPath
    audit: CopyAudit
    flaps: Flaps
    state: AnchorState = STOPPED
    deadline: float = math.inf  # For becoming ready, or for asking the orchestrator to stop it.
    stop_retry_seconds: float = STOP_RETRY_SECONDS
    failed: bool = False
    restoration: bool = False  # It takes our TEIDs only with the restoration flag.
    last_refusal: str = ""
    logged_fault: str = ""  # The last fault of its data path that was logged.
    rules: Sequence[Rule] = ()  # The flow rules that it has while it runs.
