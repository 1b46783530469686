"""What the API shows of the sessions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import islice

import numpy as np

from anchor_core.control.owner import MOST_LISTED, Context, Json
from anchor_core.control.sessions.parts import Parts
from anchor_core.control.sessions.recovery.cut_off import Lost
from anchor_core.control.sessions.session import CLOSING, Hold, Session
from anchor_core.pfcp.data_network import DataNetwork, snssai_json
from anchor_core.pfcp.values import address_text

HOLDS = {  # Each completes "It is not at its target, because".
    Hold.ANCHOR_LOST: "its anchor has failed or is out of reach",
    Hold.IDLE: "it is idle or buffering",
    Hold.TARGET_STARTING: "its target is still starting",
    Hold.TARGET_UNAVAILABLE: "its target is out of service or out of reach",
    Hold.STILL_DRAINING: "its last relocation is still draining",
    Hold.SWITCH_AWAY: "a switch that it needs is not connected, or refuses a route",
    Hold.DOUBTED: "the state has gone back, and with it the UE's tunnel; its next handover or wake settles that",
    Hold.AWAITS_APPLICATION: "an edge application has yet to acknowledge the move",
    Hold.REFUSED: "an edge application has refused the move; the next plan may ask again",
    Hold.LINK_FLAPS: "the only way there is over a link that flaps",
}
_CUT_OFF = {
    Lost.WAKE: "It woke while the controller was away, and the SMF gave up, so its downlink has no tunnel.",
    Lost.HANDOVER: "It handed over while the controller was away, and the SMF gave up: its downlink goes astray.",
    Lost.GNB: "Its downlink goes to a gNB address that is no longer in the inventory.",
}
_CUT_OFF_ADVICE = (
    "Release the UE at its gNB or the AMF, or restart its data connection. It recovers when it next connects."
)


@lru_cache(maxsize=4096)
def _network_json(network: DataNetwork, anchor: str) -> Json:
    return {"dnn": network.dnn or None, "snssai": snssai_json(network.snssai), "anchor": anchor}


class SessionsView:
    def __init__(self, context: Context, parts: Parts) -> None:
        self._ues, self._name, self._parts = context.ues, context.wiring.anchor_name, parts
        self._clock, self._plan = context.clock, context.plan

    def status(self) -> Json:
        parts = self._parts
        limit, failures, trouble = parts.overload.shown(), parts.set_aside.failures, parts.doubts.trouble()
        return {
            "settled": not (parts.reconciler.unsettled or parts.queue),
            "errors": {"state": trouble} if trouble else {},
            "ues": len(self._ues),
            "sessions": len(parts.table.by_seid),
            "sessions_waiting": len(parts.queue),
            "moving": len(parts.reconciler.relocating),
            "outside_policy": sum(not one.is_permitted(one.anchor) for one in self._diverted()),
            "relocations": {key: parts.history.outcomes[key] for key in ("placed", "moved", "to_core", "abandoned")},
            "cut_off": [
                {"ue": session.ue, "reason": _CUT_OFF[lost], "advice": _CUT_OFF_ADVICE}
                for session, lost in parts.cut_off.cut_off()
            ],
            "unlisted_gnbs": parts.procedures.unlisted_gnbs.shown(),
            "dnns_refused": [{"site": self._name(site), "dnn": dnn} for site, dnn in sorted(parts.refused.lacks())],
            "sessions_set_aside": len(failures),
            "set_aside": [{"ue": one.ue, "error": one.error} for one in islice(failures.values(), MOST_LISTED)],
            "pfcp": {
                "answered_at_deadline": parts.procedures.late,
                "orphans_ended": parts.procedures.orphans,
                "reports_given_up": parts.reports.given_up,
            },
            "overload": {"limit": limit.name, "reason": limit.reason} if limit else None,
            "octets_unbilled": parts.charging.unbilled_octets,
        }

    def readings_waiting(self, site: int) -> int:
        return self._parts.reading_timers.waiting(site)

    def unconfirmed(self, seids: list[int]) -> list[int]:
        sessions = filter(None, map(self._parts.table.by_seid.get, seids))
        return [session.seid for session in sessions if not self._is_confirmed(session)]

    def state(self, row: int) -> str:
        session = self._parts.members.lead(row)
        if session.relocation:
            return "moving"
        copy = session.copies.get(session.anchor)
        return "pending" if copy is None or copy.seid is None else "active" if session.summary.gnb else "idle"

    def describe(self, row: int) -> Json:
        sessions = [*map(self._describe_session, self._parts.members.of[row])]
        return {"sessions": sessions, **self._parts.history.describe(row)}

    def reason(self, row: int) -> str | None:
        """Why the UE is cut off, or is not at its target. None if neither is so."""
        lead, anchor = self._parts.members.lead(row), self._ues.anchor.item(row)
        target = self._ues.bound_for().item(row)
        if lost := next((lost for session, lost in self._parts.cut_off.cut_off() if session.row == row), None):
            return f"{_CUT_OFF[lost]} {_CUT_OFF_ADVICE}"
        for gnb in self._parts.procedures.unlisted_gnbs.shown() if self._ues.idle[row] else ():
            if gnb["ue"] == lead.ue:
                return f"Its gNB, {gnb['address']}, is not in the inventory. Add it, and run `anchorctl reload`."
        if lead.relocation and lead.relocation.destination != anchor and lead.hold is not Hold.AWAITS_APPLICATION:
            return f"It is moving to {self._name(lead.relocation.destination)}."
        if lead.hold:
            return f"It is not at {self._name(target)}, its target, because {HOLDS[lead.hold]}."
        if target != anchor and not self._ues.idle[row]:
            return f"Its move to {self._name(target)} is about to begin."
        return self._why_diverted(lead)

    def has_a_session_within(self, rows: np.ndarray, dnn: str, snssai: str, anchor: int | None) -> np.ndarray:
        """For each of the rows, whether one session has all that is given."""
        members, within = self._parts.members.of, cache(lambda network: network.is_within(dnn, snssai))
        found = (
            any(within(one.network) and anchor in (None, one.anchor) for one in members[row]) for row in rows.tolist()
        )
        return np.fromiter(found, bool, len(rows))

    def networks(self, row: int) -> list[Json]:
        return [_network_json(one.network, self._name(one.anchor)) for one in self._parts.members.of[row]]

    def lacking(self, site: int) -> list[str]:
        return sorted(dnn for at, dnn in self._parts.refused.lacks() if at == site)

    def _diverted(self) -> Iterator[Session]:
        return map(self._parts.table.by_seid.__getitem__, self._parts.targets.diverted)

    def _why_diverted(self, session: Session) -> str | None:
        """None if it goes where its UE does."""
        wish, place = self._ues.target.item(session.row), self._plan.policy_for(session.ue, session.network)
        if not session.is_permitted(session.target):
            return "No anchor on which it is permitted can serve it now, so the core does, as the last resort."
        if session.is_fixed:
            return f"Policy {place + 1} keeps it here." if place is not None else "No edge site lists its DNN."
        if session.target == wish or session.seid not in self._parts.targets.diverted:
            return None
        if not session.is_permitted(wish):
            why = "does not list its DNN" if place is None else f"is ruled out by policy {place + 1}, or by its DNNs"
        elif self._clock.now < self._parts.refused.barred_until(session, wish):
            why = "has refused this session, or several of its DNN"
        else:
            why = "is not open"
        return f"The anchor at {self._name(wish)} {why}. This is the nearest that it may use."

    def _describe_session(self, session: Session) -> Json:
        summary = session.summary
        return {
            "teids": list(summary.teids),
            "addresses": [address_text(address) for address in summary.addresses],
            "gnb": summary.gnb and address_text(summary.gnb),
            **_network_json(session.network, self._name(session.anchor)),
            "reason": self._why_diverted(session),
            "copies": [self._name(site) for site in session.copies],
        }

    def _is_confirmed(self, session: Session) -> bool:
        """Whether the session's anchor has confirmed its last change."""
        procedures, copy = self._parts.procedures, session.copies.get(session.anchor)
        if copy is None or copy.seid is None or session.state is CLOSING or session.procedures:
            return False
        waits = procedures.awaits_first_anchor(session) or procedures.any_awaited(session.copies)
        return not (waits or self._parts.copies.awaits_the_core(session))
