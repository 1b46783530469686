"""Sessions over REST, where no SMF supplies them. It has the methods of the lab's SMF."""

from __future__ import annotations

from collections.abc import Sequence

from anchor_lab.emulation.controller import Controller
from anchor_lab.hosts.ues import Attachment, Ue

_BATCH = 1000


class RestSessions:
    def __init__(self, controller: Controller, cells: Sequence[str]) -> None:
        self._controller, self._cells = controller, cells

    @staticmethod
    def name(vehicle: str, _: int) -> str:
        return vehicle

    def attach(self, attachments: Sequence[Attachment]) -> None:
        for ue, _, _ in attachments:
            ue.teid = ue.number
        self._post(attachments, "?wait=10")

    def hand_over(self, attachments: Sequence[Attachment]) -> None:
        self._post(attachments, "")

    def release(self, ues: Sequence[Ue]) -> None:
        for start in range(0, len(ues), _BATCH):
            self._controller.call("POST", "/v1/ues", {"ues": [], "delete": [ue.name for ue in ues[start:][:_BATCH]]})

    def wait(self) -> None:
        """Every request has been answered by the time its method returns."""

    def _post(self, attachments: Sequence[Attachment], query: str) -> None:
        ues = [
            {"ue": ue.name, "ip": str(ue.address), "teid": ue.teid, "gnb_teid": gnb_teid, "cell": self._cells[gnb]}
            for ue, gnb, gnb_teid in attachments
        ]
        for start in range(0, len(ues), _BATCH):
            self._controller.call("POST", f"/v1/ues{query}", {"ues": ues[start : start + _BATCH]})
