"""Takes the controller's place on the OpenFlow port, for `check` and `discover`. It asks for no role."""

from __future__ import annotations

import contextlib
import queue
import selectors
import socket
import struct
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ryu_apps.process.listeners import Tls

_OPENFLOW_13 = 4
_HELLO, _ERROR, _ECHO, _FEATURES, _MULTIPART, _BARRIER = 0, 1, 2, 5, 18, 20
_PACKET_IN, _PACKET_OUT, _FLOW_MOD = 10, 13, 14
_DESCRIPTION, _PORTS = 0, 13
_ADD, _DELETE_STRICT = 0, 4
_HEADER = struct.Struct("!BBHI")
_PORT = struct.Struct("!I12x16sII24x")  # Its number, name, configuration and state. In the last two, bit 0 means down.
_IN_PORT, _ETH_DST = b"\x80\0\0\4", b"\x80\0\6\6"
_NONE, CONTROLLER = 0xFFFFFFFF, 0xFFFFFFFD
_SWITCH_SECONDS = 5.0
_RULE_SECONDS = 900  # The switch removes our rule by itself, should we be killed.
_RULE_PRIORITY = 0xFFFF


@dataclass(eq=False)
class Caller:
    channel: socket.socket
    address: str
    dpid: int = 0
    description: str = ""
    ports: dict[int, bool] = field(default_factory=dict)  # Whether each is up.
    devices: dict[int, str] = field(default_factory=dict)
    barriers: int = 0  # Those that it has yet to answer.
    unread: bytes = b""


