"""Stored times are calendar times. If our clock differs from the one that wrote them, they are moved onto ours."""

from __future__ import annotations

from anchor_core.control.clock import SKEW_SECONDS, Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.owner import Stored


def on_our_clock(stored: Stored, skew: float, clock: Clock, outbox: Outbox) -> tuple[Stored, float]:
    """Returns the records with their meta times moved, and the seconds by which the sessions' times must move too.

    `skew` is what the caller has measured. Whatever it says, the state cannot have been written in the future.
    """
    meta = stored.get("meta", {})
    skew = min(skew, clock.unix_time - meta.get("alive", 0.0))
    if abs(skew) < SKEW_SECONDS:
        return stored, 0.0
    moved = {key: meta[key] + skew for key in ("alive", "outage") if key in meta}
    for key, time in moved.items():
        outbox.store("meta", key, time)
    return {**stored, "meta": {**meta, **moved}}, skew
