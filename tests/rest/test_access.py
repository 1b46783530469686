"""Revoking tokens, replacing certificates, and what each token is good for, under os-ken and under stock Ryu."""

import http.client
import signal
import socket
import ssl
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from anchor_lab.emulation.launch import UNSHARE
from tests.conftest import ROOT
from tests.controller.certificates import make_certificate
from tests.controller.running import Running, until
from tests.rest.application import subscription
from tests.rest.talking import bearer, read_answer, send_raw

SECRET_URL = "http://127.0.0.1:9/secret"


def hang_up(controller):
    count = controller.log.read_text().count("certificates again")
    controller.process.send_signal(signal.SIGHUP)
    until(lambda: controller.log.read_text().count("certificates again") > count)


def listening_on(port):
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    ours = [row[1][:8] for row in rows if row[3] == "0A" and row[1].endswith(f":{port:04X}")]
    return [socket.inet_ntoa(int(address, 16).to_bytes(4, sys.byteorder)) for address in ours]


def test_a_token_leaves_the_api_on_loopback(tmp_path, command):
    (tmp_path / "write").write_text("key")
    with Running(tmp_path, command=command, token_file="write") as controller:
        assert listening_on(controller.port) == ["127.0.0.1"]


def test_from_another_machine_ryus_other_apps_need_our_token(tmp_path, command, need):
    """In a network namespace of its own, where an address that is not loopback's plays the other machine."""
    if not command:
        pytest.skip("only ryu-manager has other apps")
    need(subprocess.run(["unshare", "--net", "true"]).returncode == 0, "needs root")
    program = """
import http.client, pathlib, subprocess, sys
from tests.controller.running import Running
subprocess.run("ip link set lo up && ip address add 192.0.2.1/32 dev lo", shell=True, check=True)
folder = pathlib.Path(sys.argv[1])
(folder / "write").write_text("key")
def status(host, method, path, **headers):
    connection = http.client.HTTPConnection(host, controller.port)
    connection.request(method, path, headers=headers)
    return connection.getresponse().status
with Running(folder, command=sys.argv[2:], ryu={"wsapi_host": "0.0.0.0"}, token_file="write") as controller:
    assert status("192.0.2.1", "GET", "/stats/flow/1") == 401
    assert status("192.0.2.1", "DELETE", "/stats/flowentry/clear/1") == 401
    assert status("192.0.2.1", "GET", "/stats/switches", Authorization="Bearer key") == 200
    assert status("127.0.0.1", "GET", "/stats/switches") == 200
    assert "without TLS" in controller.log.read_text()
"""
    subprocess.run([*UNSHARE, sys.executable, "-c", program, tmp_path, *command], cwd=ROOT, check=True)


def test_sighup_revokes_a_token_whatever_else_is_wrong(tmp_path, command):
    def statuses():
        return [controller.call("PUT", "/v1/pause", None, headers)[0] for headers in (bearer("old"), bearer("new"), {})]

    tokens = tmp_path / "write"
    tokens.write_text("old")
    with Running(tmp_path, command=command, token_file="write") as controller:
        head = b"HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer old\r\n"
        with (
            send_raw(controller, b"GET /v1/events %s\r\n" % head) as events,
            send_raw(controller, b"PATCH /v1/settings %sContent-Length: 2\r\n\r\n{" % head) as unfinished,
        ):
            (stream := http.client.HTTPResponse(events)).begin()
            assert statuses() == [204, 401, 401] and stream.status == 200
            tokens.write_text("new")
            controller.config.write_text("not a configuration")
            hang_up(controller)
            assert statuses() == [401, 204, 401]
            unfinished.sendall(b"}")
            assert read_answer(unfinished)[0] == 401
            stream.read()  # It returns only because the stream ends.
        for change in (lambda: tokens.write_text("# nobody"), tokens.unlink):
            change()
            hang_up(controller)
            assert statuses() == [401, 401, 401]
        del controller.options["token_file"]
        controller.write_config()
        hang_up(controller)
        assert statuses() == [401, 401, 401], "a reload never opens the API"


def test_sighup_replaces_the_certificate_and_keeps_it_if_the_new_one_is_bad(tmp_path, command):
    def presented():
        return ssl.get_server_certificate(("127.0.0.1", controller.port))

    certificate, key = make_certificate(tmp_path, "api")
    with Running(tmp_path, command=command, api_cert=certificate, api_key=key) as controller:
        old = presented()
        make_certificate(tmp_path, "api")
        hang_up(controller)
        assert old != presented() == certificate.read_text()
        key.write_text("half a key")
        hang_up(controller)
        assert presented() == certificate.read_text() and "cannot use" in controller.log.read_text()


def test_an_applications_token_is_good_for_its_own_afid(tmp_path, command):
    def ask(token, method, path, body=None):
        return controller.call(method, path, body, bearer(token))

    def of(af):
        return f"/3gpp-traffic-influence/v1/{af}/subscriptions"

    (tmp_path / "write").write_text("operator")
    (tmp_path / "af").write_text("bare-1\nbare-2\nnamed maps\nnamed road works\n")
    body = subscription(SECRET_URL)
    with Running(tmp_path, command=command, token_file="write", af_token_file="af") as controller:
        made = {
            token: (af, urlsplit(ask(token, "POST", of(af), body)[1]["self"]).path)
            for token, af in (("bare-1", "v2x"), ("bare-2", "taxi"), ("named", "road%20works"))
        }
        assert ask("operator", "PATCH", made["bare-1"][1], {"afAckInd": False})[0] == 200
        controller.kill()
        controller.start()
        for owner, (af, one) in made.items():
            for token in (owner, "operator"):
                assert [item["notificationDestination"] for item in ask(token, "GET", of(af))[1]] == [SECRET_URL]
            ack = {"ackResult": {"afStatus": "OTHER"}}
            requests = [("GET", of(af)), ("POST", of(af), body), ("GET", one), ("PUT", one, body), ("PATCH", one, {})]
            for token in made.keys() - {owner}:
                for request in (*requests, ("DELETE", one), ("POST", f"{one}/acks/1-1", ack)):
                    assert ask(token, *request)[0] == 403, (token, request)
        assert ask("bare-1", "POST", of("maps"), body)[0] == ask("named", "POST", of("unused"), body)[0] == 403
        (tmp_path / "af").write_text("bare-2\n")
        hang_up(controller)
        assert ask("bare-2", "GET", of("v2x")) == (200, []), "a revoked token's secrets go to nobody"
        (tmp_path / "af").write_text("successor v2x\n")
        hang_up(controller)
        assert len(ask("successor", "GET", of("v2x"))[1]) == 1


def test_ryus_websockets_still_work_on_our_server(tmp_path, command):
    if not command:
        pytest.skip("only ryu-manager has other apps")
    upgrade = "Upgrade: websocket|Connection: Upgrade|Sec-WebSocket-Version: 13|Sec-WebSocket-Key: " + "A" * 22 + "=="
    head = f"GET /v1.0/topology/ws HTTP/1.1|Host: localhost|{upgrade}||".replace("|", "\r\n")
    with (
        Running(tmp_path, command=[*command, "ryu.app.ws_topology"]) as controller,
        send_raw(controller, head.encode()) as client,
    ):
        assert client.recv(1000).startswith(b"HTTP/1.1 101")
        controller.network.process.kill()
        assert b"event_switch_leave" in client.recv(10_000)