class Switchboard:
    """Nothing is heard but during `serve`. `on_frame` gets the switch, the port, the frame and the time of arrival."""

    def __init__(self, listener: socket.socket, tls: Tls | None) -> None:
        self.switches: dict[int, Caller] = {}  # By datapath id, once they have listed their ports.
        self.failures: list[str] = []
        self.on_frame: Callable[[int, int, bytes, float], None] = lambda *_: None
        self._listener, self._tls = listener, tls
        self._secured: queue.SimpleQueue[Caller] = queue.SimpleQueue()
        self._selector = selectors.DefaultSelector()
        self._selector.register(listener, selectors.EVENT_READ)

    def close(self) -> None:
        for key in list(self._selector.get_map().values()):
            (key.data.channel if key.data else self._listener).close()
        self._selector.close()

    def stop_listening(self) -> None:
        self._selector.unregister(self._listener)
        self._listener.close()

    def serve(self, seconds: float, until: Callable[[], object] = bool) -> bool:
        """Returns whether `until` came true in time."""
        deadline = time.monotonic() + seconds
        while not until():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            for key, _ in self._selector.select(min(left, 0.05)):
                if key.data:
                    self._read(key.data)
                else:
                    threading.Thread(target=self._secure, args=self._listener.accept(), daemon=True).start()
            while not self._secured.empty():
                caller = self._secured.get()
                self._selector.register(caller.channel, selectors.EVENT_READ, caller)
                self._send(caller, _message(_HELLO))
        return True

    def send_frames(self, dpid: int, frames: list[tuple[int, bytes]]) -> None:
        """Each is a port, and the frame to send out of it."""
        head = struct.pack("!IIH6x", _NONE, CONTROLLER, 16)
        self._send(self.switches[dpid], b"".join(_message(_PACKET_OUT, head + _output(n) + data) for n, data in frames))

    def catch_frames_for(self, mac: bytes, on: bool) -> None:
        """Add or remove the one rule that sends us what is addressed to `mac`."""
        command, match = _ADD if on else _DELETE_STRICT, struct.pack("!HH4s6s2x", 1, 14, _ETH_DST, mac)
        head = struct.pack("!16xBBHHHIII4x", 0, command, 0, _RULE_SECONDS, _RULE_PRIORITY, _NONE, _NONE, _NONE)
        for caller in self.switches.values():
            self._send(caller, _message(_FLOW_MOD, head + match + struct.pack("!HH4x", 4, 24) + _output(CONTROLLER)))
        self.settle()

    def settle(self) -> None:
        """Wait until every switch has done all that it was sent."""
        for caller in self.switches.values():
            caller.barriers += 1
            self._send(caller, _message(_BARRIER))
        callers = self.switches.values()
        self.serve(6 * _SWITCH_SECONDS, lambda: all(one.barriers == 0 or one.channel.fileno() < 0 for one in callers))
        for caller in callers:
            if caller.barriers:
                self._drop(caller, "it has stopped answering")

    def _secure(self, connection: socket.socket, address: tuple[str, int]) -> None:
        """In a thread of its own, so that a caller who stalls its handshake holds no other up."""
        try:
            connection.settimeout(_SWITCH_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._secured.put(Caller(self._tls.secure(connection) if self._tls else connection, address[0]))
        except OSError as error:
            connection.close()
            self._note_failure(address[0], error)

    def _send(self, caller: Caller, data: bytes) -> None:
        try:
            caller.channel.sendall(data)
        except OSError as error:
            self._drop(caller, error)

    def _read(self, caller: Caller) -> None:
        try:
            data, now, at = caller.channel.recv(1 << 20), time.monotonic(), 0
            if not data:
                raise ConnectionError("it closed" if caller.dpid else "it closed before naming its datapath")
            data = caller.unread + data
            while at + _HEADER.size <= len(data):
                version, kind, length, xid = _HEADER.unpack_from(data, at)
                if version < _OPENFLOW_13 or (kind == _ERROR and not caller.dpid):
                    raise ConnectionError("it does not speak OpenFlow 1.3: set protocols=OpenFlow13 on its bridge")
                if at + length > len(data):
                    break
                self._take(caller, kind, xid, data[at + _HEADER.size : at + length], now)
                at += max(length, _HEADER.size)
            caller.unread = data[at:]
        except (OSError, struct.error) as error:
            self._drop(caller, error)

    def _take(self, caller: Caller, kind: int, xid: int, body: bytes, now: float) -> None:
        if kind == _HELLO:
            self._send(caller, _message(_FEATURES))
        elif kind == _ECHO:
            self._send(caller, _message(_ECHO + 1, body, xid))
        elif kind == _FEATURES + 1:
            (caller.dpid,) = struct.unpack_from("!Q", body)
            self._send(caller, b"".join(_message(_MULTIPART, struct.pack("!H6x", n)) for n in (_DESCRIPTION, _PORTS)))
        elif kind == _MULTIPART + 1:
            self._take_listing(caller, body)
        elif kind == _BARRIER + 1:
            caller.barriers -= 1
        elif kind == _PACKET_IN:
            (length,) = struct.unpack_from("!18xH", body)
            at = body.find(_IN_PORT, 20, 16 + length)
            port = int.from_bytes(body[at + 4 : at + 8], "big") if at > 0 else CONTROLLER
            self.on_frame(caller.dpid, port, body[18 + (length + 7) // 8 * 8 :], now)
        elif kind == _ERROR and body[5:6] in (bytes([_FLOW_MOD]), bytes([_PACKET_OUT])):
            error = "{}.{}".format(*struct.unpack_from("!HH", body))
            self._note_failure(caller.address, f"the switch refused a rule or a frame, with error {error}")

    def _take_listing(self, caller: Caller, reply: bytes) -> None:
        (kind, more_follow), body = struct.unpack_from("!HH", reply), reply[8:]
        if kind == _DESCRIPTION:
            caller.description = _text(body[800:])
        elif kind == _PORTS:
            for port, name, config, state in _PORT.iter_unpack(body):
                caller.ports[port], caller.devices[port] = not (config | state) & 1, _text(name)
            if not more_follow & 1:
                if (other := self.switches.get(caller.dpid, caller)) is not caller and other.channel.fileno() >= 0:
                    self._note_failure(caller.address, f"{other.address} has the same datapath id, {caller.dpid:016x}")
                self.switches[caller.dpid] = caller

    def _drop(self, caller: Caller, why: object) -> None:
        with contextlib.suppress(KeyError, ValueError):  # It was dropped before.
            self._selector.unregister(caller.channel)
            self._note_failure(caller.address, why)
        caller.channel.close()

    def _note_failure(self, address: str, why: object) -> None:
        if (text := f"the OpenFlow connection from {address} failed: {why}") not in self.failures:
            self.failures.append(text)


def _message(kind: int, body: bytes = b"", xid: int = 0) -> bytes:
    return _HEADER.pack(_OPENFLOW_13, kind, _HEADER.size + len(body), xid) + body


def _output(port: int) -> bytes:
    return struct.pack("!HHIH6x", 0, 16, port, 0xFFFF)


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode(errors="replace")
