"""Notices that we were away for so long that peers may have given up on us: stopped, frozen, or without a disk."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import OutageEnded, Post
from anchor_core.control.options import ControlOptions

LOG = logging.getLogger(__name__)
_MARK_SECONDS = 0.5


class Outages:
    def __init__(
        self, clock: Clock, outbox: Outbox, post: Post, options: ControlOptions, meta: Mapping[str, Any]
    ) -> None:
        self._clock, self._outbox, self._post, self._patience = clock, outbox, post, options.smf_patience_seconds
        self._seen_at = clock.now - abs(clock.unix_time - meta.get("alive", clock.unix_time))
        # The checks after an outage are not stored, so a restart in their midst begins them again.
        unfinished = abs(clock.unix_time - meta.get("outage", 0.0)) < options.watch_seconds
        self._check_anyway = unfinished or (bool(meta) and "alive" not in meta)

    def tick(self) -> None:
        away = self._clock.now - self._seen_at
        if away > self._patience:
            LOG.warning("the controller was away for %.0f s, and now checks its peers and their sessions", away)
            self._outbox.store("meta", "outage", self._clock.unix_time)
        if away > self._patience or self._check_anyway:
            self._post(OutageEnded())
        if away >= _MARK_SECONDS or self._check_anyway or not away:
            self._seen_at, self._check_anyway = self._clock.now, False
            self._outbox.store("meta", "alive", self._clock.unix_time)

    def next_due(self) -> float:
        return self._seen_at + _MARK_SECONDS + 1e-6
