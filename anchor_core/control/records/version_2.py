"""A state of format 2, brought up to format 3 as it is read.

Format 2 stored some handovers of REST sessions as a short `handover` record, which amends the session's own record
while it has the higher version. The meta record `handovers` has the sequence numbers of those that were unanswered.
The meta record `predicted` has each UE's predicted cell, whose switch the session's own record may not list.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from anchor_core.control.commit import Outbox
from anchor_core.network.wiring import Wiring
from anchor_core.pfcp.dialect import translate
from anchor_core.pfcp.handover import as_handover
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.profiles import PROFILES
from anchor_core.pfcp.rules import SessionSummary
from anchor_core.pfcp.templates import pack_tunnel, plain_handover


def with_handover(seid: int, record: Sequence[Any], stored: Mapping[str, Mapping[str, Any]], outbox: Outbox) -> Any:
    """A session's record with its handover folded in. The result is stored, and the short record is deleted."""
    handover = stored.get("handover", {}).get(str(seid))
    sequences = stored.get("meta", {}).get("handovers", {}).get(seid)
    if handover is None and sequences is None:
        return record
    amended = list(record)
    old = summary = msgspec.convert(record[4], SessionSummary)
    if handover and handover[0] > record[5]:
        version, far_ends, gnb_teid, gnb, switches, cell, previous, has_feed = handover
        summary = msgspec.structs.replace(old, gnb=gnb, gnb_teid=gnb_teid)
        amended[4:7], amended[9] = (summary, version, far_ends), switches
        amended[10] = {name: (copy[0], version, *copy[2:]) for name, copy in record[10].items()}
        amended[11] = cell, None, previous, *record[11][3:5], has_feed
    assert old.gnb
    change = as_handover(record[3], old.gnb_teid, old.gnb, plain_handover(pack_tunnel(summary.gnb_teid, summary.gnb)))
    assert change
    amended[3], copies = change.rules, amended[10]
    for name, body, sequence in zip(("core", record[8]), (change.quiet_changes, change.changes), sequences or ()):
        if name in copies:
            (body,) = translate(body, PROFILES[stored["anchor"][name]["profile"]])
            copies[name] = (*copies[name][:6], [(Msg.MODIFICATION, sequence, body, amended[5])])
    outbox.store("session", str(seid), amended)
    outbox.store("handover", str(seid), None)
    outbox.store("meta", "handovers", None)
    return amended


def take_predictions(stored: Mapping[str, Mapping[str, Any]], outbox: Outbox) -> dict[int, str]:
    """The predicted cells by SEID. Their record is deleted."""
    outbox.store("meta", "predicted", None)
    return {seid: cell for cell, seids in stored.get("meta", {}).get("predicted", {}).items() for seid in seids}


def with_prediction(seid: int, record: Sequence[Any], cell: str | None, wiring: Wiring, outbox: Outbox) -> Any:
    """A session's record with its predicted cell, and that cell's switch. The result is stored."""
    switch = wiring.cell_switch.get(wiring.station.get(cell or "", -1))
    if switch is None or record[11] is None:
        return record
    amended = list(record)
    amended[9], amended[11] = [*record[9], wiring.names[switch]], (record[11][0], cell, *record[11][2:])
    outbox.store("session", str(seid), amended)
    return amended
