"""The routes of TS 29.522's TrafficInfluence API. Their contract is 3GPP's, so `openapi.json` does not repeat it."""

from __future__ import annotations

import json
import secrets
from collections.abc import Iterable
from typing import Any

import msgspec
from webob import Response

from anchor_core.control.influence import Subscription
from anchor_core.errors import Conflict
from ryu_apps.notifications.notifier import PREFIX, subscription_url
from ryu_apps.rest import bodies, influence_bodies
from ryu_apps.rest.call import Call
from ryu_apps.rest.guard import Application
from ryu_apps.rest.pacing import paced
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.proxies import base_url
from ryu_apps.rest.reading import read_json
from ryu_apps.rest.routes import Route

_ALL = PREFIX + "/{afId}/subscriptions"
_ONE = _ALL + "/{subscriptionId}"


def read_all(call: Call) -> Response:
    everyones = call.queries.subscriptions().values()
    application = _application(call, everyones)
    own = [one for one in everyones if one.af == call.argument and (not application or application.may_list(one))]
    base = base_url(call.request, call.service.config.app)
    return _json(f"[{', '.join(_document(one, base) for one in paced(own))}]")


def read_one(call: Call) -> Response:
    return _json(_document(_existing(call), base_url(call.request, call.service.config.app)))


def create(call: Call) -> Response:
    body = read_json(call.request)
    _application(call, call.queries.subscriptions().values())
    subscription = _put(call, body, secrets.token_hex(12), "")
    response = _json(subscription.document, 201)
    response.headers["Location"] = subscription.url
    return response


def replace(call: Call) -> Response:
    body, before = read_json(call.request), _existing(call)
    return _json(_put(call, body, before.id, before.owner).document)


def patch(call: Call) -> Response:
    changes, before = read_json(call.request), _existing(call)
    return _json(_put(call, influence_bodies.patched(before.document, changes), before.id, before.owner).document)


def delete(call: Call) -> None:
    call.change().unsubscribe(_existing(call).id)


def acknowledge(call: Call) -> None:
    approved = influence_bodies.is_approval(read_json(call.request))
    if not call.change().acknowledge(_existing(call).id, call.arguments[2], approved):
        raise Problem(404, "this move waits for no answer of yours: it is answered, has gone ahead, or is abandoned")


def _put(call: Call, body: dict[str, Any], name: str, owner: str) -> Subscription:
    """An operator's change leaves a subscription with its `owner`."""
    af, application = bodies.text(call.argument, "afId"), call.authorize()
    url = subscription_url(base_url(call.request, call.service.config.app), af, name)
    subscription = influence_bodies.subscription(body, af, name, url, call.service.notify_hosts)
    subscription = msgspec.structs.replace(subscription, owner=application.digest if application else owner)
    try:
        call.change().subscribe(subscription)
    except Conflict as error:
        raise Problem(403, str(error)) from None
    return subscription


def _existing(call: Call) -> Subscription:
    found = call.queries.subscriptions().get(call.arguments[1])
    _application(call, [found] if found else [])
    if found is None or found.af != call.argument:
        raise Problem(404, "subscriptionId: this application has no such subscription")
    return found


def _application(call: Call, subscriptions: Iterable[Subscription]) -> Application | None:
    """Who is asking, if the afId in the path is theirs. An operator gives None, and may use every afId."""
    application = call.authorize()
    if application and not application.may_use(call.argument, subscriptions):
        raise Problem(403, "afId: it is not this token's; the operator can name it after the token in af_token_file")
    return application


def _document(subscription: Subscription, base: str) -> str:
    """Its `self` names the controller that answers now, which after a takeover is not the one that took it."""
    old, new = subscription.url, subscription_url(base, subscription.af, subscription.id)
    return subscription.document.replace(f'"self": {json.dumps(old)}', f'"self": {json.dumps(new)}')


def _json(text: str, status: int = 200) -> Response:
    return Response(text.encode(), status, content_type="application/json")


ROUTES = (
    Route("GET", _ALL, read_all),
    Route("POST", _ALL, create),
    Route("GET", _ONE, read_one),
    Route("PUT", _ONE, replace),
    Route("PATCH", _ONE, patch),
    Route("DELETE", _ONE, delete),
    Route("POST", _ONE + "/acks/{moveId}", acknowledge),
)
