"""What starts and stops anchors. A new kind is one module with a `create(config, inventory)`, and one line here."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Protocol

from anchor_core.errors import InputError

if TYPE_CHECKING:
    from anchor_core.network.inventory import Inventory, Upf
    from ryu_apps.config import Config

ORCHESTRATORS = {
    "static": "ryu_apps.orchestrators.static",
    "command": "ryu_apps.orchestrators.command",
    "kubernetes": "ryu_apps.orchestrators.kubernetes",
}


class OrchestratorError(Exception):
    """An anchor could not be started or stopped. The message says why."""


class Orchestrator(Protocol):
    """Each call has a green thread of its own, and those for one site never overlap.

    Both must be idempotent, since a restart repeats the last, and must give up after `start_timeout_seconds`.
    An anchor outlives the controller.
    """

    def start(self, upf: Upf) -> None: ...

    def stop(self, upf: Upf) -> None: ...


def create_orchestrator(config: Config, inventory: Inventory) -> Orchestrator:
    name = config.app.orchestrator
    if name not in ORCHESTRATORS:
        raise InputError(f"there is no orchestrator {name!r}: choose {', '.join(ORCHESTRATORS)}")
    return importlib.import_module(ORCHESTRATORS[name]).create(config, inventory)
