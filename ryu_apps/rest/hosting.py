"""Where the API is served: on a port of its own, or on Ryu's beside other apps."""

from __future__ import annotations

import logging
import re
import socket
from collections.abc import Iterable
from typing import Any

import eventlet
from webob import Request

from ryu_apps.configuration.options import AppOptions
from ryu_apps.process import patches
from ryu_apps.process.framework import CONF, load
from ryu_apps.process.listeners import api_tls, is_loopback, listen
from ryu_apps.rest.api import Api, is_ours
from ryu_apps.rest.guard import Guard
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.server import Server
from ryu_apps.service import Service

LOG = logging.getLogger(__name__)


class Hosting:
    """`other_apps` is Ryu's WSGI application, under `ryu-manager`. Our server then takes the place of Ryu's."""

    def __init__(self, service: Service, other_apps: Any = None) -> None:
        options, host, port = service.config.app, service.config.ryu.wsapi_host, service.config.ryu.wsapi_port
        if other_apps:
            patches.keep_web_server_on_loopback(CONF)
            host, port = CONF.wsapi_host, CONF.wsapi_port
        self._guard, self._tls, self._other_apps = Guard(options, host), api_tls(options), other_apps
        self._api = Api(service, self._guard)
        # Under Ryu the port opens last, as Ryu's own would, so whoever waits for it finds OpenFlow open too.
        listener = listen(host, port, "--wsapi-port", later=bool(other_apps))
        if other_apps and options.api_port:
            ours = Server(self._api, listen(host, options.api_port, "api_port", later=True), self._tls)
            self._servers = [ours, Server(self._to_other_apps, listener, None)]
        else:
            self._servers = [Server(self._to_any_app if other_apps else self._api, listener, self._tls)]
        if other_apps:
            patches.replace_web_server(load("app.wsgi"), self.start)
        self.url = self._servers[0].url
        if not (self._tls or is_loopback(host)):
            LOG.warning(
                "REST listens on %s without TLS, so tokens and UEs' names travel in the clear: set api_cert", host
            )

    def start(self) -> None:
        for server in self._servers:
            eventlet.spawn_n(server.serve)

    def reload(self, options: AppOptions) -> None:
        """Reads the tokens and the certificate again. Only the certificate can raise InputError."""
        self._guard.reload(options)
        if self._tls:
            self._tls.load(options.api_cert, options.api_key)

    def _to_any_app(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        """Ours also answers what no app has a route for, so that such an error has our form."""
        is_theirs = not is_ours(environ) and self._other_apps.mapper.match(environ=environ)
        return (self._to_other_apps if is_theirs else self._api)(environ, start_response)

    def _to_other_apps(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        try:
            self._guard.check_other_app(Request(environ))
        except Problem as problem:
            return problem.response()(environ, start_response)
        if environ.get("HTTP_UPGRADE"):  # A WebSocket may be silent for as long as it likes.
            environ["eventlet.input"].get_socket().settimeout(None)
        return self._other_apps(environ, start_response)


def reachable(url: str) -> str:
    """Puts this machine's name in place of an address that stands for every interface."""
    return re.sub(r"//(0\.0\.0\.0|\[::\]|):", f"//{socket.gethostname()}:", url)
