"""The read model: all that REST, the metrics and the command line may see. Nothing here changes anything."""

from __future__ import annotations

import bisect
from collections.abc import Collection, Mapping
from collections.abc import Set as AbstractSet
from itertools import islice
from typing import Any

import numpy as np

from anchor_core.control import reasons
from anchor_core.control.anchors.anchors import Anchors
from anchor_core.control.applications.applications import Applications
from anchor_core.control.clock import Clock
from anchor_core.control.columns import NO_CELL, UNPINNED
from anchor_core.control.fabric.fabric import Fabric
from anchor_core.control.fabric.gateways import Gateways
from anchor_core.control.fabric.tunnel_sizes import GTPU_OVERHEAD, VXLAN_OVERHEAD, TunnelSizes
from anchor_core.control.influence import Subscription
from anchor_core.control.n4.responses import Responses
from anchor_core.control.n4.smfs import Smfs
from anchor_core.control.n4.upf_links import UpfLinks
from anchor_core.control.planning.latency import connected_rows, latencies, statistics
from anchor_core.control.planning.plan import Plan
from anchor_core.control.planning.preview import Preview
from anchor_core.control.planning.slots import Slots
from anchor_core.control.sessions.overload import LIMITS
from anchor_core.control.sessions.session import ABANDONED, FINISHED, Session
from anchor_core.control.sessions.sessions import Sessions
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp.numbers import Cause
from anchor_core.pfcp.values import address_text
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Planner
from anchor_core.topology import Topology

Json = dict[str, Any]
OVERLOAD_LIMITS = LIMITS
_STRIDE = _LISTED = 100
_SORTABLE = 5000  # With more matches than this, walking the sorted names finds a page sooner than sorting them.


