"""A reverse proxy may read a request's length differently, change `Host`, and end TLS."""

import contextlib
import os
import shutil
import socket
import subprocess

import pytest

from tests.controller.certificates import make_certificate
from tests.controller.running import Running, free_port, until
from tests.rest.application import SUBSCRIPTIONS, subscription
from tests.rest.talking import send_raw

HIDDEN = b"PUT /v1/pause HTTP/1.1\r\nHost: localhost\r\n\r\n"
SIZE = len(HIDDEN)
AMBIGUOUS = [
    b"Content-Length: 0\r\nContent-Length: %d" % SIZE,
    b"Content-Length : %d" % SIZE,
    b"Content-Length: +0",
    b"Content-Length: 0_0",
    b"Content-Length: 0, %d" % SIZE,
    b"Content-Length:\r\n 0",
    b"X: y\r\n Content-Length: %d" % SIZE,
    b"X: y\rContent-Length: 0",
    b"No colon\r\nContent-Length: %d" % SIZE,
    b"Transfer-Encoding: gzip, chunked",
    b"Transfer-Encoding: identity",
    b"Transfer-Encoding: \x0bchunked",
    b"Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
    b"Transfer-Encoding: chunked\r\nContent-Length: 0",
    b"Host: elsewhere",
]


def statuses(controller, data):
    """Of every response, until the controller hangs up."""
    with send_raw(controller, data) as connection, connection.makefile("rb") as answers:
        connection.shutdown(socket.SHUT_WR)
        return [int(part[:3]) for part in answers.read().split(b"HTTP/1.1 ")[1:] if part[:3].isdigit()]


def test_no_body_runs_as_a_second_request(tmp_path, command):
    with Running(tmp_path, command=command) as controller:
        for path in (b"/healthz", *[b"/stats/switches"] * bool(command)):
            head = b"GET %s HTTP/1.1\r\nHost: localhost\r\n" % path
            for fields in AMBIGUOUS:
                assert statuses(controller, head + fields + b"\r\n\r\n" + HIDDEN) == [400], fields
            for chunks in (b"0\r\nTrailer: x\r\n", b"0x0\r\n\r\n", b"-1\r\n0\r\n\r\n"):
                assert statuses(controller, head + b"Transfer-Encoding: chunked\r\n\r\n" + chunks + HIDDEN) == [200]
            disguised = b"Transfer_Encoding: chunked\r\nContent-Length: %d\r\n\r\n0\r\n\r\n" % (SIZE + 5)
            assert statuses(controller, head + disguised + HIDDEN) == [200]
        assert not controller.get("/v1/status")["paused"]
        assert statuses(controller, head + b"Content-Length:\t1 \r\n\r\nx" + HIDDEN) == [200, 204]


@pytest.mark.parametrize(
    ("headers", "base"),
    [
        ({"Host": "localhost:81", "X-Forwarded-Proto": "https"}, "https://localhost:81"),
        ({"X-Forwarded-Proto": "https, http", "X-Forwarded-Host": "a.example, b"}, "https://a.example"),
        ({"Forwarded": 'for=1.2.3.4;Proto=https;host="a.example:8443", host=b'}, "https://a.example:8443"),
        ({"X-Forwarded-Host": "a.example", "X-Forwarded-Prefix": "/anchor/"}, "http://a.example/anchor"),
        ({"X-Forwarded-Host": 'a"b/'}, None),
    ],
)
def test_our_urls_are_those_that_the_proxy_was_called_by(steady, headers, base):
    status, made = steady.call("POST", SUBSCRIPTIONS, subscription("http://127.0.0.1:9/"), headers)
    assert status == (201 if base else 400)
    if base:
        assert made["self"].startswith(base + SUBSCRIPTIONS)
        assert steady.call("DELETE", made["self"].removeprefix(base))[0] == 204


def test_api_url_names_a_proxy_that_says_nothing_of_itself(tmp_path, command):
    with Running(tmp_path, command=command, api_url="https://anchor.example") as controller:
        made = controller.call("POST", SUBSCRIPTIONS, subscription("http://127.0.0.1:9/"))[1]
        assert made["self"].startswith(f"https://anchor.example{SUBSCRIPTIONS}/")
        for headers, status in [
            ({"Origin": "https://anchor.example"}, 204),
            ({"Origin": "https://anchor.example", "Host": "anchor.example"}, 204),
            ({"Origin": "https://other.example", "Sec-Fetch-Site": "same-origin"}, 204),
            ({"Origin": "https://other.example"}, 403),
            ({"Origin": "https://anchor.example", "Sec-Fetch-Site": "cross-site"}, 403),
            ({"Host": "other.example", "X-Forwarded-Host": "localhost"}, 403),
        ]:
            assert controller.call("PUT", "/v1/pause", None, headers)[0] == status, headers


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("browser", ["chromium"], indirect=True)  # Its flags can give loopback a name.
def test_the_map_writes_through_nginx_on_its_defaults(fresh, browser, tmp_path, scheme):
    """The browser knows the proxy by a name, so over plain HTTP it sends no Sec-Fetch-Site."""
    if not (nginx := shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("needs nginx")
    port, (certificate, key) = free_port(), make_certificate(tmp_path, "proxy")
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {} http { access_log off; server {"
        f"listen 127.0.0.1:{port} {'ssl' * (scheme == 'https')}; ssl_certificate {certificate};"
        f"ssl_certificate_key {key}; location / {{ proxy_pass {fresh.url}; }} }} }}"
    )
    with contextlib.ExitStack() as stack:
        proxy = stack.enter_context(subprocess.Popen([nginx, "-p", tmp_path, "-c", "nginx.conf"]))
        stack.callback(proxy.terminate)
        until(lambda: _listens(port))
        flags = ["--host-resolver-rules=MAP proxy.test 127.0.0.1", "--no-proxy-server"]
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        named = stack.enter_context(
            contextlib.closing(browser.browser_type.launch(executable_path=program, args=flags))
        )
        page = named.new_page(ignore_https_errors=True)
        page.goto(f"{scheme}://proxy.test:{port}/")
        page.evaluate("async () => (await import('./static/api.js')).send('PUT', 'pause')")
    assert fresh.get("/v1/status")["paused"]


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
