"""What starts and stops anchors. A new kind is one module with a `create(config, inventory)`, and one line here."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from anchor_core.errors import InputError

if TYPE_CHECKING:
    from anchor_core.network.inventory import Inventory, Upf
    from ryu_apps.configuration.config import Config

ORCHESTRATORS = {
    "static": "ryu_apps.orchestrators.static",
    "command": "ryu_apps.orchestrators.command",
    "kubernetes": "ryu_apps.orchestrators.kubernetes",
}


class OrchestratorError(Exception):
    """An anchor could not be started or stopped. The message says why."""


class Orchestrator(ABC):
    """Each call has a green thread of its own, and those for one site never overlap.

    `start` and `stop` must be idempotent, since a restart repeats the last, and must give up after
    `start_timeout_seconds`. An anchor outlives the controller.
    """

    @abstractmethod
    def start(self, upf: Upf) -> None: ...

    @abstractmethod
    def stop(self, upf: Upf) -> None: ...

    def running(self) -> list[Upf]:
        """The anchors that an earlier run has left, if they can be listed. It never raises, and may take long."""
        return []

    def rehearse(self) -> None:  # noqa: B027
        """Raise OrchestratorError if a start would be refused. It changes nothing."""


def create_orchestrator(config: Config, inventory: Inventory) -> Orchestrator:
    name = config.app.orchestrator
    if name not in ORCHESTRATORS:
        raise InputError(f"there is no orchestrator {name!r}: choose {', '.join(ORCHESTRATORS)}")
    return importlib.import_module(ORCHESTRATORS[name]).create(config, inventory)
