"""Tokens, TLS, other origins and the limits on connections, under `anchorctl run` and under stock Ryu."""

import contextlib
import http.client
import json
import os
import socket
import ssl
import subprocess
import sys
import urllib.request

import pytest

from ryu_apps.rest.routes import ROUTES
from tests.conftest import ROOT
from tests.controller.running import Running, free_port, session, until
from tests.rest.talking import FLEET, QUICK, Stream, add, bearer, pass_slots, read_answer, send_raw, settle

PUBLIC = {"/healthz", "/readyz", "/openapi.json", "/", "/static/{file}"}
IMPATIENT = """
from ryu_apps.process import patches; patches.prepare_process()
from ryu_apps.rest import server; server.IDLE_SECONDS, server.REQUEST_SECONDS = 1.0, 1.5
from anchorctl.cli import main; main()
"""


def test_each_route_asks_for_the_right_token(tmp_path, command):
    (tmp_path / "write").write_bytes(b"\xef\xbb\xbf# Being replaced\r\nold-key\r\n\r\n new-key \r\n")
    (tmp_path / "read").write_text("read-key")
    with Running(tmp_path, command=command, token_file="write", read_token_file="read") as controller:
        add(controller, {"west0": "s0"}, headers=bearer("old-key"))
        for route in ROUTES:
            path = route.path.format(ue="west0", site="s1", file="main.js")
            method = "HEAD" if path == "/v1/events" else route.method
            offers = [{}, bearer("read-ke"), bearer("#"), bearer("é"), {"Authorization": "Basic read-key"}]
            codes = {controller.call(method, path, None, headers)[0] for headers in offers}
            assert codes == {200 if route.path in PUBLIC else 401}, route
            assert controller.call(method, path, None, bearer("read-key"))[0] == (200 if route.method == "GET" else 403)
        status = controller.call("GET", "/v1/status", None, bearer("new-key"))[1]
        assert (status["ues"], status["paused"]) == (1, False)
        assert controller.call("PUT", "/v1/pause", None, {"Authorization": "bearer new-key"})[0] == 204
        assert "-key" not in controller.log.read_text()


def test_the_whole_api_works_on_either_framework(tmp_path, command):
    with Running(tmp_path, command=command, **QUICK) as controller, Stream(controller) as events:
        add(controller, FLEET)
        assert controller.call("PUT", "/v1/ues/a%2Fpin%20%C3%A9?wait=30", session(50, "s0"))[1]["ue"] == "a/pin é"
        settle(controller, {**FLEET, "a/pin é": "s0"})
        assert next(data for _, name, data in events if name == "slot" and data["ues"] == 9)["time"] > 1e9
        assert controller.call("DELETE", "/v1/ues/a%2Fpin%20%C3%A9?wait=30")[0] == 204
        assert controller.call("PATCH", "/v1/settings", {"anchors": 3})[1]["anchors"] == 3
        assert b"anchor_ues 8.0" in controller.get("/metrics")
        assert controller.call("POST", "/v1/status")[0] == 405
        with send_raw(controller, b"POST /v1/ues HTTP/1.1\r\nHost: localhost\r\n\r\n") as connection:
            assert read_answer(connection)[0] == 400
        if command:
            assert len(controller.get("/stats/switches")) == 5


def test_tls_is_verified_and_a_stalled_handshake_holds_nobody_up(tmp_path, command):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=t"
    subprocess.run(["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"], cwd=tmp_path, check=True)
    controller = Running(tmp_path, command=command, api_cert="cert.pem", api_key="key.pem")
    if command:
        controller.options["api_port"], controller.ryu["wsapi_port"] = controller.port, free_port()
        controller.write_config()
    url, trust = f"https://127.0.0.1:{controller.port}", ssl.create_default_context(cafile=tmp_path / "cert.pem")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust))
    with controller, send_raw(controller, b"\x16\x03\x01"):
        with pytest.raises((ConnectionError, http.client.HTTPException)):
            controller.call("GET", "/healthz")
        body = json.dumps({"positions": [{"ue": "x", "x": 1, "y": 2}] * 20_000}).encode()
        assert json.load(opener.open(f"{url}/v1/positions", body, 20)) == {"accepted": 0, "unknown": 20_000}
        with opener.open(f"{url}/v1/events", timeout=20) as stream:
            assert b"event: slot\n" in stream
    assert "Traceback" not in controller.log.read_text()


@pytest.mark.parametrize(
    ("flags", "cure"),
    [(["--wsapi-host", "0.0.0.0"], "--allow-open-api"), (["--token-file", os.devnull], "put a token")],
)
def test_an_open_api_beyond_loopback_or_an_empty_token_file_is_refused(anchorctl, flags, cure):
    ports = ["--wsapi-port", 0, "--ofp-tcp-listen-port", 0, "--pfcp-port", 0]
    done = anchorctl("run", "--topology", ROOT / "mininet_topos/small.json", "--anchors", 1, *ports, *flags, status=2)
    assert cure in done.stderr


