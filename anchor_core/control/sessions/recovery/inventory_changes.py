"""Brings the sessions into line with gNBs that a reload has changed, or an edit while the controller was stopped."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable

from anchor_core.control.owner import Context
from anchor_core.control.sessions.members import Members
from anchor_core.control.sessions.recovery.cut_off import CutOffWatch
from anchor_core.control.sessions.session import Session
from anchor_core.control.sessions.signalling.rest_smf import RestSmf
from anchor_core.pfcp.values import address_text

LOG = logging.getLogger(__name__)


class InventoryChanges:
    """A REST client names a cell, so its session follows the cell. An SMF names an address, so its follows that."""

    def __init__(self, context: Context, members: Members, rest_smf: RestSmf, watch: CutOffWatch) -> None:
        self._clock, self._wiring, self._ues = context.clock, context.wiring, context.ues
        self._members, self._rest_smf, self._watch = members, rest_smf, watch
        self._found: Counter[tuple[int, str]] = Counter()  # By log level and text.

    def follow(self, sessions: Iterable[Session]) -> None:
        self._watch.forget_gone_gnbs()
        for session in sessions:
            if session.row >= 0:
                self._follow(session)
        for (level, text), count in self._found.items():
            LOG.log(level, "%d sessions %s", count, text)

    def _follow(self, session: Session) -> None:
        wiring, gnb, cell = self._wiring, session.summary.gnb, self._ues.cell.item(session.row)
        wiring.pools.warn_of(session.summary.addresses)
        if gnb is None or wiring.gnb_address.get(cell) == gnb:
            return
        if not session.smf and cell in wiring.gnb_address:
            if not session.procedures or gnb not in wiring.hosts:  # Else a handover to that cell is on its way.
                self._rest_smf.follow_gnb(session, cell)
                self._found[logging.WARNING, f"follow the gNB of {wiring.anchor_name(cell)} to its new address"] += 1
        elif gnb not in wiring.hosts:
            self._watch.note_gnb_gone(session)
            text = f"are cut off: their gNB, {address_text(gnb)}, has left the inventory. /v1/status names them"
            self._found[logging.ERROR, text] += 1
        elif gnb in wiring.cell_of and not self._has_a_session_at(session.row, cell):
            self._ues.hand_over(session.row, wiring.cell_of[gnb], self._clock.now)
            name = wiring.anchor_name(wiring.cell_of[gnb])
            self._found[logging.WARNING, f"are now in the cell {name}, which has their gNB's address"] += 1

    def _has_a_session_at(self, row: int, cell: int) -> bool:
        address = self._wiring.gnb_address.get(cell, b"")
        return any(session.summary.gnb == address for session in self._members.of[row])
