"""Eventlet's web server, with limits on how many clients there are and how long each may take."""

from __future__ import annotations

import contextlib
import io
import logging
import socket
import ssl
import time
from typing import Any

import eventlet
import eventlet.wsgi

from ryu_apps.rest.problems import Problem

MAX_CONNECTIONS = 512
IDLE_SECONDS = 30.0  # For one read or write, and for a TLS handshake.
REQUEST_SECONDS = 60.0  # For a whole request to arrive, however steadily it trickles.
_OVERDUE = -1.0  # As a delay, it puts a new thread ahead of those that have just given way, such as a slot's.
_OCTETS_PER_TURN = 256 << 10
_BUSY = Problem(503, f"there are {MAX_CONNECTIONS} connections already", Connection="close", Retry_After="1").response()


class Server:
    def __init__(self, app: Any, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        self._listener, self._tls = listener, tls
        self._threads: set[Any] = set()
        host, port = address = listener.getsockname()[:2]
        log = logging.getLogger("eventlet.wsgi")
        log.setLevel(logging.CRITICAL)  # It logs only the clients' mistakes.
        self._http = eventlet.wsgi.Server(
            listener, address, app, log, protocol=_Protocol, log_output=False, debug=False, socket_timeout=IDLE_SECONDS
        )
        self.url = f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"

    def serve(self) -> None:
        while True:
            try:
                connection, address = self._listener.accept()
            except OSError:
                eventlet.sleep(0.1)
                continue
            if len(self._threads) < MAX_CONNECTIONS:
                thread = eventlet.spawn_after(_OVERDUE, self._converse, connection, address)
                self._threads.add(thread)
                thread.link(self._threads.discard)
            else:
                self._refuse(connection)
                eventlet.sleep()

    def _converse(self, connection: socket.socket, address: Any) -> None:
        with contextlib.suppress(OSError), connection:
            connection.settimeout(IDLE_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with eventlet.Timeout(IDLE_SECONDS, socket.timeout()):
                client = self._tls.wrap_socket(connection, server_side=True) if self._tls else connection
            with client:
                self._http.process_request([address, client, eventlet.wsgi.STATE_IDLE])

    def _refuse(self, connection: socket.socket) -> None:
        head = "".join(f"{name}: {value}\r\n" for name, value in _BUSY.headerlist)
        with contextlib.suppress(OSError), connection:
            if not self._tls:
                connection.send(f"HTTP/1.1 {_BUSY.status}\r\n{head}\r\n".encode() + _BUSY.body)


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


class _Protocol(eventlet.wsgi.HttpProtocol):
    error_content_type = "application/problem+json"
    error_message_format = '{"type": "about:blank", "title": "Bad HTTP", "status": %(code)d, "detail": "not HTTP/1.1"}'
    rfile: Any

    def setup(self) -> None:
        super().setup()
        self.rfile.close()
        self._intake = _Intake(self.connection)
        self.rfile = io.BufferedReader(self._intake)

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
