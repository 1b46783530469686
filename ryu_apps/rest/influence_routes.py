"""The routes of TS 29.522's TrafficInfluence API. Their contract is 3GPP's, so `openapi.json` does not repeat it."""

from __future__ import annotations

import secrets
from typing import Any
from urllib.parse import quote

from webob import Response

from anchor_core.control.influence import Subscription
from anchor_core.errors import Conflict
from ryu_apps.rest import bodies, influence_bodies
from ryu_apps.rest.call import Call
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.routes import Route

PREFIX = "/3gpp-traffic-influence/v1"
_ALL = PREFIX + "/{afId}/subscriptions"
_ONE = _ALL + "/{subscriptionId}"


def read_all(call: Call) -> Response:
    own = (one.document for one in call.queries.subscriptions().values() if one.af == call.argument)
    return _json(f"[{', '.join(own)}]")


def create(call: Call) -> Response:
    subscription = _put(call, _body(call), secrets.token_hex(12))
    response = _json(subscription.document, 201)
    response.headers["Location"] = subscription.url
    return response


def replace(call: Call) -> Response:
    body = _body(call)
    return _json(_put(call, body, _existing(call).id).document)


def patch(call: Call) -> Response:
    changes, before = _body(call), _existing(call)
    return _json(_put(call, influence_bodies.patched(before.document, changes), before.id).document)


def delete(call: Call) -> None:
    call.change().unsubscribe(_existing(call).id)


def acknowledge(call: Call) -> None:
    approved = influence_bodies.is_approval(_body(call))
    if not call.change().acknowledge(_existing(call).id, call.arguments[2], approved):
        raise Problem(404, "this move waits for no answer of yours: it is answered, has gone ahead, or is abandoned")


def _put(call: Call, body: dict[str, Any], name: str) -> Subscription:
    af, request = influence_bodies.label(call.argument, "afId"), call.request
    scheme = "https" if call.service.config.app.api_cert else "http"
    url = f"{scheme}://{request.host}{PREFIX}/{quote(af, safe='')}/subscriptions/{name}"
    subscription = influence_bodies.subscription(body, af, name, url, call.service.notify_hosts)
    try:
        call.change().subscribe(subscription)
    except Conflict as error:
        raise Problem(403, str(error)) from None
    return subscription


def _existing(call: Call) -> Subscription:
    found = call.queries.subscriptions().get(call.arguments[1])
    if found is None or found.af != call.argument:
        raise Problem(404, "subscriptionId: this application has no such subscription")
    return found


def _body(call: Call) -> dict[str, Any]:
    try:
        return bodies.read_json(call.request)
    except Problem as problem:
        raise Problem(400, problem.detail) if problem.status == 422 else problem from None


def _json(text: str, status: int = 200) -> Response:
    return Response(text.encode(), status, content_type="application/json")


ROUTES = (
    Route("GET", _ALL, read_all),
    Route("POST", _ALL, create),
    Route("GET", _ONE, lambda call: _json(_existing(call).document)),
    Route("PUT", _ONE, replace),
    Route("PATCH", _ONE, patch),
    Route("DELETE", _ONE, delete),
    Route("POST", _ONE + "/acks/{moveId}", acknowledge),
)
