"""The process that holds the embedded switches and anchors. `network.EmbeddedNetwork` starts it."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import json
import socket
import sys
import time
from typing import Any

from anchor_lab.embedded.switch import Switch
from anchor_lab.upf.sessions import SessionTable

LOOPBACK = "127.0.0.1"
_TICK_SECONDS = 0.25


async def _keep_connected(switch: Switch, address: tuple[str, int]) -> None:
    while True:
        with contextlib.suppress(OSError):
            reader, writer = await asyncio.open_connection(*address)
            with contextlib.closing(writer):
                writer.write(switch.connect())
                while data := await reader.read(1 << 18):
                    writer.write(switch.receive(data))
        await asyncio.sleep(0.2)


def _serve_pfcp(listener: socket.socket, table: SessionTable) -> None:
    with contextlib.suppress(OSError):
        for _ in range(64):
            for answer in table.handle(*listener.recvfrom(65536), time.monotonic()):
                listener.sendto(*answer)


async def _keep_time(anchors: dict[socket.socket, SessionTable]) -> None:
    """The anchors' own heartbeats, repeats and timed reports."""
    while True:
        await asyncio.sleep(_TICK_SECONDS)
        for listener, table in anchors.items():
            for request in table.tick(time.monotonic()):
                with contextlib.suppress(OSError):
                    listener.sendto(*request)


async def _main() -> None:
    """Reads the network, answers with each anchor's port, reads the controller's address, and runs until input ends."""
    loop = asyncio.get_running_loop()

    async def read() -> Any:
        return json.loads(await loop.run_in_executor(None, sys.stdin.readline) or "null")

    network, anchors = await read(), {}
    for _ in range(network["anchors"]):
        listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        listener.bind((LOOPBACK, 0))
        listener.setblocking(False)
        anchors[listener] = SessionTable(LOOPBACK, network["n3"], time.time(), epoch=time.time() - time.monotonic())
        loop.add_reader(listener, _serve_pfcp, listener, anchors[listener])
    print(json.dumps([listener.getsockname()[1] for listener in anchors]), flush=True)
    timers = loop.create_task(_keep_time(anchors))
    switches = [Switch(dpid, numbers) for dpid, numbers in network["switches"]]
    tasks: list[asyncio.Task[None]] = []
    while address := await read():
        for task in tasks:
            task.cancel()
        tasks = [loop.create_task(_keep_connected(switch, (address[0], address[1]))) for switch in switches]
    timers.cancel()


if __name__ == "__main__":
    gc.set_threshold(50_000, 20, 100)  # Sessions hold no cycles, and a full collection of them stalls every anchor.
    asyncio.run(_main())
