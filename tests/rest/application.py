"""An edge application's web server, on loopback, and its side of the TrafficInfluence API."""

import json
import queue
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from tests.controller.running import session

SUBSCRIPTIONS = "/3gpp-traffic-influence/v1/v2x/subscriptions"
WEST0 = session(0, "s0")["ip"]


def subscription(destination, **changes):
    """For the UE west0. A change to None leaves that field out."""
    fields = {
        "afAppId": "platoon",
        "ipv4Addr": WEST0,
        "subscribedEvents": ["UP_PATH_CHANGE"],
        "notificationDestination": destination,
        "dnaiChgType": "EARLY_LATE",
        "afAckInd": True,
        **changes,
    }
    return {key: value for key, value in fields.items() if value is not None}


def subscribe(controller, destination, headers=None, **changes):
    """Returns the new subscription's path."""
    status, body = controller.call("POST", SUBSCRIPTIONS, subscription(destination, **changes), headers)
    assert status == 201, body
    return urlsplit(body["self"]).path


def acknowledge(controller, notification, status="SUCCESS", headers=None):
    assert notification["afAckUri"].startswith(f"{controller.url}/")
    path = urlsplit(notification["afAckUri"]).path
    return controller.call("POST", path, {"ackResult": {"afStatus": status}}, headers)[0]


class Receiver:
    """`answers` maps a path to the statuses, or the (status, Location) pairs, that its next requests get. Else 204."""

    def __init__(self, host="127.0.0.1", tls=None):
        self.answers, self.paths, self._heard = {}, [], queue.Queue()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                assert self.headers["Content-Type"] == "application/json" and "Authorization" not in self.headers
                answer = (receiver.answers.get(self.path) or [204]).pop(0)
                status, location = answer if isinstance(answer, tuple) else (answer, None)
                receiver.paths.append(self.path)
                self.send_response(status)
                if location:
                    self.send_header("Location", location)
                self.end_headers()
                if status == 204:
                    receiver._heard.put(body)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer((host, 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_port
        self.url = f"{'https' if tls else 'http'}://{host}:{self.port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def next(self):
        """The next notification that it has accepted."""
        return self._heard.get(timeout=30)
