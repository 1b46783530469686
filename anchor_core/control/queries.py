"""The read model: all that REST, the metrics and the command line may see. Nothing here changes anything."""

from __future__ import annotations

import bisect
import heapq
from collections.abc import Collection, Mapping
from collections.abc import Set as AbstractSet

import numpy as np

from anchor_core.control.anchors.anchors import Anchors
from anchor_core.control.applications.applications import Applications
from anchor_core.control.fabric.fabric import Fabric
from anchor_core.control.influence import Subscription
from anchor_core.control.n4.n4 import N4
from anchor_core.control.owner import Context, Json
from anchor_core.control.planning.planning import Planning, Preview
from anchor_core.control.policies import Policy
from anchor_core.control.sessions.sessions import OVERLOAD_LIMITS, Sessions
from anchor_core.control.ues import NO_CELL
from anchor_core.foresight import NOWHERE
from anchor_core.network.wiring import CORE
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Planner

__all__ = ["OVERLOAD_LIMITS", "Queries"]


class Queries:
    def __init__(
        self,
        context: Context,
        fabric: Fabric,
        n4: N4,
        anchors: Anchors,
        applications: Applications,
        planning: Planning,
        sessions: Sessions,
    ) -> None:
        self._context, self._ues, self._name = context, context.ues, context.wiring.anchor_name
        self._owners = fabric, n4, anchors, applications, planning, sessions
        self._anchors, self._applications, self._planning, self._sessions = anchors, applications, planning, sessions
        self._started_at = context.clock.unix_time

    def status(self, store_error: Exception | None = None) -> Json:
        """The owners' parts, merged. It is ready, or settled, if every owner that has a say agrees."""
        status: Json = {"role": "leader", "started_at": self._started_at, "ready": not store_error, "settled": True}
        status["errors"] = {"store": str(store_error)} if store_error else {}
        for owner in self._owners:
            for key, value in owner.status().items():
                if key in status:
                    value = {**status[key], **value} if isinstance(value, dict) else status[key] and value
                status[key] = value
        return status

    def still_leaving(self) -> list[str]:
        """What a reload waits for."""
        return [what for owner in self._owners for what in owner.still_leaving()]

    # Planning.

    def settings(self) -> PlanSettings:
        return self._planning.view.settings()

    def policies(self) -> list[Policy]:
        return self._planning.view.policies()

    def slots(self) -> list[Json]:
        return self._planning.view.slots()

    def is_planning(self) -> bool:
        """Whether a plan is being made or carried out, so that chores should wait."""
        return self._planning.view.is_working()

    def is_behind(self) -> bool:
        return self._planning.view.is_behind()

    def preview(self, planner: Planner | None, drain: Collection[int], free: Collection[int]) -> Preview | None:
        """A plan to `run` on the side. None means that the live planner is at work: ask again."""
        return self._planning.preview(planner, drain, free)

    def latency(self) -> dict[str, float]:
        """What the connected UEs have now, as opposed to what was planned for them. Empty if there are none."""
        return self._planning.view.latency()

    # Anchors and applications.

    def anchors(self) -> Json:
        ues, width = self._ues, len(self._context.topology.ids) + 1
        measured = ues.rows(np.isfinite(ues.load))
        places = ues.anchor[measured] - CORE
        metered, loads = np.bincount(places, minlength=width), np.bincount(places, ues.load[measured], width)
        core, *edges = (
            {
                **self._anchors.describe(site),
                "ues": ues.on_anchor[site],
                "dnns": list(self._context.wiring.sites[site].dnns) or None,
                "dnns_refused": self._sessions.view.lacking(site),
                "load_mbps": loads.item(site - CORE) if metered[site - CORE] else None,
            }
            for site in self._anchors.shown_sites()
        )
        return {"anchors": edges, "core": core, **self._planning.view.orders()}

    def queues(self) -> dict[str, Json]:
        """What waits for each running UPF, by its site's name."""
        context, readings = self._context, self._sessions.view.readings_waiting
        return {
            self._name(site): {**context.upfs.load(site)._asdict(), "readings": readings(site)}
            for site in context.anchors.running()
        }

    def subscriptions(self) -> Mapping[str, Subscription]:
        return self._applications.subscribed

    def applications(self) -> Json:
        return self._applications.counts()

    # UEs.

    def ue_names(self) -> AbstractSet[str]:
        return self._ues.row.keys()

    def ue_with_address(self, address: bytes) -> str | None:
        """`address` is of IPv4, or the eight octets of an IPv6 /64."""
        return self._sessions.ue_with(address)

    def is_pinned(self, name: str) -> bool:
        return name in self._ues.pins

    def unconfirmed(self, seids: list[int]) -> list[int]:
        """Returns those of the sessions whose last change their anchor has yet to confirm."""
        return self._sessions.view.unconfirmed(seids)

    def cells(self) -> Json:
        """Each cell's UEs, and the anchor that most of them have."""
        ues, ids = self._ues, self._context.topology.ids
        rows, width = ues.rows(ues.cell != NO_CELL), len(ids) + 1
        pairs, counts = np.unique(ues.cell[rows] * width + ues.anchor[rows] - CORE, return_counts=True)
        found: dict[int, Json] = {}
        for count, pair in sorted(zip(counts.tolist(), pairs.tolist()), reverse=True):
            cell, place = divmod(pair, width)
            found.setdefault(cell, {"cell": ids[cell], "ues": 0, "anchor": self._name(place + CORE)})["ues"] += count
        return {"slot": self._planning.slot, "cells": [found[cell] for cell in sorted(found)]}

    def assignment(self, name: str) -> Json:
        row, sessions = self._ues.row[name], self._sessions.view
        shown = {**self._assignments([name])[0], **self._planning.view.describe(row), **sessions.describe(row)}
        reason = sessions.reason(row) or shown["reason"]
        return {**shown, "reason": reason, "path": self._path(row), "moves_since": self._started_at}

    def choose(self, anchor: int | None = None, cell: int | None = None, dnn: str = "", snssai: str = "") -> np.ndarray:
        """The serial numbers of the UEs that match. With a DNN or a slice, the anchor must be that session's."""
        ues = self._ues
        rows = ues.rows(cell is None or ues.cell == cell)
        if dnn or snssai:
            rows = rows[self._sessions.view.has_a_session_within(rows, dnn, snssai, anchor)]
        elif anchor is not None:
            rows = rows[ues.anchor[rows] == anchor]
        return ues.serial[rows]

    def assignments(self, serials: np.ndarray | None, after: str | None, limit: int) -> Json:
        """A page of the UEs that `choose` has chosen, or of all."""
        ues = self._ues
        if serials is None:
            start = bisect.bisect_right(ues.in_order, after or "")
            total, names = len(ues), ues.in_order[start : start + limit + 1]
        else:
            chosen = [ues.name[row] for row in np.flatnonzero(np.isin(ues.serial, serials)).tolist()]
            total, names = len(chosen), heapq.nsmallest(limit + 1, (name for name in chosen if name > (after or "")))
        return {
            "slot": self._planning.slot,
            "total": total,
            "assignments": self._assignments(names[:limit]),
            "next": names[limit - 1] if len(names) > limit else None,
        }

    def _assignments(self, names: list[str]) -> list[Json]:
        ues, ids, state_of = self._ues, self._context.topology.ids, self._sessions.view.state
        rows = np.fromiter(map(ues.row.__getitem__, names), np.intp, len(names))
        latencies = self._planning.view.latencies(rows)
        columns = rows, ues.cell[rows], ues.anchor[rows], latencies, ues.predicted[rows], ues.expected[rows]
        return [
            {
                "ue": name,
                "cell": None if cell == NO_CELL else ids[cell],
                "anchor": self._name(anchor),
                "latency": None if cell == NO_CELL else latency,
                "state": state_of(row),
                "networks": self._sessions.view.networks(row),
                "predicted_cell": None if predicted == NO_CELL else ids[predicted],
                "expected": None if expected == NOWHERE else ids[expected],
            }
            for name, row, cell, anchor, latency, predicted, expected in zip(
                names, *(column.tolist() for column in columns)
            )
        ]

    def _path(self, row: int) -> list[str]:
        """The switches that the UE's uplink crosses."""
        wiring, routes = self._context.wiring, self._context.switches.routes
        start = wiring.cell_switch.get(self._ues.cell.item(row))
        end = wiring.sites[self._ues.anchor.item(row)].n3.switch
        return [] if start is None else [wiring.names[switch] for switch in routes.path(start, end)]
