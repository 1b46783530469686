"""Where the API is served: on a port of its own, or on Ryu's beside other apps."""

from __future__ import annotations

import contextlib
import logging
import socket
from typing import Any

import eventlet
import eventlet.wsgi

from anchor_core.errors import InputError
from ryu_apps.framework import CONF
from ryu_apps.listeners import listen, tls_context
from ryu_apps.rest.api import Api
from ryu_apps.rest.guard import Guard
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.routes import ROUTES
from ryu_apps.service import Service

MAX_CONNECTIONS = 512
IDLE_SECONDS = 30.0
_BUSY = Problem(503, f"there are {MAX_CONNECTIONS} connections already", Connection="close", Retry_After="1").response()


class Server:
    def __init__(self, service: Service, host: str, port: int) -> None:
        options = service.config.app
        self._api = Api(service, Guard(options, host))
        self._tls = tls_context(options.api_cert, options.api_key, "api_cert and api_key")
        self._listener = listen(host, port, "--wsapi-port")
        self._pool = eventlet.GreenPool(MAX_CONNECTIONS)
        shown = f"[{host}]" if ":" in host else host
        self.url = f"{'https' if self._tls else 'http'}://{shown}:{self._listener.getsockname()[1]}"

    def serve(self) -> None:
        log = logging.getLogger("eventlet.wsgi")
        log.setLevel(logging.ERROR)
        server = eventlet.wsgi.Server(
            self._listener, self._listener.getsockname(), self._api, log, log_output=False, debug=False
        )
        while True:
            try:
                connection, address = self._listener.accept()
            except OSError:
                eventlet.sleep(0.1)
                continue
            if self._pool.free():
                self._pool.spawn_n(self._converse, server, connection, address)
            else:
                self._refuse(connection)

    def _converse(self, server: Any, connection: socket.socket, address: Any) -> None:
        with contextlib.suppress(OSError), connection:
            connection.settimeout(IDLE_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._tls.wrap_socket(connection, server_side=True) if self._tls else connection as client:
                server.process_request([address, client, eventlet.wsgi.STATE_IDLE])

    def _refuse(self, connection: socket.socket) -> None:
        head = "".join(f"{name}: {value}\r\n" for name, value in _BUSY.headerlist)
        with contextlib.suppress(OSError), connection:
            if not self._tls:
                connection.send(f"HTTP/1.1 {_BUSY.status}\r\n{head}\r\n".encode() + _BUSY.body)


class _Shared:
    def __init__(self, service: Service, wsgi: Any) -> None:
        api = Api(service, Guard(service.config.app, CONF.wsapi_host))

        class AnchorRoutes:
            """Ryu makes one of these for each request, and calls the WSGI app that it returns."""

            def __init__(self, *_: Any, **__: Any) -> None:
                pass

            def __call__(self, request: Any) -> Api:
                return api

        for path in {route.path for route in ROUTES}:
            wsgi.mapper.connect(path.replace("}", ":.+}"), controller=AnchorRoutes)

    def serve(self) -> None:
        """Ryu does."""


def own(service: Service) -> Server:
    return Server(service, service.config.ryu.wsapi_host, service.config.ryu.wsapi_port)


def share(service: Service, wsgi: Any) -> Server | _Shared:
    options = service.config.app
    if not (options.token_file or options.read_token_file or options.allow_open_api):
        CONF.set_default("wsapi_host", "127.0.0.1")  # Ryu's own default is every interface.
    if options.api_port:
        return Server(service, CONF.wsapi_host, options.api_port)
    if options.api_cert or options.api_key:
        raise InputError("Ryu's web server has no TLS: set api_port, to give this API a port of its own")
    return _Shared(service, wsgi)