class Queries:
    def __init__(
        self,
        clock: Clock,
        topology: Topology,
        wiring: Wiring,
        sessions: Sessions,
        plan: Plan,
        slots: Slots,
        anchors: Anchors,
        fabric: Fabric,
        smfs: Smfs,
        responses: Responses,
        applications: Applications,
        gateways: Gateways,
        tunnels: TunnelSizes,
        links: UpfLinks,
    ) -> None:
        self._gateways, self._tunnels, self._links = gateways, tunnels, links
        self._clock, self._topology, self._wiring, self._name = clock, topology, wiring, wiring.anchor_name
        self._sessions, self._ues, self._plan, self._slots = sessions, sessions.ues, plan, slots
        self._anchors, self._fabric, self._smfs, self._responses = anchors, fabric, smfs, responses
        self._reasons = reasons.Reasons(self._ues, plan, slots, anchors, wiring)
        self._applications = applications
        self._started_at = clock.unix_time

    def ue_names(self) -> AbstractSet[str]:
        return self._ues.row.keys()

    def ue_with_address(self, address: bytes) -> str | None:
        """`address` is of IPv4, or the eight octets of an IPv6 /64."""
        session = self._sessions.table.holders.get(address)
        return session.ue if session and session.row >= 0 else None

    def preview(self, planner: Planner | None, drain: Collection[int], free: Collection[int]) -> Preview | None:
        """A plan to `run` on the side. None means that the live planner is at work: ask again."""
        return self._slots.preview(planner, drain, free)

    def subscriptions(self) -> Mapping[str, Subscription]:
        return self._applications.subscribed

    def applications(self) -> Json:
        applications, deliveries = self._applications, self._applications.deliveries
        return {
            "subscriptions": len(applications.subscribed),
            "ues_waiting": len(applications.waiting),
            "notifications_owed": len(deliveries),
            "notifications": {key: deliveries.outcomes[key] for key in ("accepted", "rejected", "failed", "given_up")},
            "answers": {key: applications.answers[key] for key in ("approved", "refused", "none")},
        }

    def queues(self) -> dict[str, Json]:
        """What waits for each running UPF, by its site's name."""
        readings = self._sessions.reading_timers
        return {
            self._name(site): {**self._links.load(site)._asdict(), "readings": readings.waiting(site)}
            for site in self._anchors.running()
        }

    def settings(self) -> PlanSettings:
        return self._slots.planner.settings

    def slots(self) -> list[Json]:
        return list(self._slots.history)

    def is_planning(self) -> bool:
        """Whether a plan is being made or carried out, so that chores should wait."""
        return self._slots.is_working

    def is_behind(self) -> bool:
        return self._slots.is_behind

    def unconfirmed(self, seids: list[int]) -> list[int]:
        """Those of the sessions whose last change their anchor has yet to confirm."""
        sessions = filter(None, map(self._sessions.table.by_seid.get, seids))
        return [session.seid for session in sessions if not self._sessions.is_confirmed(session)]

    def assignments(self, anchor: int | None, cell: int | None, after: str | None, limit: int) -> Json:
        ues = self._ues
        chosen, total = np.empty(0, bool), len(ues)
        if anchor is not None or cell is not None:
            chosen = (ues.serial > 0) & (anchor is None or ues.anchor == anchor) & (cell is None or ues.cell == cell)
            total = int(np.count_nonzero(chosen))
        start = 0 if after is None else bisect.bisect_right(ues.in_order, after)
        if total == len(ues):
            names = ues.in_order[start : start + limit + 1]
        elif total > _SORTABLE:
            names = self._first_chosen(chosen, start, limit + 1)
        else:
            matching = [ues.sessions[row][0].ue for row in np.flatnonzero(chosen).tolist()]
            names = sorted(matching if after is None else [name for name in matching if name > after])
        return {
            "slot": self._plan.slot,
            "total": total,
            "assignments": self._assignments(names[:limit]),
            "next": names[limit - 1] if len(names) > limit else None,
        }

    def assignment(self, name: str) -> Json:
        ues, plan, row = self._ues, self._plan, self._ues.row[name]
        history = plan.tracks.take(np.array([row]))
        cut_off = next((f"{one['reason']} {one['advice']}" for one in self._cut_off() if one["ue"] == name), None)
        x, y = history.last_xy[0].tolist()
        return {
            **self._assignments([name])[0],
            "target": self._name(plan.target.item(row)),
            "pinned": plan.pin.item(row) != UNPINNED,
            "reason": cut_off or self._reasons.of(row),
            "path": self._path(row),
            "position": {"x": x, "y": y} if history.known[0] else None,
            "load_mbps": None if np.isnan(plan.load[row]) else plan.load.item(row),
            "moves": [{"slot": slot, "from": self._name(a), "to": self._name(b)} for slot, a, b in ues.moves[row]],
            "moves_since": self._started_at,
            "last_move": self._last_move(row),
            "latencies": [{"slot": slot, "latency": value} for slot, value in self._slots.latency_history.of(row)],
            "sessions": [self._session(session) for session in ues.sessions[row]],
        }

    def anchors(self) -> Json:
        anchors, ues, width = self._anchors, self._ues, len(self._topology.ids) + 1
        measured = ues.rows(np.isfinite(self._plan.load)) if self._plan.metering else np.empty(0, np.intp)
        places = ues.anchor[measured] - CORE
        metered, loads = np.bincount(places, minlength=width), np.bincount(places, self._plan.load[measured], width)
        pinned = np.flatnonzero(self._plan.pin != UNPINNED)

        def describe(site: int) -> Json:
            anchor, place = anchors.at[site], site - CORE
            return {
                "site": anchor.name,
                "state": anchors.shown_state(site),
                "ues": ues.on_anchor[site],
                "sessions": len(anchor.copies),
                "load_mbps": loads.item(place) if metered[place] else None,
                "profile": anchor.association.profile.name if anchor.association.its_stamp is not None else None,
                "last_refusal": anchor.last_refusal or None,
                "path": self._data_path(site),
            }

        return {
            "anchors": [describe(site) for site in sorted({*anchors.running(), *anchors.avoided()} - {CORE})],
            "core": describe(CORE),
            "drained": [self._name(site) for site in sorted(self._plan.drained)],
            "ues_pinned": len(pinned),
            "pins": [self._pin(row) for row in pinned[:_LISTED].tolist()],
        }

    def cells(self) -> Json:
        """Each cell's UEs, and the anchor that most of them have."""
        ues, ids = self._ues, self._topology.ids
        rows, width = ues.rows(ues.cell != NO_CELL), len(ids) + 1
        pairs, counts = np.unique(ues.cell[rows] * width + ues.anchor[rows] - CORE, return_counts=True)
        found: dict[int, Json] = {}
        for count, pair in sorted(zip(counts.tolist(), pairs.tolist()), reverse=True):
            cell, place = divmod(pair, width)
            found.setdefault(cell, {"cell": ids[cell], "ues": 0, "anchor": self._name(place + CORE)})["ues"] += count
        return {"slot": self._plan.slot, "cells": [found[cell] for cell in sorted(found)]}

    def latency(self) -> dict[str, float]:
        """What the connected UEs have now, as opposed to what was planned for them. Empty if there are none."""
        rows = connected_rows(self._ues)
        return statistics(latencies(self._slots.topology, self._ues.cell[rows], self._ues.anchor[rows]))

    def status(self, store_error: Exception | None = None) -> Json:
        sessions, slots, fabric, anchors = self._sessions, self._slots, self._fabric, self._anchors
        outcomes = sessions.relocations.outcomes
        errors = {**slots.last_errors, "state": sessions.doubts.trouble(), "store": str(store_error or "")}
        return {
            "role": "leader",  # A single controller always is.
            "started_at": self._started_at,
            "slot": self._plan.slot,
            "slot_seconds": slots.planner.settings.slot_seconds,
            "next_slot_in": max(slots.next_at - self._clock.now, 0.0),
            "ready": not fabric.unsynced and CORE in anchors.serving and anchors.all_proven() and not store_error,
            "settled": fabric.quiet and sessions.are_settled(),
            "paused": self._plan.paused,
            "ues": len(self._ues),
            "sessions": len(sessions.table.by_seid),
            "moving": len(sessions.relocating),
            "core": anchors.shown_state(CORE),
            "smfs": self._smfs.addresses(),
            "smfs_silent": self._smfs.addresses(only_silent=True),
            "cut_off": self._cut_off(),
            "sessions_set_aside": len(sessions.set_aside.failures),
            "set_aside": [
                {"ue": one.ue, "error": one.error} for one in islice(sessions.set_aside.failures.values(), _LISTED)
            ],
            "pfcp": {
                "refused_in_overload": self._responses.refusals[Cause.CONGESTION],
                "answered_at_deadline": sessions.procedures.late,
                "orphans_ended": sessions.procedures.orphans,
                "reports_given_up": sessions.reports.given_up,
            },
            "overload": {"limit": limit.name, "reason": limit.reason} if (limit := sessions.overload.shown()) else None,
            "sessions_waiting": len(sessions.queue),
            "octets_unbilled": sessions.charging.unbilled_octets,
            "switches": {
                "total": len(fabric.tables),
                "connected": sum(table.connected for table in fabric.tables),
                "synced": len(fabric.tables) - len(fabric.unsynced),
            },
            "switches_down": [name for name, table in zip(self._wiring.names, fabric.tables) if not table.connected],
            "switches_unsynced": [self._wiring.names[switch] for switch in sorted(fabric.unsynced)],
            "links_down": [[link.a, link.b] for link in fabric.links_down()],
            "links_flapping": [[link.a, link.b] for link in fabric.links_flapping()],
            "upfs_flapping": [*map(self._name, anchors.flapping())],
            "gateways_down": self._gateways.names_down(),
            "tunnels": [{"link": [link.a, link.b], "largest_packet": size} for link, size in self._tunnels.measured()],
            "tunnels_too_small": self._tunnels_too_small(),
            "ports_down": [
                {"role": role, "name": host.name, "switch": host.plug.switch, "port": host.plug.port}
                for role, host in anchors.paths.ports.hosts_down(anchors.paths.hosts.silent)
            ],
            "paths_broken": [
                {"site": self._name(site), "fault": fault}
                for site in sorted({*anchors.running(), *anchors.avoided()})
                if (fault := anchors.shown_fault(site))
            ],
            "rules": sum(len(table.wanted) for table in fabric.tables),
            "rules_refused": fabric.refusals,
            "rules_repaired": fabric.repairs,
            "anchors_started": anchors.started,
            "anchors_stopped": anchors.stopped,
            "anchor_failures": anchors.failures,
            "relocations": {key: outcomes[key] for key in ("placed", "moved", "to_core", "abandoned")},
            "slot_failures": {key: slots.troubles[key] for key in ("overrun", "predictor", "planner")},
            "ues_expired": slots.troubles["expired"],
            "errors": {part: error for part, error in errors.items() if error},
            "last_slot": slots.history[-1] if slots.history else None,
        }

    def _tunnels_too_small(self) -> list[Json]:
        mtu = self._wiring.inventory.ue_mtu
        cure = f"give the routed path an MTU of {mtu + GTPU_OVERHEAD + VXLAN_OVERHEAD}, or lower the UEs' and ue_mtu"
        return [
            {"link": [link.a, link.b], "fault": f"it carries UEs' packets of {size} octets, and not of {mtu}: {cure}"}
            for link, size in self._tunnels.measured()
            if size is not None and size < mtu
        ]

    def _data_path(self, site: int) -> Json:
        anchors = self._anchors
        n3, n6 = anchors.at[site].path.proven() if site in anchors.serving else (False, False)
        return {"n3_proven": n3, "n6_proven": n6, "fault": anchors.shown_fault(site) or None}

    def _cut_off(self) -> list[Json]:
        found = self._sessions.watch.cut_off()
        return [
            {"ue": one.ue, "reason": reasons.CUT_OFF[lost], "advice": reasons.CUT_OFF_ADVICE} for one, lost in found
        ]

    def _pin(self, row: int) -> Json:
        cell, site = self._ues.cell.item(row), self._name(self._plan.pin.item(row))
        return {"ue": self._ues.lead(row).ue, "site": site, "cell": None if cell == NO_CELL else self._name(cell)}

    def _last_move(self, row: int) -> Json | None:
        move = self._ues.last_move(row)
        if move is None:
            return None
        origin, destination, entered = move
        ends = [*list(entered.values())[1:], self._clock.now]
        return {
            "from": self._name(origin),
            "to": self._name(destination),
            "state": list(entered)[-1].value,
            "seconds": {
                state.value: round(end - began, 4)
                for (state, began), end in zip(entered.items(), ends)
                if state not in (FINISHED, ABANDONED)
            },
        }

    def _first_chosen(self, chosen: np.ndarray, start: int, most: int) -> list[str]:
        """At least `most` names of chosen UEs, if there are that many, in order from `start`."""
        names: list[str] = []
        wanted, ues = chosen.tobytes(), self._ues
        while len(names) < most and start < len(ues):
            names += [name for name in ues.in_order[start : start + most + _STRIDE] if wanted[ues.row[name]]]
            start += most + _STRIDE
        return names

    def _assignments(self, names: list[str]) -> list[Json]:
        ues, ids = self._ues, self._topology.ids
        rows = np.fromiter(map(ues.row.__getitem__, names), np.intp, len(names))
        cells, anchors = ues.cell[rows], ues.anchor[rows]
        actual = latencies(self._slots.topology, np.maximum(cells, 0), anchors)
        columns = rows, cells, anchors, actual, self._plan.predicted[rows]
        return [
            {
                "ue": name,
                "cell": None if cell == NO_CELL else ids[cell],
                "anchor": self._name(anchor),
                "latency": None if cell == NO_CELL else latency,
                "state": _shown_state(ues.lead(row)),
                "predicted_cell": None if predicted == NO_CELL else ids[predicted],
            }
            for name, row, cell, anchor, latency, predicted in zip(names, *(column.tolist() for column in columns))
        ]

    def _session(self, session: Session) -> Json:
        summary = session.summary
        return {
            "teids": list(summary.teids),
            "addresses": [address_text(address) for address in summary.addresses],
            "gnb": summary.gnb and address_text(summary.gnb),
            "anchor": self._name(session.anchor),
            "copies": [self._name(site) for site in session.copies],
        }

    def _path(self, row: int) -> list[str]:
        """The switches that its uplink crosses."""
        start = self._wiring.cell_switch.get(self._ues.cell.item(row))
        end = self._wiring.sites[self._ues.anchor.item(row)].n3.switch
        return [] if start is None else [self._wiring.names[switch] for switch in self._fabric.routes.path(start, end)]


def _shown_state(session: Session) -> str:
    if session.relocation:
        return "moving"
    copy = session.copies.get(session.anchor)
    return "pending" if copy is None or copy.seid is None else "active" if session.summary.gnb else "idle"