def test_only_loopback_names_reach_an_api_with_no_token(steady, tmp_path):
    foreign = {"Host": "controller.example"}
    assert steady.call("GET", "/v1/status", None, foreign)[0] == 403
    assert steady.call("GET", "/v1/status", None, {"Host": f"[::1]:{steady.port}"})[0] == 200
    with Running(tmp_path, allow_open_api=True) as controller:
        assert controller.call("GET", "/v1/status", None, foreign)[0] == 200


def test_a_page_from_another_origin_can_neither_write_nor_read(fresh, steady, browser, page):
    post = "url => fetch(url + '/v1/ues', {method: 'POST', mode: 'no-cors', body: '{\"delete\": [\"west0\"]}'})"
    with browser.new_page() as other:  # Firefox reports each refusal as an error, which would fail `page`.
        other.goto(f"{steady.url}/healthz")  # Another port is another origin.
        with other.expect_response("**/v1/ues") as answer:
            other.evaluate(post, fresh.url)
        assert answer.value.status == 403
        attempt = "([url, method]) => fetch(url, {method}).then(() => 'done', () => 'blocked')"
        assert other.evaluate(attempt, [f"{fresh.url}/v1/pause", "PUT"]) == "blocked"
        assert other.evaluate(attempt, [f"{fresh.url}/v1/status", "GET"]) == "blocked"
        # A plain-text form sends name=value, which here is valid JSON.
        field = """<input name='{"delete": ["west0", "' value='"]}'>"""
        other.set_content(f"<form method=post enctype=text/plain action={fresh.url}/v1/ues>{field}<button>Go</button>")
        with other.expect_response("**/v1/ues") as answer:
            other.click("button")
        assert answer.value.status == 403
    assert (fresh.anchors_of_ues(), fresh.get("/v1/status")["paused"]) == (FLEET, False)
    page.goto(f"{fresh.url}/healthz")
    page.evaluate(post, fresh.url)
    assert "west0" not in fresh.anchors_of_ues()


@pytest.mark.parametrize("origin", ["null", "http://localhost:1", "http://["])
def test_an_origin_alone_is_enough_to_refuse_a_write(steady, origin):
    assert steady.call("PUT", "/v1/pause", None, {"Origin": origin})[0] == 403


def test_slots_go_on_while_slow_clients_hold_every_connection(fresh):
    half_sent = [b"", b"GET /v1/sta", b"POST /v1/ues HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{"]
    never_read = b"GET /openapi.json HTTP/1.1\r\nHost: localhost\r\n\r\n" * 500  # More than the sockets buffer.
    with Stream(fresh) as events, contextlib.ExitStack() as stack:
        stack.enter_context(send_raw(fresh, never_read))
        stack.enter_context(Stream(fresh))
        for i in range(512):
            stack.enter_context(send_raw(fresh, half_sent[i % 3]))
        assert fresh.call("GET", "/v1/status")[0] == 503
        slots = (data for _, name, data in events if name == "slot")
        first = next(slots)["slot"]
        assert next(slot for slot in slots if slot["slot"] >= first + 10)["f1"] == 0
        assert fresh.call("GET", "/v1/status")[0] == 503, "the slow clients are still there"
    until(lambda: _answers(fresh))


def _answers(controller):
    with contextlib.suppress(OSError):
        return controller.call("GET", "/v1/status")[0] == 200


def test_a_silent_or_trickling_client_is_dropped_but_a_follower_of_events_is_not(tmp_path):
    with Running(tmp_path, command=[sys.executable, "-c", IMPATIENT, "run"], **QUICK) as controller:
        head = b"POST /v1/ues HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999\r\n\r\n"
        with Stream(controller) as events, contextlib.ExitStack() as stack:
            *silent, trickling = (
                stack.enter_context(send_raw(controller, data)) for data in (b"", head[:30], head, head)
            )
            for _ in range(15):
                with contextlib.suppress(OSError):
                    trickling.send(b" ")
                pass_slots(controller, 1)
            for connection in (*silent, trickling):
                connection.settimeout(0.5)
                with contextlib.suppress(ConnectionResetError):
                    assert connection.recv(9999, socket.MSG_WAITALL)[:12] in (b"", b"HTTP/1.1 400")
                    connection.makefile("rb").read()  # Returns only if the controller has hung up.
            now = controller.get("/v1/status")["slot"]
            assert any(name == "slot" and data["slot"] > now for _, name, data in events)
        assert "Traceback" not in controller.log.read_text()
