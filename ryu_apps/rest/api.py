"""From a WSGI request to a route's handler, and from its result or error to a response."""

from __future__ import annotations

import json
import logging
import re
import time
from collections.abc import Iterable
from functools import partial
from typing import Any
from urllib.parse import unquote

from webob import Request, Response

from anchor_core.errors import Conflict, InputError
from ryu_apps.monitoring.metrics import Metrics
from ryu_apps.rest import influence_routes, reading, routes
from ryu_apps.rest.call import Call
from ryu_apps.rest.guard import Guard
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.routes import Route
from ryu_apps.service import Service
from ryu_apps.storage.store import StoreError, Unavailable

LOG = logging.getLogger(__name__)
ROUTES = (*routes.ROUTES, *influence_routes.ROUTES)
_STATUSES = ((Unavailable, 503), (StoreError, 507), (Conflict, 409), (InputError, 422))
_PATTERNS = [(re.compile(re.sub(r"\\\{\w+\\\}", "([^/]+)", re.escape(route.path))), route) for route in ROUTES]


class Api:
    def __init__(self, service: Service, guard: Guard) -> None:
        self._service, self._guard, self._metrics = service, guard, Metrics(service)

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        request, route, began = Request(environ), None, time.monotonic()
        try:
            route, arguments = _find(request)
            response = self._respond(request, route, arguments)
        except Problem as problem:
            if problem.status == 422 and route in influence_routes.ROUTES:
                problem.status = 400  # 3GPP's API has no 422.
            response = problem.response()
        except UnicodeError:
            response = Problem(400, "the URL is not UTF-8").response()
        except InputError as error:
            status = next(status for kind, status in _STATUSES if isinstance(error, kind))
            response = Problem(status, str(error)).response()
        except Exception:
            LOG.exception("%s %s failed", request.method, environ.get("PATH_INFO"))
            response = Problem(500, "the controller has hit a bug; its log has the details").response()
        finally:
            reading.release(request)
        response.headers["X-Content-Type-Options"] = "nosniff"
        method, path = (route.method, route.path) if route else ("other", "other")
        self._metrics.note_request(method, path, response.status_code, time.monotonic() - began)
        return response(environ, start_response)

    def _respond(self, request: Request, route: Route, arguments: tuple[str, ...]) -> Response:
        writes = route.method != "GET"
        authorize = partial(self._guard.check, request, writes, route.path.startswith(influence_routes.PREFIX))
        if not route.public:
            authorize()
        needs_leader = writes and not route.local
        if needs_leader and not self._service.term and (leader := self._service.leader_url()):
            location = leader + _path(request) + (f"?{request.query_string}" if request.query_string else "")
            raise Problem(307, f"this controller is a standby: send changes to the leader, {leader}", Location=location)
        term = self._service.leading() if needs_leader else None
        result = route.handler(Call(self._service, self._metrics, request, arguments, authorize))
        if term and route.stores:
            term.commit()  # What we acknowledge is stored, in the term that made the change.
        if isinstance(result, Response):
            return result
        if result is None:
            return Response(status=204)
        status, body = result if isinstance(result, tuple) else (200, result)
        return Response(json.dumps(body).encode(), status, content_type="application/json")


def is_ours(environ: dict[str, Any]) -> bool:
    return any(pattern.fullmatch(environ["RAW_PATH_INFO"]) for pattern, _ in _PATTERNS)


def _path(request: Request) -> str:
    """As it was sent, since a UE's name may hold an encoded slash."""
    return str(request.environ.get("RAW_PATH_INFO") or request.path)


def _find(request: Request) -> tuple[Route, tuple[str, ...]]:
    path = _path(request)
    matches = [(route, found) for pattern, route in _PATTERNS if (found := pattern.fullmatch(path))]
    for route, found in matches:
        if route.method == ("GET" if request.method == "HEAD" else request.method):
            return route, tuple(unquote(part.encode("latin-1").decode(), errors="strict") for part in found.groups())
    if matches:
        allowed = ", ".join(route.method for route, _ in matches)
        raise Problem(405, f"this route takes {allowed}", Allow=allowed)
    raise Problem(404, "there is no such route; /openapi.json lists them")
