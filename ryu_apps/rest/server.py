"""Eventlet's web server, with limits on how many clients there are and how long each may take."""

from __future__ import annotations

import contextlib
import io
import logging
import socket
import time
from typing import Any

import eventlet
import eventlet.wsgi

from ryu_apps.process.listeners import BACKLOG, Tls
from ryu_apps.rest.framing import ambiguity
from ryu_apps.rest.problems import Problem

MAX_CONNECTIONS = 512
IDLE_SECONDS = 30.0  # For one read or write, and for a TLS handshake.
REQUEST_SECONDS = 60.0  # For a whole request to arrive, however steadily it trickles.
# Connections beyond the limit are served only the health routes, or a supervisor would kill a busy controller.
_SPARE_CONNECTIONS, _SPARE_SECONDS = 64, 5.0
_HEALTH = ("/healthz", "/readyz")
_OVERDUE = -1.0  # As a delay, it puts a new thread ahead of those that have just given way, such as a slot's.
_OCTETS_PER_TURN = 256 << 10
_LONGEST_LINE = 64 << 10


class Server:
    def __init__(self, app: Any, listener: socket.socket, tls: Tls | None) -> None:
        self._listener, self._tls = listener, tls
        self._threads: set[Any] = set()
        self._spare_threads: dict[Any, None] = {}  # Oldest first.
        self._http, self._spare_http = _http(listener, app, keepalive=True), _http(listener, _health_only(app), False)
        host, port = listener.getsockname()[:2]
        self.url = f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"

    def serve(self) -> None:
        self._listener.listen(BACKLOG)
        while True:
            try:
                connection, address = self._listener.accept()
            except OSError:
                eventlet.sleep(0.1)
                continue
            if len(self._threads) < MAX_CONNECTIONS:
                thread = eventlet.spawn_after(_OVERDUE, self._converse, self._http, connection, address)
                self._threads.add(thread)
                thread.link(self._threads.discard)
            else:
                self._take_spare(connection, address)
                eventlet.sleep()

    def _take_spare(self, connection: socket.socket, address: Any) -> None:
        """The oldest spare connection makes room, so that silent clients cannot hold these too."""

        def converse() -> None:
            with eventlet.Timeout(_SPARE_SECONDS, False):
                self._converse(self._spare_http, connection, address)

        if len(self._spare_threads) >= _SPARE_CONNECTIONS:
            next(iter(self._spare_threads)).kill()
        thread = eventlet.spawn_after(_OVERDUE, converse)
        self._spare_threads[thread] = None
        thread.link(self._spare_threads.pop)

    def _converse(self, http: Any, connection: socket.socket, address: Any) -> None:
        with contextlib.suppress(OSError), connection:
            connection.settimeout(IDLE_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with eventlet.Timeout(IDLE_SECONDS, socket.timeout()):
                client = self._tls.secure(connection) if self._tls else connection
            with client:
                http.process_request([address, client, eventlet.wsgi.STATE_IDLE])


def _http(listener: socket.socket, app: Any, keepalive: bool) -> Any:
    log = logging.getLogger("eventlet.wsgi")
    log.setLevel(logging.CRITICAL)  # It logs only the clients' mistakes.
    return eventlet.wsgi.Server(
        listener,
        listener.getsockname()[:2],
        app,
        log,
        protocol=_Protocol,
        keepalive=keepalive,
        log_output=False,
        capitalize_response_headers=False,
        debug=False,
        socket_timeout=IDLE_SECONDS,
    )


def _health_only(app: Any) -> Any:
    def answer(environ: dict[str, Any], start_response: Any) -> Any:
        if environ["PATH_INFO"] in _HEALTH:
            return app(environ, start_response)
        busy = Problem(503, f"there are {MAX_CONNECTIONS} connections already", Retry_After="1")
        return busy.response()(environ, start_response)

    return answer


class _Intake(io.RawIOBase):
    """A socket's input. A green socket yields only when it has no data, which a fast sender can put off for ever."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection, self._octets = connection, 0
        self.deadline = 0.0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._octets >= _OCTETS_PER_TURN:
            self._octets = 0
            eventlet.sleep()
        deadline, self.deadline = self.deadline, 0.0  # After a failed read, every later one fails at once.
        if time.monotonic() > deadline:
            raise socket.timeout("the request took too long to arrive")
        size = self._connection.recv_into(buffer)
        self.deadline, self._octets = deadline, self._octets + size
        return size


class _Reader(io.BufferedReader):
    """While `lines` is a list, the lines that are read are added to it."""

    lines: list[bytes] | None = None

    def readline(self, size: int | None = -1) -> bytes:
        # Eventlet sets no bound on the line that holds a chunk's size.
        line = super().readline(_LONGEST_LINE if size is None or size < 0 else size)
        if self.lines is not None:
            self.lines.append(line)
        return line


class _Protocol(eventlet.wsgi.HttpProtocol):
    error_content_type = "application/problem+json"
    error_message_format = '{"type": "about:blank", "title": "Bad HTTP", "status": %(code)d, "detail": "not HTTP/1.1"}'
    rfile: Any

    def setup(self) -> None:
        super().setup()
        self.rfile.close()
        self._intake = _Intake(self.connection)
        self.rfile = self._reader = _Reader(self._intake)

    def parse_request(self) -> bool:
        lines: list[bytes] = []
        self._reader.lines = lines
        is_parsed, self._reader.lines = super().parse_request(), None
        if not is_parsed:
            return False
        if fault := ambiguity(lines, self.request_version):
            self.error_message_format = self.error_message_format.replace("not HTTP/1.1", fault)
            self.send_error(400)
            return False
        for name in [name for name in self.headers if "_" in name]:  # Ryu's eventlet would read `_` as `-`.
            del self.headers[name]
        if "Transfer-Encoding" in self.headers:  # Eventlet is lenient about chunks too, so nothing may follow them.
            self.close_connection = True
        return True

    def handle_one_response(self) -> None:
        body = self.environ["eventlet.input"]
        super().handle_one_response()
        if self.close_connection and (body.chunked_input or body.content_length):
            with contextlib.suppress(OSError, ValueError):
                body.discard()  # Closing on unread data resets the connection, and the client would lose our answer.

    def handle_one_request(self) -> None:
        self._intake.deadline = time.monotonic() + REQUEST_SECONDS
        try:
            super().handle_one_request()
        finally:
            # It refers back to this connection, and that cycle would keep the request until a full collection.
            getattr(self, "environ", {}).clear()
        if not self._intake.deadline:
            self.close_connection = True
        eventlet.sleep()  # The next request may be here already.
