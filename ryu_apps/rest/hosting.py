"""Where the API is served: on a port of its own, or on Ryu's beside other apps."""

from __future__ import annotations

import re
import socket
from typing import Any

from anchor_core.errors import InputError
from ryu_apps import patches
from ryu_apps.framework import CONF
from ryu_apps.listeners import listen, tls_context
from ryu_apps.rest.api import ROUTES, Api
from ryu_apps.rest.guard import Guard
from ryu_apps.rest.server import Server
from ryu_apps.service import Service


class _Shared:
    def __init__(self, service: Service, wsgi: Any) -> None:
        api, host = Api(service, Guard(service.config.app, CONF.wsapi_host)), CONF.wsapi_host
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{CONF.wsapi_port}"

        class AnchorRoutes:
            """Ryu makes one of these for each request, and calls the WSGI app that it returns."""

            def __init__(self, *_: Any, **__: Any) -> None:
                pass

            def __call__(self, request: Any) -> Api:
                return api

        for path in {route.path for route in ROUTES}:
            wsgi.mapper.connect(path.replace("}", ":.+}"), controller=AnchorRoutes)

    def serve(self) -> None:
        """Nothing to do: Ryu runs its own web server."""


def reachable(url: str) -> str:
    """With this machine's name in place of an address that stands for every interface."""
    return re.sub(r"//(0\.0\.0\.0|\[::\]|):", f"//{socket.gethostname()}:", url)


def own(service: Service) -> Server:
    return _on_port(service, service.config.ryu.wsapi_host, service.config.ryu.wsapi_port, "--wsapi-port")


def share(service: Service, wsgi: Any) -> Server | _Shared:
    options = service.config.app
    if not (options.token_file or options.read_token_file or options.allow_open_api):
        patches.keep_web_server_on_loopback(CONF)
    if options.api_port:
        return _on_port(service, CONF.wsapi_host, options.api_port, "api_port")
    if options.api_cert or options.api_key:
        raise InputError("Ryu's web server has no TLS: set api_port, to give this API a port of its own")
    return _Shared(service, wsgi)


def _on_port(service: Service, host: str, port: int, option: str) -> Server:
    options = service.config.app
    api = Api(service, Guard(options, host))
    tls = tls_context(options.api_cert, options.api_key, "api_cert and api_key")
    return Server(api, listen(host, port, option), tls)
