"""All that the model network knows of the controller's insides, beyond the event methods of `Controller`.

What it reads is the JSON that REST would show. To run the simulation against another version, replace this module.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Optional

from anchor_core.control.commit import Effects
from anchor_core.control.controller import Controller
from anchor_core.control.messages import RestSession
from anchor_core.control.options import ControlOptions
from anchor_core.control.packing import unpack_record
from anchor_core.control.policies import Policy
from anchor_core.network.inventory import Inventory
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Planner
from anchor_core.topology import Topology

__all__ = ["ControlOptions", "Controller", "Effects"]

Json = dict[str, Any]
Records = dict[tuple[str, str], Optional[bytes]]


def start(
    topology: Topology,
    inventory: Inventory,
    options: ControlOptions,
    settings: PlanSettings,
    stored: dict[str, dict[str, bytes]],
    now: float,
    unix_time: float,
    skew: float = 0.0,
    switch_order: Sequence[str] = (),
) -> Controller:
    records = {kind: {key: unpack_record(data) for key, data in part.items()} for kind, part in stored.items()}
    return Controller(
        topology, inventory, options, Planner(settings), records, now, unix_time, skew=skew, switch_order=switch_order
    )


def flush(controller: Controller) -> tuple[Records, Callable[[], Effects]]:
    """What to store, and what to call once it is stored."""
    commit = controller.flush()
    return commit.records, lambda: controller.stored(commit.number)


def heartbeats(controller: Controller) -> Effects:
    """What may leave while every commit is still on its way."""
    return controller.stored(0)


def put_session(controller: Controller, ue: str, address: bytes, teid: int, gnb_teid: int, cell: int) -> list[int]:
    """Does what `PUT /v1/ues/{ue}` does. Returns what `is_confirmed` takes."""
    return controller.provision([RestSession(ue, address, teid, gnb_teid, cell)])


def is_confirmed(controller: Controller, sessions: list[int]) -> bool:
    """What `?wait=` waits for."""
    return not controller.queries.unconfirmed(sessions)


def set_policies(controller: Controller, anchors_by_ue: dict[str, list[str]]) -> None:
    controller.set_policies([Policy(tuple(anchors), ue=ue) for ue, anchors in anchors_by_ue.items()])


def still_leaving(controller: Controller) -> list[str]:
    return controller.queries.still_leaving()


def status(controller: Controller) -> Json:
    return controller.queries.status()


def anchors(controller: Controller) -> Json:
    return controller.queries.anchors()


def assignments(controller: Controller) -> list[Json]:
    return list(controller.queries.assignments(None, None, 5000)["assignments"])
