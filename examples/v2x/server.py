"""A stateful V2X service. Run it on every site: `server.py SETTINGS SITE`.

Vehicles send numbered beacons to the service's shared address, which reaches the site of their anchor. Each vehicle's
state is on exactly one site. The core's server subscribes to the controller, and before each move has the state handed
to the next site. A site that has handed a state on remembers where to, so a beacon that comes to the wrong site, as one
does when a move is abandoned, still finds it.
"""

from __future__ import annotations

import json
import socketserver
import sys
import threading
from collections import defaultdict
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

BEACON_PORT, FEED_PORT, SITE_PORT = 7000, 7001, 7002
SETTINGS, HERE = json.loads(Path(sys.argv[1]).read_text()), sys.argv[2]
Json = dict[str, Any]

states: dict[str, Json] = {}  # By the vehicle's address, as are the next two.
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
    """Take a vehicle's `state`, count its `beacon`, or `move` its state to a site."""
    vehicle = request["vehicle"]
    with locks[vehicle]:
        if "state" in request:
            states[vehicle] = request["state"]
            return {}
        if HERE == "core" and vehicle not in states and vehicle not in handed_to:
            states[vehicle] = {"count": 0, "last": 0}
        if state := states.get(vehicle):
            if request.get("beacon", 0) > state["last"]:  # A repeat is answered again, and not counted again.
                state.update(count=state["count"] + 1, last=request["beacon"])
            if request.get("move", HERE) != HERE:
                ask(request["move"], {"vehicle": vehicle, "state": state})
                handed_to[vehicle] = request["move"]
                del states[vehicle]
            return {**state, "counted_at": HERE}
        onward = handed_to.get(vehicle, "core")
    return ask(onward, request)


def prepare(notification: Json) -> None:
    """The controller holds the move until we acknowledge it."""
    if vehicle := notification.get("srcUeIpv4Addr"):
        ask(notification["sourceDnai"], {"vehicle": vehicle, "move": notification["targetDnai"]})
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
            threading.Thread(target=prepare, args=(body,)).start()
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
        }
        post(f"{SETTINGS['controller']}/3gpp-traffic-influence/v1/v2x/subscriptions", subscription)
    print("serving at", HERE)
    threading.Event().wait()


if __name__ == "__main__":
    main()
