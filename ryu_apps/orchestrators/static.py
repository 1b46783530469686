"""The UPFs already run. An anchor that is "stopped" just holds no sessions."""

from __future__ import annotations

from anchor_core.network.inventory import Inventory, Upf
from ryu_apps.configuration.config import Config
from ryu_apps.orchestrators import Orchestrator


class Static(Orchestrator):
    def start(self, upf: Upf) -> None:
        pass

    def stop(self, upf: Upf) -> None:
        pass


def create(config: Config, inventory: Inventory) -> Static:
    return Static()
