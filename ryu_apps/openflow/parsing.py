"""The library's OpenFlow 1.3 parser, made to end.

Dozens of its loops step by a length that the message gives, and on a length of 0 they run for ever, some filling the
memory. Instead of checking each such field beforehand, we count the parser's calls, and stop it when it has made more
than any message of that size needs.
"""

from __future__ import annotations

import sys
from typing import Any

from ryu_apps.process.framework import ofproto, parser

_CALLS, _CALLS_PER_OCTET = 500, 12
# The frequent messages, whose parsers have no such loop. They are spared the counting.
_FLAT = (ofproto.OFPT_PACKET_IN, ofproto.OFPT_ECHO_REQUEST, ofproto.OFPT_BARRIER_REPLY, ofproto.OFPT_ROLE_REPLY)


class Malformed(Exception):
    pass


class _Endless(BaseException):
    """It is no Exception, so that no handler in the library takes it."""


def parse(datapath: Any, version: int, kind: int, length: int, xid: int, data: bytes) -> Any:
    """A later version's HELLO has the same form as that of 1.3, and is the only message of theirs that comes here."""
    left, profiler = _CALLS + _CALLS_PER_OCTET * length, sys.getprofile()

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal left
        left -= event.endswith("call")
        if left < 0:
            raise _Endless

    try:
        if kind in _FLAT:
            return parser.msg_parser(datapath, version, kind, length, xid, data)
        sys.setprofile(count)
        try:
            return parser.msg_parser(datapath, version, kind, length, xid, data)
        finally:
            sys.setprofile(profiler)
    except (Exception, _Endless):
        raise Malformed(f"it sent a malformed message of type {kind}") from None
