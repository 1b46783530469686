"""The gNBs that an SMF has named and the inventory lacks. Its request is refused, and so the UE looks idle."""

from __future__ import annotations

from anchor_core.control.owner import MOST_LISTED, Context, Json
from anchor_core.pfcp.intake import UnlistedGnb
from anchor_core.pfcp.values import address_text
from anchor_core.pfcp.wire import Refusal

_KEPT_SECONDS = 3600.0


class UnlistedGnbs:
    def __init__(self, context: Context) -> None:
        self._clock, self._wiring = context.clock, context.wiring
        self._last: dict[bytes, tuple[float, str | None]] = {}  # By address: when it was last named, and for which UE.

    def note(self, refusal: Refusal, ue: str | None) -> None:
        if isinstance(refusal, UnlistedGnb):
            self._last.pop(refusal.address, None)
            self._last[refusal.address] = self._clock.now, ue
            if len(self._last) > MOST_LISTED:
                del self._last[next(iter(self._last))]

    def shown(self) -> list[Json]:
        return [
            {"address": address_text(address), "ue": ue}
            for address, (when, ue) in self._last.items()
            if address not in self._wiring.hosts and self._clock.now < when + _KEPT_SECONDS
        ]
