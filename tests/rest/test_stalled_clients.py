"""Clients that hold connections and read nothing must not make the controller look dead."""

import contextlib
import socket
import sys

from tests.controller.running import Running, until
from tests.rest.talking import Stream, send_raw

FOLLOW = b"GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n"
IMPATIENT = """
from ryu_apps.process import patches; patches.prepare_process()
from ryu_apps.rest import streams; streams.STALL_SECONDS = 0.5
from anchorctl.cli import main; main()
"""
_ESTABLISHED = 1


def is_open(connection):
    return connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] == _ESTABLISHED


def test_unread_streams_lock_out_neither_health_nor_the_api_nor_a_new_follower(tmp_path):
    with Running(tmp_path, slot_seconds=1) as controller, contextlib.ExitStack() as stack:
        unread = []
        for _ in range(512):
            unread.append(stack.enter_context(send_raw(controller, FOLLOW)))
            assert unread[-1].recv(12, socket.MSG_PEEK) == b"HTTP/1.1 200"
        assert controller.get("/healthz") == {"alive": True}
        assert controller.get("/v1/status")["ready"]
        with Stream(controller) as events:
            assert any(name == "slot" for _, name, _ in events)
        until(lambda: sum(map(is_open, unread)) == 383)
        assert all(map(is_open, unread[-383:]))


def test_health_answers_however_many_silent_connections_there_are(fresh):
    with contextlib.ExitStack() as stack:
        for _ in range(700):
            stack.enter_context(send_raw(fresh))
        assert [fresh.call("GET", path)[0] for path in ("/healthz", "/readyz", "/v1/status")] == [200, 200, 503]


def test_a_stream_whose_client_takes_no_more_is_closed(tmp_path):
    with (
        Running(tmp_path, command=[sys.executable, "-c", IMPATIENT, "run"], slot_seconds=0.02) as controller,
        socket.socket() as connection,
    ):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        connection.connect(("127.0.0.1", controller.port))
        connection.sendall(FOLLOW)

        def is_reset():
            with contextlib.suppress(ConnectionError):
                connection.send(b" ")  # The controller's kernel gives up silently, and says so only when spoken to.
            return not is_open(connection)

        until(is_reset, 20)
