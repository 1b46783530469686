"""Rules as flow-mods.

The library's message classes take about 100 µs a rule. So they build one message per shape, and each rule's values are
patched into a copy of its bytes.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import cache
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

from anchor_core.network.flow_table import Changes
from anchor_core.network.pipeline import COOKIE, COOKIE_MASK, SHAPES, Action, Match
from ryu_apps.openflow.fields import FIELDS, STRAY
from ryu_apps.process.framework import ofproto, parser

_DATAPATH = SimpleNamespace(ofproto=ofproto, ofproto_parser=parser)


def flow_mods(changes: Changes, first_xid: int) -> bytes:
    """The change at position `i` has the xid `first_xid + i`, so an error names its rule."""
    messages = []
    for xid, (match, action) in enumerate(changes, first_xid):
        if match[0] == STRAY:
            messages.append(_stray_removal(match, xid))
        else:
            template, in_order = _template(match[0], action is None)
            messages.append(template % in_order((xid.to_bytes(4, "big"), *match[1:], *(action or ()))))
    return b"".join(messages)


def by_library(match: Match, action: Action | None, xid: int) -> bytes:
    shape = SHAPES[match[0]]
    fields: dict[str, Any] = {}
    for name, value in (*shape.fixed, *zip(shape.fields, match[1:])):
        field = FIELDS[name.rstrip("/")]
        halves = field.for_library(value[: field.size]), field.for_library(value[-field.size :])
        fields[name.rstrip("/")] = halves if name.endswith("/") else halves[0]
    if action is None:
        return _removal(shape.table, shape.priority, parser.OFPMatch(**fields), xid)
    actions = [parser.OFPActionSetField(**{name: FIELDS[name].for_library(v)}) for name, v in zip(shape.sets, action)]
    if shape.outputs:
        actions.append(parser.OFPActionOutput(int.from_bytes(action[-1], "big"), ofproto.OFPCML_NO_BUFFER))
    if shape.mirrors:
        actions.append(parser.OFPActionOutput(ofproto.OFPP_CONTROLLER, ofproto.OFPCML_NO_BUFFER))
    instructions = [parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, actions)] if actions else []
    if shape.goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(shape.goto))
    # An addition replaces a rule with the same match and priority in one step. Deleting first would lose packets.
    addition = parser.OFPFlowMod(
        _DATAPATH,
        cookie=COOKIE | match[0],
        table_id=shape.table,
        priority=shape.priority,
        match=parser.OFPMatch(**fields),
        instructions=instructions,
    )
    return _serialized(addition, xid)


def packet_out(port: bytes, frame: bytes, xid: int) -> bytes:
    head = _packet_out_head(port)
    return head[:2] + struct.pack("!HI", len(head) + len(frame), xid) + head[8:] + frame


@cache
def _packet_out_head(port: bytes) -> bytes:
    output = [parser.OFPActionOutput(int.from_bytes(port, "big"), ofproto.OFPCML_NO_BUFFER)]
    message = parser.OFPPacketOut(_DATAPATH, ofproto.OFP_NO_BUFFER, ofproto.OFPP_CONTROLLER, output, b"\0")
    return _serialized(message, 0)[:-1]


def barrier(xid: int) -> bytes:
    return struct.pack("!BBHI", ofproto.OFP_VERSION, ofproto.OFPT_BARRIER_REQUEST, 8, xid)


def flow_request(table: int | None, xid: int) -> bytes:
    """Asks for the rules with our cookie, in one table or all."""
    table_id = ofproto.OFPTT_ALL if table is None else table
    return _serialized(
        parser.OFPFlowStatsRequest(_DATAPATH, table_id=table_id, cookie=COOKIE, cookie_mask=COOKIE_MASK), xid
    )


def _removal(table: int, priority: int, match: Any, xid: int) -> bytes:
    removal = parser.OFPFlowMod(
        _DATAPATH,
        cookie=COOKIE,
        cookie_mask=COOKIE_MASK,
        table_id=table,
        command=ofproto.OFPFC_DELETE_STRICT,
        priority=priority,
        out_port=ofproto.OFPP_ANY,
        out_group=ofproto.OFPG_ANY,
        match=match,
    )
    return _serialized(removal, xid)


def _stray_removal(match: Match, xid: int) -> bytes:
    _, table, priority, raw = match
    message = _removal(table, priority, parser.OFPMatch(), xid)[:-8] + raw  # An empty match is eight octets.
    return message[:2] + len(message).to_bytes(2, "big") + message[4:]


def _serialized(message: Any, xid: int) -> bytes:
    message.xid = xid
    message.serialize()
    return bytes(message.buf)


@cache
def _template(number: int, removes: bool) -> tuple[bytes, Callable[[tuple[bytes, ...]], Any]]:
    """Finds where each value goes by changing one at a time, and seeing which bytes of the message change."""
    shape = SHAPES[number]
    sizes = [4, *(FIELDS[name.rstrip("/")].size * (1 + name.endswith("/")) for name in shape.fields)]
    split = len(sizes)
    if not removes:
        sizes += [FIELDS[name].size for name in shape.sets] + [4] * shape.outputs

    def build(changed: int) -> bytes:
        values = [(b"\xfe" if i == changed else b"\x01") * size for i, size in enumerate(sizes)]
        action = None if removes else tuple(values[split:])
        return by_library((number, *values[1:split]), action, int.from_bytes(values[0], "big"))

    plain = build(-1)
    starts = [next(at for at, (a, b) in enumerate(zip(plain, build(i))) if a != b) for i in range(len(sizes))]
    order = sorted(range(len(sizes)), key=starts.__getitem__)
    edges = [0, *(edge for i in order for edge in (starts[i], starts[i] + sizes[i])), len(plain)]
    pieces = [plain[start:end].replace(b"%", b"%%") for start, end in zip(edges[::2], edges[1::2])]
    return b"%b".join(pieces), itemgetter(*order)
