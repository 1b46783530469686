"""The vehicles of `server.py`: `vehicles.py SETTINGS`.

A line `+ADDRESS` on standard input starts one, and `-ADDRESS` stops it. At the input's end it prints what they saw, and
fails if a state was lost, a beacon was counted twice, or a connection broke.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any

BEACON_PORT, FEED_PORT, BEACON_SECONDS, PATIENCE_SECONDS = 7000, 7001, 0.5, 10.0
SETTINGS = json.loads(Path(sys.argv[1]).read_text())
FAULTS = ("miscounted", "connections_broken", "unanswered")
seen: list[str] = []
ending = threading.Event()


def beacon(radio: socket.socket, number: int) -> dict[str, Any]:
    """Repeat it until it is answered."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        radio.sendto(b"%d" % number, (SETTINGS["service"], BEACON_PORT))
        with contextlib.suppress(socket.timeout):
            while answer := radio.recv(1000):
                if json.loads(answer)["last"] >= number:
                    return dict(json.loads(answer))
    return {}


def drive(address: str, gone: threading.Event) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio, socket.socket() as feed:
        for sock, timeout in ((radio, 1.0), (feed, PATIENCE_SECONDS)):
            sock.bind((address, 0))
            sock.settimeout(timeout)
        site = None
        for number in itertools.count(1):
            answer, news = beacon(radio, number), ["beacons"]
            try:
                if answer and not site:
                    feed.connect((SETTINGS["sites"][answer["heard_at"]], FEED_PORT))
                news += ["connections_broken"] * (feed.send(b"\n") and feed.recv(1) != b"\n")
            except OSError:
                news.append("connections_broken")
            if gone.is_set():
                return
            if answer:
                news += ["miscounted"] * (answer["count"] != number)
                news += ["counted_locally"] * (answer["counted_at"] == answer["heard_at"])
                news += ["moves"] * (site not in (None, answer["heard_at"]))
            seen.extend(news if answer else ["unanswered"])
            if not answer or set(news).intersection(FAULTS) or gone.wait(BEACON_SECONDS) or ending.is_set():
                return
            site = answer["heard_at"]


def main() -> int:
    driving: dict[str, threading.Event] = {}
    for line in sys.stdin:
        address = line[1:].strip()
        if line.startswith("+"):
            driving[address] = threading.Event()
            threading.Thread(target=drive, args=(address, driving[address])).start()
        else:
            driving.pop(address).set()
    ending.set()
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
    print(json.dumps({name: seen.count(name) for name in ("beacons", "counted_locally", "moves", *FAULTS)}))
    return int(any(map(seen.count, FAULTS)))


if __name__ == "__main__":
    sys.exit(main())
