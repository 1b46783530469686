"""Records of format 1, brought up to format 2 as they are read. Each is written in the new form when it next changes.

The records of anchors and SMFs only lack keys, for which their owners have defaults.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from anchor_core.control.sessions.table import keys_of
from anchor_core.control.sessions.usage.charging import urrs_of
from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.rules import summarise
from anchor_core.pfcp.usage import Meter
from anchor_core.pfcp.wire import parse

_STAGES = ("queued", "at_standbys", "at_serving")


def upgrade_session(record: Sequence[Any], unix_time: float) -> list[Any]:
    ue, rules, facts, _, version, anchor, steered_to, switches, copies, at, smf, changes, move, usage = record
    summary = summarise(parse(rules), tuple(facts[2]))
    procedures = []
    for site, is_handover, kind, body, stage, before, reply, refusal, reported, asker in changes:
        if not smf and kind == Msg.MODIFICATION:  # A handover given over REST was stored as its bare tunnel.
            body = templates.plain_handover(body)
        freed = [key for key in keys_of(summarise(parse(before))) if key not in keys_of(summary)]
        procedures.append(
            [site, _STAGES[stage], kind, body, asker, before, reply, refusal, reported, freed, is_handover]
        )
    state = "closing" if at is None else "opening" if changes and changes[0][2] == Msg.ESTABLISHMENT else "open"
    urrs = {**urrs_of(changes[0][5] if changes else b""), **urrs_of(rules)}
    return [
        2,
        ue,
        state,
        rules,
        msgspec.structs.astuple(summary),
        version,
        0,
        anchor,
        steered_to,
        switches,
        {name: _copy(*copy) for name, copy in copies.items()},
        at,
        smf and (smf[0], *smf[2:], ()),
        procedures,
        int(bool(move)),
        move and (*move[:2], "copying" if move[2] == "planned" else move[2]),
        usage and {urr: _meter(meter, unix_time) for urr, meter in usage.items() if urr in urrs},
    ]


def _copy(version: int, serving: bool, seid: int | None, carrying: bool, *rest: Any) -> list[Any]:
    broken, deleting, paged, limits, requests = rest
    if deleting:
        state = "deleting" if requests else "deleted"
    else:
        state = "broken" if broken else "creating" if seid is None else "held"
    return [state, version, serving, seid, carrying, paged, requests, limits, False, (), False]


def _meter(old: Mapping[str, Any], unix_time: float) -> tuple[Any, ...]:
    """Format 1 left time to the core's copy, so the timers are taken to run from the last report."""
    since = unix_time - max((values.number(values.time_stamp(unix_time)) - old["since"] + 2**31) % 2**32 - 2**31, 0)
    meter = Meter(since, since, since, since, unix_time, old["number"], tuple(old["carried"]), started_at=since)
    towards_threshold = tuple(count or 0 for count in old["carried"][:3])
    towards_quota = tuple(min(sum(octets[i] for octets in old["spent"].values()), 2**64 - 1) for i in range(3))
    tally = {anchor: (min(sent, 2**32), got) for anchor, (sent, got) in old["tally"].items()}
    meter = msgspec.structs.replace(
        meter, towards_threshold=towards_threshold, towards_quota=towards_quota, tally=tally
    )
    return msgspec.structs.astuple(meter)
