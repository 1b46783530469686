"""A client's side of the tests: a small fleet, raw sockets, event streams and scrapes."""

import http.client
import json
import socket

from prometheus_client.parser import text_string_to_metric_families

from tests.controller.running import session, until

# On the row of stations s0 to s4, two anchors serve this fleet from s0 and s4 with no hop at all.
FLEET = {**{f"west{i}": "s0" for i in range(4)}, **{f"east{i}": "s4" for i in range(4)}}
QUICK = {"weights": "1,0,0", "slot_seconds": 0.2}


def add(controller, cells, first=0, headers=None):
    ues = [{"ue": name, **session(first + i, cell)} for i, (name, cell) in enumerate(cells.items())]
    assert controller.call("POST", "/v1/ues", {"ues": ues}, headers) == (200, {"accepted": len(ues), "deleted": 0})


def settle(controller, anchors):
    until(lambda: controller.anchors_of_ues() == anchors and controller.get("/v1/status")["settled"])


def pass_slots(controller, count):
    last = controller.get("/v1/status")["slot"] + count
    until(lambda: controller.get("/v1/status")["slot"] >= last)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def send_raw(controller, data=b""):
    connection = socket.create_connection(("127.0.0.1", controller.port), timeout=30)
    connection.sendall(data)
    return connection


def read_answer(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, json.loads(response.read())


def scrape(controller):
    """Values by name, with any labels' values after it, as in `anchor_switch_up s0`."""
    families = text_string_to_metric_families(controller.get("/metrics").decode())
    samples = [sample for family in families for sample in family.samples]
    return {" ".join([sample.name, *sample.labels.values()]): sample.value for sample in samples}


class Stream:
    """Events as (id, name, data)."""

    def __init__(self, controller, last=None, path="/v1/events"):
        self._connection = http.client.HTTPConnection("127.0.0.1", controller.port, timeout=30)
        self._connection.request("GET", path, headers={} if last is None else {"Last-Event-ID": str(last)})
        self._response = self._connection.getresponse()
        assert self._response.headers.get_content_type() == "text/event-stream"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._connection.close()

    def __iter__(self):
        return self

    def __next__(self):
        fields = {}
        while (line := self._response.readline().decode()) != "\n" or "data" not in fields:
            assert line, "the stream has ended"
            name, _, value = line.rstrip("\n").partition(": ")
            fields[name] = value
        return int(fields["id"]), fields["event"], json.loads(fields["data"])
