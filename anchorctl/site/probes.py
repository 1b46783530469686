"""Asking UPFs whether they are there, without changing anything on them."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from anchor_core.network.inventory import Endpoint
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, pack

_UPF_TRIES, _UPF_SECONDS = 3, 0.5
_VERSION_2 = b"\x40"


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
