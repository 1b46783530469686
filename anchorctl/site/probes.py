"""Asking switches and UPFs whether they are there, without changing anything on them."""

from __future__ import annotations

import contextlib
import queue
import socket
import struct
import threading
import time
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, pack
from ryu_apps.process.listeners import Tls

_UPF_TRIES, _UPF_SECONDS = 3, 0.5
_VERSION_2 = b"\x40"

_OPENFLOW_13 = 4
_HELLO, _ERROR, _ECHO, _FEATURES, _MULTIPART = 0, 1, 2, 5, 18
_HEADER = struct.Struct("!BBHI")
_PORT_DESCRIPTIONS = struct.pack("!HH4x", 13, 0)
_PORT = struct.Struct("!I28xII24x")  # Its number, configuration and state. In both, bit 0 means down.
_SWITCH_SECONDS = 5.0


class Callers(NamedTuple):
    ports: dict[int, dict[int, bool]]  # By datapath id: which ports there are, and whether each is up.
    failures: list[str]


def ask_upfs(stamps: Mapping[Endpoint, int], source: str) -> dict[Endpoint, str | None]:
    """For each UPF, None if it answers, and else what happened.

    Open5GS ignores a heartbeat from a stranger, and an association or a new recovery stamp makes UPFs drop sessions.
    So this is a heartbeat of PFCP version 2, which a UPF must discard and answer with Version Not Supported. For one
    that overlooks the version, it comes from a port of its own and carries the stamp that the UPF knows already.
    """
    with ThreadPoolExecutor(64) as pool:
        return dict(zip(stamps, pool.map(lambda upf: _ask_upf(upf, stamps[upf], source), stamps)))


def _ask_upf(upf: Endpoint, stamp: int, source: str) -> str | None:
    body = pack([(Ie.RECOVERY_TIME_STAMP, values.octets(stamp, 4))])
    request = _VERSION_2 + Message(Msg.HEARTBEAT, 1, None, body).encode()[1:]
    try:
        with socket.socket(socket.AF_INET6 if ":" in upf[0] else socket.AF_INET, socket.SOCK_DGRAM) as sock:
            sock.bind((source, 0))
            sock.connect(upf)
            sock.settimeout(_UPF_SECONDS)
            for _ in range(_UPF_TRIES):
                sock.send(request)
                with contextlib.suppress(socket.timeout):
                    kinds = {message.type for message in decode(sock.recv(65535))}
                    return (
                        None if kinds & {Msg.VERSION_NOT_SUPPORTED, Msg.HEARTBEAT + 1} else "answers, but not in PFCP"
                    )
    except ConnectionRefusedError:
        return "nothing listens on that port"
    except OSError as error:
        return f"cannot be reached from {source or 'here'} ({error.strerror})"
    return "no answer"


def await_switches(listener: socket.socket, tls: Tls | None, dpids: Collection[int], seconds: float) -> Callers:
    """Take the controller's place until all of `dpids` have called. Only their features and ports are read."""
    heard: queue.SimpleQueue[tuple[int, dict[int, bool]] | str] = queue.SimpleQueue()
    callers, deadline = Callers({}, []), time.monotonic() + seconds

    def greet(connection: socket.socket, address: str) -> None:
        try:
            connection.settimeout(_SWITCH_SECONDS)
            with connection, tls.secure(connection) if tls else connection as channel:
                heard.put(_interview(channel))
        except (OSError, struct.error) as error:
            heard.put(f"the OpenFlow connection from {address} failed: {error}")

    listener.settimeout(0.05)
    while time.monotonic() < deadline and not callers.ports.keys() >= set(dpids):
        with contextlib.suppress(socket.timeout):
            connection, address = listener.accept()
            threading.Thread(target=greet, args=(connection, address[0]), daemon=True).start()
        while not heard.empty():
            news = heard.get()
            if not isinstance(news, str):
                callers.ports[news[0]] = news[1]
            elif news not in callers.failures:
                callers.failures.append(news)
    return callers


def _interview(channel: socket.socket) -> tuple[int, dict[int, bool]]:
    def send(kind: int, body: bytes = b"", xid: int = 0) -> None:
        channel.sendall(_HEADER.pack(_OPENFLOW_13, kind, _HEADER.size + len(body), xid) + body)

    dpid, ports = 0, {}
    send(_HELLO)
    with channel.makefile("rb") as stream:
        while len(header := stream.read(_HEADER.size)) == _HEADER.size:
            version, kind, length, xid = _HEADER.unpack(header)
            body = stream.read(max(length - _HEADER.size, 0))
            if kind == _ERROR or version < _OPENFLOW_13:
                raise ConnectionError("it does not speak OpenFlow 1.3: set protocols=OpenFlow13 on its bridge")
            if kind == _HELLO:
                send(_FEATURES)
            elif kind == _ECHO:
                send(_ECHO + 1, body, xid)
            elif kind == _FEATURES + 1:
                (dpid,) = struct.unpack_from("!Q", body)
                send(_MULTIPART, _PORT_DESCRIPTIONS)
            elif kind == _MULTIPART + 1:
                ports.update({port: not (config | state) & 1 for port, config, state in _PORT.iter_unpack(body[8:])})
                if not struct.unpack_from("!2xH", body)[0] & 1:  # No more follow.
                    return dpid, ports
    raise ConnectionError("it closed before naming its datapath")
