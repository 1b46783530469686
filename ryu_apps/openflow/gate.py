"""Every OpenFlow message passes here before the library, or any app, sees it.

A connection may send nothing but its handshake until it has named a datapath id that it has a right to. That check
cannot wait for the library's events, on which Ryu's `dpset` would already have evicted the real switch.
"""

from __future__ import annotations

import contextlib
import logging
import math
import socket
import struct
import time
from dataclasses import dataclass
from typing import Any

import eventlet

from ryu_apps.openflow.identities import Caller, Identities
from ryu_apps.openflow.parsing import Malformed, parse
from ryu_apps.openflow.switches import Switches
from ryu_apps.process import patches
from ryu_apps.process.framework import load, ofproto, parser

LOG = logging.getLogger(__name__)
_HANDSHAKE = (ofproto.OFPT_HELLO, ofproto.OFPT_FEATURES_REPLY, ofproto.OFPT_ECHO_REQUEST, ofproto.OFPT_ECHO_REPLY)
_LONGEST_HANDSHAKE = 1024  # Octets of one such message.
_MOST_PORTS = 16_384
_ECHO_SECONDS, _GLANCE_SECONDS = 2.0, 0.02  # A connection that does not answer an echo in this time gives way.
_TURN_SECONDS = 0.005  # The library would take 2,048 messages from one switch before it let others run.
_QUIET_SECONDS = 10.0  # Between two warnings, so that no peer can fill the log.


@dataclass
class _Standing:
    """What we know of one connection. It is kept on the library's datapath, and so goes with it."""

    dpid: int | None = None  # Once it is admitted.
    is_refused: bool = False
    messages: int = 0
    seconds: float = 0.0  # Spent on its messages since it last gave way.


class Gate:
    def __init__(self, identities: Identities, switches: Switches) -> None:
        self._identities, self._switches = identities, switches
        self._holders: dict[int, Any] = {}  # The last connection that was admitted, by the inventory's datapath ids.
        self._warned_at = -math.inf
        patches.replace_openflow_parser(load("ofproto.ofproto_parser"), self._receive)

    def addresses_of_switches(self) -> set[Any]:
        """The address and port of each connection that speaks for one of the inventory's switches."""
        return {datapath.address for datapath in self._holders.values() if datapath.is_active}

    def forget_absent_switches(self) -> None:
        """Each may come back from another address, or with another certificate."""
        self._identities.forget_all_but({dpid for dpid, datapath in self._holders.items() if datapath.is_active})

    def warn(self, address: Any, trouble: object) -> None:
        if time.monotonic() > self._warned_at + _QUIET_SECONDS:
            self._warned_at = time.monotonic()
            LOG.warning("the OpenFlow connection from %s: %s", address[0], trouble)

    def _receive(self, datapath: Any, version: int, kind: int, length: int, xid: int, data: bytes) -> Any:
        """Returns the message for the library to hand to the apps, or None."""
        if not hasattr(datapath, "standing"):
            datapath.standing = _Standing()
        standing = datapath.standing
        if standing.seconds > _TURN_SECONDS:
            standing.seconds = 0.0
            eventlet.sleep()
        if standing.is_refused:
            return None
        standing.messages += 1
        if fault := _fault(datapath, version, kind, data):
            return self._refuse(datapath, fault)
        if standing.dpid is None and (kind not in _HANDSHAKE or length > _LONGEST_HANDSHAKE):
            return None  # A switch may report a port or a packet before it has said who it is.
        if kind == ofproto.OFPT_FEATURES_REPLY and not self._admit(datapath, struct.unpack_from("!Q", data, 8)[0]):
            return self._refuse(datapath)
        began = time.monotonic()
        try:
            return self._switches.receive(parse, datapath, version, kind, length, xid, data)
        except Malformed as error:
            if standing.dpid is None:
                return self._refuse(datapath, str(error))
            self.warn(datapath.address, f"{error}, which is ignored")  # The library may be the one at fault.
            return None
        finally:
            standing.seconds += time.monotonic() - began

    def _admit(self, datapath: Any, dpid: int) -> bool:
        if datapath.standing.dpid is not None:
            return bool(dpid == datapath.standing.dpid)
        if dpid in self._identities.names:  # Any other may be another app's switch.
            caller = Caller.of(datapath)
            while not (objection := self._identities.objection(dpid, caller)):
                holder = self._holders.get(dpid)
                if holder and _answers(holder):
                    objection = f"the switch still answers on its connection from {holder.address[0]}"
                    break
                if holder is self._holders.get(dpid):  # Otherwise a third has come while we waited.
                    break
            if objection:
                self._identities.note_clash(dpid, caller, objection)
                return False
            self._identities.remember(dpid, caller)
            self._holders[dpid] = datapath
            if holder:
                self._refuse(holder)
        datapath.standing.dpid = dpid
        return True

    def _refuse(self, datapath: Any, fault: str = "") -> None:
        if fault:
            self.warn(datapath.address, f"{fault}, so it is closed")
        datapath.standing.is_refused = True
        with contextlib.suppress(OSError, ValueError):
            datapath.socket.shutdown(socket.SHUT_RDWR)
        datapath.close()


def _fault(datapath: Any, version: int, kind: int, data: bytes) -> str | None:
    if version != ofproto.OFP_VERSION and (kind != ofproto.OFPT_HELLO or version < ofproto.OFP_VERSION):
        return "it does not speak OpenFlow 1.3 (a bridge needs protocols=OpenFlow13)"
    if struct.unpack_from("!H", data, 2)[0] < ofproto.OFP_HEADER_SIZE:
        return "a message is shorter than its header"
    if kind == ofproto.OFPT_FEATURES_REPLY and len(data) < ofproto.OFP_SWITCH_FEATURES_SIZE:
        return "its features are cut short"
    if len(getattr(datapath, "ports", None) or ()) > _MOST_PORTS:
        return f"it has more than {_MOST_PORTS} ports"
    return None


def _answers(datapath: Any) -> bool:
    """Whether a connection is alive. A switch that has restarted leaves one behind that only looks so."""
    heard, deadline = datapath.standing.messages, time.monotonic() + _ECHO_SECONDS
    if datapath.is_active and datapath.send_q is not None and not datapath.send_q.full():
        datapath.send_msg(parser.OFPEchoRequest(datapath))
    while datapath.is_active and datapath.standing.messages == heard and time.monotonic() < deadline:
        eventlet.sleep(_GLANCE_SECONDS)
    return bool(datapath.is_active and datapath.standing.messages != heard)
