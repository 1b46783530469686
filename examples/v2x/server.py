"""A stateful V2X service. Run it on every site: `server.py SETTINGS SITE`.

Vehicles send numbered beacons to the service's shared address, which reaches the site of their anchor. Each vehicle's
state is on exactly one site. The core's server subscribes to the controller, and before each move has the state handed
to the next site. A site that has handed a state on remembers where to, so a beacon that comes to the wrong site, as one
does when a move is abandoned, still finds it.

A state has a small count, which changes with each beacon, and a bulk, which takes V2X_COPY_SECONDS to copy. The bulk is
copied when a move is only expected, so that the move itself need not wait. V2X_AHEAD=0 turns that off.
"""

from __future__ import annotations

import json
import os
import socketserver
import sys
import threading
import time
from collections import defaultdict
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

BEACON_PORT, FEED_PORT, SITE_PORT = 7000, 7001, 7002
SETTINGS, HERE = json.loads(Path(sys.argv[1]).read_text()), sys.argv[2]
COPY_SECONDS, AHEAD = float(os.environ.get("V2X_COPY_SECONDS", 0)), os.environ.get("V2X_AHEAD") != "0"
Json = dict[str, Any]

states: dict[str, Json] = {}  # By the vehicle's address, as are the next three.
bulks: dict[str, str] = {}
handed_to: dict[str, str] = {}
locks: dict[str, threading.Lock] = defaultdict(threading.Lock)


def post(url: str, body: Json, source: str = "") -> Json:
    parts = urlsplit(url)
    with closing(HTTPConnection(parts.netloc, timeout=30, source_address=(source, 0))) as connection:
        connection.request("POST", parts.path, json.dumps(body), {"Content-Type": "application/json"})
        return dict(json.loads(connection.getresponse().read() or "{}"))


def ask(site: str, request: Json) -> Json:
    """Sites reach each other from and to their own addresses. Every other one is shared."""
    addresses = SETTINGS["sites"]
    return serve(request) if site == HERE else post(f"http://{addresses[site]}:{SITE_PORT}/", request, addresses[HERE])


def serve(request: Json) -> Json:
    """Do what concerns this site, or else what concerns the site that has the vehicle's state."""
    vehicle = request["vehicle"]
    with locks[vehicle]:
        if "bulk" in request:
            bulks[vehicle] = request["bulk"]
        if "forget" in request and vehicle not in states:
            bulks.pop(vehicle, None)
        if "state" in request and vehicle in bulks:
            states[vehicle] = request["state"]
        if request.keys() & {"bulk", "forget", "state"}:
            return {"has_bulk": vehicle in bulks}
        if HERE == "core" and vehicle not in states and vehicle not in handed_to:
            states[vehicle], bulks[vehicle] = {"count": 0, "last": 0}, f"all that is known of {vehicle}"
        bulk, site = bulks.get(vehicle), request.get("move") or request.get("copy", HERE)
        if not (state := states.get(vehicle)):
            onward = handed_to.get(vehicle, "core")
        elif site == HERE:
            if request.get("beacon", 0) > state["last"]:  # A repeat is answered again, and not counted again.
                state.update(count=state["count"] + 1, last=request["beacon"])
            return {**state, "counted_at": HERE}
        elif "move" in request and ask(site, {"vehicle": vehicle, "state": state})["has_bulk"]:
            handed_to[vehicle] = site
            del states[vehicle], bulks[vehicle]
            return {}
    if not state:
        return ask(onward, request)
    time.sleep(COPY_SECONDS)  # Beacons are counted meanwhile.
    ask(site, {"vehicle": vehicle, "bulk": bulk})
    return serve(request) if "move" in request else {}


def follow(notification: Json) -> None:
    """Our yes to an expected move spares that move the wait. Any other is held until we acknowledge it."""
    news, source, target = (notification[key] for key in ("dnaiChgType", "sourceDnai", "targetDnai"))
    if (vehicle := notification.get("srcUeIpv4Addr")) and news == "DROPPED":
        ask(target, {"vehicle": vehicle, "forget": True})
    elif vehicle:
        ask(source, {"vehicle": vehicle, "copy" if news == "EXPECTED" else "move": target})
    if "afAckUri" in notification:
        post(notification["afAckUri"], {"ackResult": {"afStatus": "SUCCESS"}})


class Beacons(socketserver.DatagramRequestHandler):
    def handle(self) -> None:
        answer = serve({"vehicle": self.client_address[0], "beacon": int(self.rfile.read())})
        self.wfile.write(json.dumps({**answer, "heard_at": HERE}).encode())


class Feed(socketserver.StreamRequestHandler):
    """A long TCP connection. It is made to the site's own address, so it outlasts every move."""

    def handle(self) -> None:
        for line in self.rfile:
            self.wfile.write(line)


class Sites(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/moves":
            threading.Thread(target=follow, args=(body,)).start()
        answer = b"" if self.path == "/moves" else json.dumps(serve(body)).encode()
        self.wfile.write(b"HTTP/1.0 %s\r\n\r\n%s" % (b"200 OK" if answer else b"204 No Content", answer))


def main() -> None:
    socketserver.TCPServer.request_queue_size = 512
    for server in (
        socketserver.ThreadingUDPServer((SETTINGS["service"], BEACON_PORT), Beacons),
        socketserver.ThreadingTCPServer((SETTINGS["sites"][HERE], FEED_PORT), Feed),
        socketserver.ThreadingTCPServer(("", SITE_PORT), Sites),
    ):
        threading.Thread(target=server.serve_forever).start()
    if HERE == "core":
        subscription = {
            "afAppId": "v2x",
            "anyUeInd": True,
            "subscribedEvents": ["UP_PATH_CHANGE"],
            "notificationDestination": f"http://{SETTINGS['core_for_controller']}:{SITE_PORT}/moves",
            "dnaiChgType": "EARLY",
            "afAckInd": True,
            "expectedMoves": AHEAD,
        }
        post(f"{SETTINGS['controller']}/3gpp-traffic-influence/v1/v2x/subscriptions", subscription)
    print("serving at", HERE)
    threading.Event().wait()


if __name__ == "__main__":
    main()
