"""What each route does. `ROUTES`, at the end, lists them all."""

from __future__ import annotations

import hashlib
import json
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import eventlet
import msgspec
from webob import Response

from anchor_core.control.messages import RestSession
from anchor_core.errors import InputError
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.data_network import read_dnn, read_snssai
from ryu_apps.monitoring.metrics import CONTENT_TYPE
from ryu_apps.rest import bodies, files, streams
from ryu_apps.rest.call import Call
from ryu_apps.rest.pacing import PIECE
from ryu_apps.rest.policies import policy_json, read_policies
from ryu_apps.rest.positions import read_positions
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.reading import read_json
from ryu_apps.rest.search import search

DEFAULT_LIMIT, MAX_LIMIT, MAX_WAIT = 1000, 100_000, 60
DEFAULT_MATCHES, MAX_MATCHES = 10, 100
_FLAG = re.compile(r" \(--[^)]*\)")  # The command line's name for a setting, which is of no use over REST.


def assignments(call: Call) -> Response:
    """A long page is put together from short ones, between which the controller goes on."""
    call.only("anchor", "cell", "dnn", "snssai", "limit", "after")
    names = {key: call.parameter(key) for key in ("anchor", "cell")}
    anchor, cell = (call.station(name, key) if name else None for key, name in names.items())
    left, after = int(call.number("limit", DEFAULT_LIMIT, 1, MAX_LIMIT)), call.parameter("after")
    dnn, snssai = call.parsed("dnn", read_dnn), call.parsed("snssai", read_snssai)
    chosen = call.queries.choose(anchor, cell, dnn, snssai) if any(names.values()) or dnn or snssai else None
    pieces = []
    while True:
        page = call.queries.assignments(chosen, after, min(left, PIECE))
        pieces.append(msgspec.json.encode(page.pop("assignments"))[1:-1])
        left, after = left - PIECE, page["next"]
        if left <= 0 or after is None:
            break
        eventlet.sleep()
    body = b'%s, "assignments": [%s]}' % (json.dumps(page)[:-1].encode(), b",".join(filter(None, pieces)))
    return Response(body, content_type="application/json")


def assignment(call: Call) -> Any:
    return call.service.assignment(call.ue())


def find(call: Call) -> Any:
    text, limit = call.parameter("q"), int(call.number("limit", DEFAULT_MATCHES, 1, MAX_MATCHES))
    return {"matches": search(call.queries, call.service.topology.ids, text, limit) if text else []}


def topology(call: Call) -> Any:
    graph = call.service.topology.to_node_link()
    return {**graph, "links": graph["edges"]}  # NetworkX reads one key or the other, by its version.


def ready(call: Call) -> Any:
    report = call.service.status()
    if "controller" in report["errors"]:
        raise Problem(503, "this controller cannot lead; /v1/status says why")
    if "store" in report["errors"]:
        raise Problem(503, "the state cannot be stored; /v1/status says why")
    if not report["ready"]:
        switches = "{synced} of {total} switches are in sync".format(**report["switches"])
        unproven = report["core"] == "ready" and report["switches"]["synced"] == report["switches"]["total"]
        anchors = (
            "an edge anchor's association is not proven yet" if unproven else f"the core anchor is {report['core']}"
        )
        if any(path["site"] == "core" for path in report["paths_broken"]):
            anchors = "the core anchor carries no packets"
        raise Problem(503, f"{switches}, and {anchors}")
    return {"ready": True}


def put_ue(call: Call) -> Any:
    given = bodies.session(call.wiring, read_json(call.request), call.argument)
    confirmed = _provision(call, [given], [])
    if given.ue not in call.queries.ue_names():
        raise Problem(409, "ue: another request has deleted it meanwhile")
    return 200 if confirmed else 202, call.queries.assignment(given.ue)


def post_ues(call: Call) -> Any:
    given, leaving = bodies.sessions(call.wiring, read_json(call.request))
    counts = {"accepted": len(given), "deleted": len(call.queries.ue_names() & set(leaving))}
    return 200 if _provision(call, given, leaving) else 202, counts


def delete_ue(call: Call) -> Any:
    return None if _provision(call, [], [call.ue()]) else (202, {"accepted": 0, "deleted": 1})


def _provision(call: Call, given: list[RestSession], leaving: list[str]) -> bool:
    """False if the caller asked to wait for the UPFs, and they did not confirm in that time."""
    wait = call.number("wait", 0.0, 0, MAX_WAIT)
    waiting, deadline = call.change().provision(given, leaving), time.monotonic() + wait
    if wait:  # Otherwise the commit that ends every write is the only one needed.
        call.service.leading().commit()
    while wait and (waiting := call.queries.unconfirmed(waiting)):
        if time.monotonic() >= deadline:
            return False
        eventlet.sleep(0.01 * (1 + len(waiting) / PIECE))  # Looking takes longer for more.
    return True


def post_positions(call: Call) -> Any:
    ues, times, xy = read_positions(read_json(call.request), call.service.topology.projection)
    known = call.service.leading().now().report_positions(ues, times, xy)  # They are not stored, and need no flush.
    return {"accepted": known, "unknown": len(ues) - known}


def pin(call: Call) -> None:
    body = read_json(call.request)
    bodies.only(body, ("site",), required=("site",))
    site = bodies.text(body["site"], "site")
    call.change().pin(call.ue_to_pin(), call.station(site, "site", status=409))


def unpin(call: Call) -> None:
    ue = call.ue_to_pin()
    call.change().pin(ue if call.queries.is_pinned(ue) else call.ue(), None)


def policies(call: Call) -> Response:
    return _tagged({"policies": [*map(policy_json, call.queries.policies())]})


