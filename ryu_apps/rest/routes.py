"""What each route does. `ROUTES`, at the end, lists them all."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from importlib import resources
from mimetypes import guess_type
from typing import Any, NamedTuple

import eventlet
from webob import Request, Response

from anchor_core.control import views
from anchor_core.network.wiring import CORE
from anchor_core.placement.strategies import STRATEGIES
from ryu_apps.events import EventLog
from ryu_apps.metrics import CONTENT_TYPE, Metrics
from ryu_apps.rest import bodies
from ryu_apps.rest.problems import Problem
from ryu_apps.service import Service

DEFAULT_LIMIT, MAX_LIMIT, MAX_WAIT = 1000, 100_000, 60
_KEEP_ALIVE_SECONDS = 5.0
_PREDICTORS = ("lstm", "velocity", "last")
_SHORTEST_SLOT = 0.1


class Call(NamedTuple):
    service: Service
    metrics: Metrics
    request: Request
    argument: str  # The path's variable part.

    def parameter(self, name: str) -> str | None:
        return self.request.GET.get(name) or None

    def number(self, name: str, default: float, least: float, most: float) -> float:
        try:
            value = float(self.parameter(name) or default)
        except ValueError:
            value = math.nan
        if not least <= value <= most or (isinstance(default, int) and not value.is_integer()):
            raise Problem(
                422, f"{name}: it must be a {'whole ' * isinstance(default, int)}number from {least} to {most}"
            )
        return value

    def row(self) -> int:
        row = self.service.controller.state.ues.row.get(self.argument)
        if row is None:
            raise Problem(404, f"ue: there is no UE {self.argument!r}")
        return row

    def station(self, name: str, field: str, status: int = 422) -> int:
        state = self.service.controller.state
        index = CORE if name == "core" and field != "cell" else state.topology.index.get(name)
        if index is None or (field == "site" and index not in state.wiring.sites):
            raise Problem(status, f"{field}: there is no such {field} as {name!r}; see /v1/topology")
        return index


def assignments(call: Call) -> Any:
    anchor, cell = ((name := call.parameter(key)) and call.station(name, key) for key in ("anchor", "cell"))
    limit = int(call.number("limit", DEFAULT_LIMIT, 1, MAX_LIMIT))
    return views.assignments(call.service.look(), anchor, cell, call.parameter("after"), limit)  # type: ignore[arg-type]


def assignment(call: Call) -> Any:
    call.row()
    return views.assignment(call.service.look(), call.argument)


def topology(call: Call) -> Any:
    graph = call.service.controller.state.topology.to_node_link()
    return {**graph, "links": graph["edges"]}  # NetworkX reads one key or the other, by its version.


def status(call: Call) -> Any:
    return views.status(call.service.look(), call.service.store_error)


def ready(call: Call) -> Any:
    report = status(call)
    if not report["ready"]:
        switches = "{synced} of {total} switches are in sync".format(**report["switches"])
        raise Problem(503, report["errors"].get("store") or f"{switches}, and the core anchor is {report['core']}")
    return {"ready": True}


def put_ue(call: Call) -> Any:
    body, state = bodies.read_json(call.request), call.service.controller.state
    given = bodies.session(state, call.argument, body)
    code = _provision(call, [given], [])
    shown = views.assignment(call.service.look(), given.ue) if given.ue in state.ues.row else None
    if shown is None:
        raise Problem(409, "ue: another request has deleted it meanwhile")
    return code, shown


def post_ues(call: Call) -> Any:
    body, state = bodies.read_json(call.request), call.service.controller.state
    given, leaving = bodies.sessions(state, body)
    deleted = len(state.ues.row.keys() & leaving)
    return _provision(call, given, leaving), {"accepted": len(given), "deleted": deleted}


def delete_ue(call: Call) -> None:
    call.row()
    _provision(call, [], [call.argument])


def _provision(call: Call, given: list[Any], leaving: list[str]) -> int:
    wait = call.number("wait", 0.0, 0, MAX_WAIT)
    waiting, deadline = call.service.tell().provision(given, leaving), time.monotonic() + wait
    call.service.commit()
    while wait and (waiting := views.unconfirmed(call.service.controller, waiting)):
        if time.monotonic() >= deadline:
            return 202
        eventlet.sleep(0.01)
    return 200


def post_positions(call: Call) -> Any:
    body = bodies.read_json(call.request)
    names, times, xy = bodies.positions(call.service.controller.state, body)
    known = call.service.look().report_positions(names, times, xy)
    return {"accepted": known, "unknown": len(names) - known}


def pin(call: Call) -> None:
    body = bodies.read_json(call.request)
    bodies.only(body, ("site",), required=("site",))
    call.service.tell().pin(call.row(), call.station(bodies.text(body["site"], "site"), "site"))


def unpin(call: Call) -> None:
    call.service.tell().pin(call.row(), None)


def drain(call: Call) -> None:
    site = call.station(call.argument, "site", status=404)
    if site == CORE:
        raise Problem(409, "site: the core anchor cannot be drained")
    call.service.tell().drain(site, call.request.method == "PUT")


def pause(call: Call) -> None:
    call.service.tell().pause(call.request.method == "PUT")


def settings(call: Call) -> Any:
    return call.service.controller.slots.planner.settings.to_mapping()


def change_settings(call: Call) -> Any:
    changes = bodies.read_json(call.request)
    current = settings(call)
    # A plug-in or a model is code or a file on this machine, which only the configuration may name.
    for key, allowed in (("strategy", list(STRATEGIES)), ("predictor", _PREDICTORS), ("model", ())):
        if changes.get(key, current[key]) not in (current[key], *allowed):
            raise Problem(422, f"{key}: " + (f"choose {', '.join(allowed)}" if allowed else "set it in the file"))
    if call.service.config.plan.updated(changes).slot_seconds < _SHORTEST_SLOT and "slot_seconds" in changes:
        raise Problem(422, f"slot_seconds: it must be at least {_SHORTEST_SLOT}")
    call.service.change_settings(changes)
    return settings(call)


def events(call: Call) -> Response:
    log, last = call.service.events, call.request.headers.get("Last-Event-ID") or call.parameter("after")
    if last is not None and not (last.isascii() and last.isdigit() and len(last) < 20):
        raise Problem(422, "Last-Event-ID: it must be the id of an event")
    call.request.environ["eventlet.minimum_write_chunk_size"] = 0
    stream = _follow(log, log.last if last is None else int(last))
    return Response(app_iter=stream, content_type="text/event-stream", cache_control="no-cache")


def _follow(log: EventLog, last: int) -> Iterator[bytes]:
    yield b"retry: 1000\n\n"
    while True:
        if last == log.last:
            log.wait(_KEEP_ALIVE_SECONDS)
        frames, last = log.since(last), log.last
        if frames is None:
            yield f'id: {last}\nevent: reset\ndata: {{"time": {time.time()}}}\n\n'.encode()
        else:
            yield b"".join(frames) or b": alive\n\n"


def _file(folder: str, name: str) -> Response:
    found = [file for file in resources.files("ryu_apps.rest").joinpath(folder).iterdir() if file.name == name]
    if not found or not found[0].is_file():
        raise Problem(404, f"there is no file {name!r}")
    response = Response(found[0].read_bytes(), content_type=guess_type(name)[0], cache_control="no-cache")
    response.headers["Content-Security-Policy"] = "default-src 'self'; frame-ancestors 'none'"
    return response


class Route(NamedTuple):
    method: str
    path: str
    handler: Callable[[Call], Any]  # Returns a response, JSON, a status with JSON, or None for 204.
    public: bool = False  # It shows nothing of the network, and needs no token.


ROUTES = (
    Route("GET", "/v1/assignments", assignments),
    Route("GET", "/v1/assignments/{ue}", assignment),
    Route("GET", "/v1/anchors", lambda call: views.anchors(call.service.look())),
    Route("GET", "/v1/cells", lambda call: views.cells(call.service.look())),
    Route("GET", "/v1/slots", lambda call: {"slots": list(call.service.controller.slots.history)}),
    Route("GET", "/v1/topology", topology),
    Route("GET", "/v1/status", status),
    Route("GET", "/v1/events", events),
    Route("POST", "/v1/ues", post_ues),
    Route("PUT", "/v1/ues/{ue}", put_ue),
    Route("DELETE", "/v1/ues/{ue}", delete_ue),
    Route("POST", "/v1/positions", post_positions),
    Route("PUT", "/v1/ues/{ue}/pin", pin),
    Route("DELETE", "/v1/ues/{ue}/pin", unpin),
    Route("PUT", "/v1/sites/{site}/drain", drain),
    Route("DELETE", "/v1/sites/{site}/drain", drain),
    Route("PUT", "/v1/pause", pause),
    Route("DELETE", "/v1/pause", pause),
    Route("GET", "/v1/settings", settings),
    Route("PATCH", "/v1/settings", change_settings),
    Route("GET", "/metrics", lambda call: Response(call.metrics.text(), content_type=CONTENT_TYPE)),
    Route("GET", "/healthz", lambda call: {"alive": True}, public=True),
    Route("GET", "/readyz", ready, public=True),
    Route("GET", "/openapi.json", lambda call: _file(".", "openapi.json"), public=True),
    Route("GET", "/", lambda call: _file("static", "index.html"), public=True),
    Route("GET", "/static/{file}", lambda call: _file("static", call.argument), public=True),
)
