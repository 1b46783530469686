"""Stored times are calendar times. If our clock differs from the one that wrote them, they are moved onto ours."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from anchor_core.control.clock import SKEW_SECONDS, Clock
from anchor_core.control.commit import Outbox


def on_our_clock(meta: Mapping[str, Any], skew: float, clock: Clock, outbox: Outbox) -> tuple[Mapping[str, Any], float]:
    """Returns the meta records with their times moved, and the seconds by which the sessions' times must move too.

    `skew` is what the caller has measured. Whatever it says, the state cannot have been written in the future.
    """
    skew = min(skew, clock.unix_time - meta.get("alive", 0.0))
    if abs(skew) < SKEW_SECONDS:
        return meta, 0.0
    moved = {key: meta[key] + skew for key in ("alive", "outage") if key in meta}
    for key, time in moved.items():
        outbox.store("meta", key, time)
    return {**meta, **moved}, skew