def put_policies(call: Call) -> Any:
    given = read_policies(read_json(call.request), call.wiring.site_named)
    controller = call.change()
    _require_unchanged(call, policies(call), "policies")
    controller.set_policies(given)
    return policies(call)


def _tagged(body: Any) -> Response:
    """The tag depends only on the content, so it holds across a restart and a takeover."""
    text = json.dumps(body).encode()
    return Response(text, content_type="application/json", etag=hashlib.sha256(text).hexdigest()[:32])


def _require_unchanged(call: Call, present: Response, what: str) -> None:
    if present.etag not in call.request.if_match:
        raise Problem(412, f"If-Match: the {what} have changed since they were read; read them again")


def drain(call: Call) -> None:
    site = _edge_site(call, call.argument, 404)
    call.change().drain(site, call.request.method == "PUT")


def _edge_site(call: Call, name: str, status_if_unknown: int) -> int:
    site = call.station(name, "site", status_if_unknown)
    if site == CORE:
        raise Problem(409, "site: the core anchor cannot be drained")
    return site


def pause(call: Call) -> None:
    call.change().pause(call.request.method == "PUT")


def settings(call: Call) -> Response:
    return _tagged(call.queries.settings().to_mapping())


def change_settings(call: Call) -> Any:
    changes = bodies.settings(read_json(call.request), call.service.config.plan)
    call.change()
    _require_unchanged(call, settings(call), "settings")
    _or_conflict(call.service.change_settings, changes)
    return settings(call)


def preview(call: Call) -> Any:
    body = read_json(call.request)
    bodies.only(body, ("drain", "free", "settings"))
    changes = bodies.settings(
        bodies.converted(body.get("settings", {}), dict, {}, "settings"), call.service.config.plan
    )
    drained, freed = ({_edge_site(call, name, 409) for name in bodies.names(body, key)} for key in ("drain", "free"))
    return _or_conflict(call.service.preview, changes, sorted(drained), sorted(freed))


def _or_conflict(action: Callable[..., Any], *arguments: Any) -> Any:
    """Settings that are well formed may still not suit this network."""
    try:
        return action(*arguments)
    except InputError as error:
        raise Problem(409, _FLAG.sub("", str(error))) from None


def reload(call: Call) -> Any:
    call.only("preview")
    if (preview := call.parameter("preview")) not in (None, "true", "false"):
        raise Problem(422, "preview: it must be true or false")
    try:
        return call.service.reloader.preview() if preview == "true" else call.service.reload()
    except (InputError, OSError) as error:
        raise Problem(409, f"nothing is reloaded: {error}") from None


def events(call: Call) -> Response:
    log, header = call.service.events, call.request.headers.get("Last-Event-ID")
    last = header or call.parameter("after") or str(log.last)
    if not (last.isascii() and last.isdigit() and len(last) < 20):
        raise Problem(422, f"{'Last-Event-ID' if header else 'after'}: it must be the id of an event")
    call.request.environ["eventlet.minimum_write_chunk_size"] = 0
    frames = streams.limited(log.follow(int(last)), call.request.environ, call.authorize)
    response = Response(app_iter=frames, content_type="text/event-stream", cache_control="no-cache")
    response.headers["X-Accel-Buffering"] = "no"  # Or nginx would hold the events back.
    return response


class Route(NamedTuple):
    method: str
    path: str
    handler: Callable[[Call], Any]  # Returns a response, JSON, a status with JSON, or None for 204.
    public: bool = False  # It shows nothing of the network, and needs no token.
    stores: bool = True  # False for a write that need not survive a restart.
    local: bool = False  # A write that a standby does for itself.


ROUTES = (
    Route("GET", "/v1/assignments", assignments),
    Route("GET", "/v1/assignments/{ue}", assignment),
    Route("GET", "/v1/search", find),
    Route("GET", "/v1/anchors", lambda call: call.service.anchors(call.queries)),
    Route("GET", "/v1/cells", lambda call: call.queries.cells()),
    Route("GET", "/v1/slots", lambda call: {"slots": call.queries.slots()}),
    Route("GET", "/v1/topology", topology),
    Route("GET", "/v1/status", lambda call: call.service.status()),
    Route("GET", "/v1/events", events),
    Route("POST", "/v1/ues", post_ues),
    Route("PUT", "/v1/ues/{ue}", put_ue),
    Route("DELETE", "/v1/ues/{ue}", delete_ue),
    Route("POST", "/v1/positions", post_positions, stores=False),
    Route("PUT", "/v1/ues/{ue}/pin", pin),
    Route("DELETE", "/v1/ues/{ue}/pin", unpin),
    Route("PUT", "/v1/sites/{site}/drain", drain),
    Route("DELETE", "/v1/sites/{site}/drain", drain),
    Route("GET", "/v1/policies", policies),
    Route("PUT", "/v1/policies", put_policies),
    Route("PUT", "/v1/pause", pause),
    Route("DELETE", "/v1/pause", pause),
    Route("GET", "/v1/settings", settings),
    Route("PATCH", "/v1/settings", change_settings),
    Route("POST", "/v1/preview", preview, stores=False),
    Route("POST", "/v1/reload", reload, local=True),
    Route("POST", "/v1/step-down", lambda call: {"successor": call.service.step_down()}, stores=False),
    Route("GET", "/metrics", lambda call: Response(call.metrics.text(), content_type=CONTENT_TYPE)),
    Route("GET", "/healthz", lambda call: {"alive": True}, public=True),
    Route("GET", "/readyz", ready, public=True),
    Route("GET", "/openapi.json", lambda call: files.shipped(".", "openapi.json"), public=True),
    Route("GET", "/", lambda call: files.shipped("static", "index.html"), public=True),
    Route("GET", "/static/{file}", lambda call: files.shipped("static", call.argument), public=True),
)
