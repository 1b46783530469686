"""Records of format 2, brought up to format 3 as they are read. Format 2 kept two things outside a session's record.

A short `handover` record amends a REST session's while it has the higher version, and the meta record `handovers` has
the sequence numbers of those that were unanswered. The meta record `predicted` has each UE's predicted cell.
"""

from __future__ import annotations

from msgspec.structs import replace

from anchor_core.control.commit import Outbox
from anchor_core.control.owner import Stored
from anchor_core.control.packing import FORMAT_VERSION
from anchor_core.control.sessions.records.format import SessionRecord
from anchor_core.control.sessions.session import AT_OTHERS, PendingRequest
from anchor_core.network.inventory import CORE_NAME
from anchor_core.network.wiring import Wiring
from anchor_core.pfcp.dialect import translate
from anchor_core.pfcp.handover import as_handover
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.profiles import PROFILES
from anchor_core.pfcp.templates import pack_tunnel, plain_handover


class Version2:
    """The first commit stores the upgraded sessions, and deletes the records that have gone into them."""

    def __init__(self, stored: Stored, wiring: Wiring, outbox: Outbox) -> None:
        self._stored, self._wiring, self._outbox, meta = stored, wiring, outbox, stored.get("meta", {})
        self._unanswered = meta.get("handovers", {})
        self._predicted = {seid: cell for cell, seids in meta.get("predicted", {}).items() for seid in seids}
        for key in meta.keys() & {"handovers", "predicted"}:
            outbox.store("meta", key, None)

    def upgrade(self, seid: int, record: SessionRecord) -> SessionRecord:
        procedures = [
            replace(one, state=AT_OTHERS.value) if one.state == "at_standbys" else one for one in record.procedures
        ]
        record = replace(record, format=FORMAT_VERSION, procedures=procedures)
        if str(seid) in self._stored.get("handover", ()) or seid in self._unanswered:
            record = self._with_handover(seid, record)
            self._outbox.store("handover", str(seid), None)
        cell = self._predicted.get(seid, "")
        if record.at and (switch := self._wiring.cell_switch.get(self._wiring.station.get(cell, -1))) is not None:
            switches = [*record.switches, self._wiring.names[switch]]
            record = replace(record, switches=switches, at=replace(record.at, predicted=cell))
        self._outbox.store("session", str(seid), record)
        return record

    def _with_handover(self, seid: int, record: SessionRecord) -> SessionRecord:
        old, handover = record.summary, self._stored.get("handover", {}).get(str(seid))
        if handover and record.at and handover[0] > record.version:
            version, far_ends, gnb_teid, gnb, switches, cell, previous, has_feed = handover
            record = replace(
                record,
                summary=replace(old, gnb=gnb, gnb_teid=gnb_teid),
                version=version,
                far_ends=far_ends,
                switches=switches,
                copies={name: replace(copy, version=version) for name, copy in record.copies.items()},
                at=replace(record.at, cell=cell, predicted=None, previous=previous, has_feed=has_feed),
            )
        tunnel = pack_tunnel(record.summary.gnb_teid, record.summary.gnb)
        change = as_handover(record.rules, old.gnb_teid, old.gnb or b"", plain_handover(tunnel))
        assert change
        copies, bodies = dict(record.copies), {CORE_NAME: change.quiet_changes, record.steered_to: change.changes}
        for name, sequence in zip(bodies, self._unanswered.get(seid, ())):
            if name in copies:
                (body,) = translate(bodies[name], PROFILES[self._stored["anchor"][name]["profile"]])
                request = PendingRequest(Msg.MODIFICATION, sequence, body, record.version)
                copies[name] = replace(copies[name], requests=(request,))
        return replace(record, rules=change.rules, copies=copies)
