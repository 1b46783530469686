"""The entrance to the anchors: each UPF's life, its association, its data path, and the audit of its copies."""

from __future__ import annotations

import math

from anchor_core.control import messages
from anchor_core.control.anchors.data_path import DataPaths
from anchor_core.control.anchors.health import Health
from anchor_core.control.anchors.lifecycle import Lifecycle
from anchor_core.control.owner import Context, Json, Owner, Stored
from anchor_core.network.wiring import CORE

_REST_SECONDS = 0.005  # A handover takes several flushes, and would wait for a look at every anchor in each.


class Anchors(Owner):
    def __init__(self, context: Context, stored: Stored) -> None:
        clock, outbox, options, wiring = context.clock, context.outbox, context.options, context.wiring
        self._context = context
        self._paths = DataPaths(clock, outbox, options, wiring, context.upfs, context.switches)
        lifecycle = context.anchors = self._lifecycle = Lifecycle(context, self._paths)
        health = self._health = Health(context, lifecycle)
        self._rests_until = self._due = -math.inf
        lifecycle.restore(stored.get("anchor", {}))
        self.handlers = {
            messages.CopyAnswered: self._copy_answered,
            messages.ProbeAnswered: health.probe_answered,
            messages.UpfAsked: health.upf_asked,
            messages.OutageEnded: lambda _: health.outage_ended(),
            messages.PortsChanged: health.ports_changed,
            messages.SiteFreed: lambda message: lifecycle.forgive(message.site),
            messages.FrameReturned: self._frame_returned,
        }

    def resume(self) -> None:
        holders = map(self._context.sessions.ue_with, self._context.wiring.pools.reserved)
        if ue := next(filter(None, holders), None):
            self._lifecycle.probe_by_echo(ue)
        self._health.audit_copies()

    def rewire(self) -> None:
        self._paths.rewire()
        for anchor in self._lifecycle.at.values():
            anchor.path.gnbs.rewire()
        self._lifecycle.rewire()

    def still_leaving(self) -> list[str]:
        return self._lifecycle.still_leaving()

    def decide(self) -> None:
        now = self._context.clock.now
        if now < self._rests_until:
            self._due = self._rests_until
            return
        parts = self._paths.hosts, self._lifecycle, self._health
        for part in parts:
            part.tick()
        self._rests_until, self._due = now + _REST_SECONDS, min(part.next_due() for part in parts)

    def next_due(self) -> float:
        return self._due

    def watch_without_store(self) -> None:
        self._health.tick_without_store()

    def _copy_answered(self, message: messages.CopyAnswered) -> None:
        if message.ies is not None:
            self._lifecycle.at[message.site].association.note_response()

    def _frame_returned(self, message: messages.FrameReturned) -> None:
        self._paths.hosts.frame_returned(message.frame)
        self._health.frame_returned(message.frame)

    # What the orchestrator says.

    def started(self, site: int, error: str | None) -> None:
        self._lifecycle.start_finished(site, error)

    def stopped(self, site: int, error: str | None) -> None:
        self._lifecycle.stop_finished(site, error)

    def found(self, site: int) -> None:
        self._lifecycle.found(site)

    # Queries.

    def shown_sites(self) -> list[int]:
        """The core, and each site that runs an anchor or has had one fail."""
        return sorted({CORE, *self._lifecycle.running(), *self._lifecycle.avoided()})

    def describe(self, site: int) -> Json:
        lifecycle, anchor = self._lifecycle, self._lifecycle.at[site]
        n3, n6 = anchor.path.proven() if site in lifecycle.serving else (False, False)
        return {
            "site": anchor.name,
            "state": lifecycle.shown_state(site),
            "sessions": len(anchor.copies),
            "profile": anchor.association.profile.name if anchor.association.its_stamp is not None else None,
            "last_refusal": anchor.last_refusal or None,
            "path": {
                "n3_proven": n3,
                "n6_proven": n6,
                "gnbs_proven": anchor.path.gnbs.proven() if n3 else 0,
                "fault": lifecycle.shown_fault(site) or None,
            },
        }

    def status(self) -> Json:
        lifecycle, name = self._lifecycle, self._context.wiring.anchor_name
        faults = {site: lifecycle.shown_fault(site) for site in self.shown_sites()}
        return {
            "ready": CORE in lifecycle.serving and lifecycle.all_proven(),
            "core": lifecycle.shown_state(CORE),
            "upfs_flapping": [*map(name, lifecycle.flapping())],
            "ports_down": [
                {"role": role, "name": host.name, "switch": host.plug.switch, "port": host.plug.port}
                for role, host in self._paths.ports.hosts_down(self._paths.hosts.silent)
            ],
            "paths_broken": [{"site": name(site), "fault": fault} for site, fault in faults.items() if fault],
            "gnbs_unreached": [
                {"site": name(site), "cells": cells}
                for site in sorted(lifecycle.serving)
                if (cells := lifecycle.at[site].path.gnbs.unreached())
            ],
            "anchors_started": lifecycle.started,
            "anchors_stopped": lifecycle.stopped,
            "anchor_failures": lifecycle.failures,
        }
