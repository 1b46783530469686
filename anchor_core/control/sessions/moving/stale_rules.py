"""A switch that has lost its connection keeps its rules, also those of sessions that have ended since.

Such a rule would send the next session with that TEID or address to the wrong anchor. So the ended session stays
*closing* until the switch is back, and keeps the TEID or address from the others.
"""

from __future__ import annotations

from collections.abc import Iterator

from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import CLOSING, Session
from anchor_core.control.sessions.table import SessionTable, keys_of
from anchor_core.network.wiring import session_key
from anchor_core.pfcp.rules import SessionSummary


class StaleRules:
    def __init__(self, context: Context, table: SessionTable) -> None:
        self._wiring, self._switches = context.wiring, context.switches
        self._table = table

    def of(self, session: Session) -> dict[int | bytes, int]:
        """The TEIDs and addresses of a closing session that a switch may still steer, each with such a switch."""
        return {
            session_key(match): switch
            for switch in session.unconfirmed
            for match in self._switches.unremoved(switch, session.seid)
        }

    def objection(self, summary: SessionSummary) -> str | None:
        """Why a new session would wait for a switch that is not expected back, if it would."""
        if self._switches.expects_switches():
            return None
        for key in keys_of(summary):
            for holder in self._closing_holders(self._table.holders.get(key)):
                switch = self.of(holder).get(key)
                if switch is not None and not self._switches.is_connected(switch):
                    what, name = f"TEID {key}" if isinstance(key, int) else "its address", self._wiring.names[switch]
                    return f"switch {name} is not connected, and has an old rule for {what}"
        return None

    def pass_predecessors(self, session: Session) -> None:
        """A session does not wait for a predecessor of which only rules for other TEIDs and addresses are left."""
        for earlier in map(self._table.by_seid.__getitem__, session.predecessors):
            only_rules_are_left = not (earlier.copies or earlier.wanted_rules or earlier.predecessors)
            if only_rules_are_left and self.of(earlier).keys().isdisjoint(keys_of(session.summary)):
                self._table.stop_waiting(session, earlier)

    def _closing_holders(self, holder: Session | None) -> Iterator[Session]:
        if holder and holder.state is CLOSING:
            yield holder
            for seid in holder.predecessors:
                yield from self._closing_holders(self._table.by_seid[seid])
