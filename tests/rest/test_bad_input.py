"""A bad request gets a 4xx that names the field, and changes nothing."""

import json
import math
import subprocess

import pytest

from tests.controller.running import session, until
from tests.rest.talking import FLEET, pass_slots, read_answer, send_raw

GOOD = session(100, "s1")
FIX = {"ue": "west0", "x": 5, "y": 5}


def everything(controller):
    status = controller.get("/v1/status")
    ues = [controller.get(f"/v1/assignments/{name}") for name in controller.anchors_of_ues()]
    ues = [{**ue, "latencies": None} for ue in ues]  # That list grows with each slot.
    return ues, controller.get("/v1/settings"), controller.get("/v1/anchors"), status["rules"], status["sessions"]


def assert_refused(controller, method, path, body, status, field):
    before = everything(controller)
    code, problem = controller.call(method, path, body)
    assert (code, problem["status"]) == (status, status), problem
    assert field in problem["detail"]
    assert everything(controller) == before


SESSIONS = [
    *[("teid", value, 422) for value in (0, -1, 2**32, 1.5, "7", True, None, [], math.nan, math.inf, 10**400)],
    *[("gnb_teid", value, 422) for value in (0, "7", math.nan)],
    *[("ip", value, 422) for value in ("10.64.0", "10.64.0.1/32", "fe80::1%eth0", 171966465, None)],
    *[("ip", value, 409) for value in ("0.0.0.0", "224.0.0.1", "10.200.1.1")],
    *[("cell", value, 422) for value in (1, "", None, ["s1"], math.nan)],
    *[("ue", value, 422) for value in (7, "", "a\nb", "\ud800", "x" * 257, {}, math.nan)],
    ("cell", "nowhere", 409),
    ("colour", "red", 422),
]


@pytest.mark.parametrize(("field", "value", "status"), SESSIONS, ids=lambda value: ascii(value)[:14])
def test_one_bad_session_spoils_its_whole_request(steady, field, value, status):
    ues = [{"ue": "fine", **session(101, "s1")}, {"ue": "new", **GOOD, field: value}]
    assert_refused(steady, "POST", "/v1/ues", {"ues": ues, "delete": ["west0"]}, status, f"ues[1].{field}:")
    assert_refused(steady, "PUT", "/v1/ues/new", ues[1], status, f"{field}:")


@pytest.mark.parametrize("field", ["teid", "ip"])
def test_a_duplicate_is_refused_against_the_stored_and_within_a_request(steady, field):
    assert_refused(steady, "PUT", "/v1/ues/new", {**GOOD, field: session(0, "s0")[field]}, 409, f"{field}:")
    twins = [{"ue": "a", **GOOD}, {"ue": "b", **session(101, "s1"), field: GOOD[field]}]
    assert_refused(steady, "POST", "/v1/ues", {"ues": twins}, 409, f"{field}:")


@pytest.mark.parametrize(
    ("position", "status", "field"),
    [
        *[({**FIX, "x": value}, 422, "x") for value in (math.nan, -math.inf, "5", True, None, 1e300)],
        ({**FIX, "time": math.nan}, 422, "time"),
        ({**FIX, "ue": 7}, 422, "ue"),
        ({"ue": "west0", "x": 5}, 422, "y"),
        ({"ue": "west0", "lat": 91, "lon": 7}, 422, "lat"),
        ({"ue": "west0", "lat": 50, "lon": 7}, 409, "lat"),
    ],
)
def test_one_bad_position_spoils_its_whole_request(steady, position, status, field):
    assert_refused(steady, "POST", "/v1/positions", {"positions": [FIX, position]}, status, f"positions[1].{field}:")


@pytest.mark.parametrize(
    ("field", "value", "status"),
    [
        *[("anchors", value, 422) for value in (0, 1.5, "3", True, math.nan, [])],
        *[("anchors", value, 409) for value in (6, None)],
        *[("weights", value, 422) for value in ([0, 0, 0], [1, 2], [1, "0", 0], [1, -1, 1], "1,0,0", 2, math.nan)],
        *[("strategy", value, 422) for value in ("best", "this:main", None, {})],
        *[("predictor", value, 422) for value in ("oracle", "this:main")],
        ("model", "model.npz", 403),
        ("use_core", 1, 422),
        ("slot_seconds", 0.001, 422),
        ("anchor", 1, 422),
    ],
)
def test_one_bad_setting_spoils_its_whole_request(steady, field, value, status):
    assert_refused(steady, "PATCH", "/v1/settings", {"seed": 9, field: value}, status, field)


@pytest.mark.parametrize(
    ("body", "status", "field"),
    [
        (b"", 400, "body"),
        (b'{"ues": [', 400, "body"),
        (b"\xff\xfe{\x00}\x00", 400, "UTF-8"),
        (b'{"ues": ' + b"[" * 8 + b"]" * 8 + b"}", 400, "nested"),
        (b"[" * 1_000_000, 400, "nested"),
        (b"[]", 422, "body"),
        (b"{}", 422, "ues"),
        (b'{"ues": [%s[]]}' % (b"[]," * 1_000_000), 413, "too many values"),
        (b'{"ues": {}}', 422, "ues"),
        (b'{"ues": [7]}', 422, "ues[0]"),
        (b'{"ues": [{"ue": "a"}]}', 422, "ues[0].ip"),
        (json.dumps({"delete": ["west0"] * 250_001}).encode(), 413, "delete"),
        ({"ues": [{"ue": f"n{i}", **session(100 + i, "s1")} for i in range(13)]}, 409, "max_sessions"),
        ({"ues": [{"ue": "a", **GOOD}], "delete": ["a"]}, 409, "ue"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_body_of_the_wrong_shape_or_size(steady, body, status, field):
    assert_refused(steady, "POST", "/v1/ues", body, status, field)


@pytest.mark.parametrize(
    ("method", "path", "status", "field"),
    [
        *[("GET", f"/v1/assignments?limit={value}", 422, "limit") for value in (0, 100_001, 1.5, "nan", "1&limit=2")],
        ("GET", "/v1/assignments?anchor=s9", 404, "anchor"),
        ("GET", "/v1/assignments?cell=core", 404, "cell"),
        ("GET", "/v1/assignments?after=%ff", 400, "UTF-8"),
        ("GET", "/v1/assignments/%ff", 400, "UTF-8"),
        ("GET", "/v1/events?after=soon", 422, "after"),
        ("GET", "/static/..%2Fapi.py", 404, "file"),
        ("GET", "/v2/status", 404, "route"),
        ("POST", "/v1/status", 405, "GET"),
        ("DELETE", "/v1/ues/nobody", 404, "ue"),
        ("DELETE", "/v1/ues/west0?wait=nan", 422, "wait"),
        ("PUT", "/v1/sites/s9/drain", 404, "site"),
        ("PUT", "/v1/sites/core/drain", 409, "site"),
    ],
)
def test_a_bad_url(steady, method, path, status, field):
    assert_refused(steady, method, path, None, status, field)


def test_an_oversized_body_is_refused_before_it_is_sent(steady):
    head = f"POST /v1/ues HTTP/1.1\r\nHost: localhost\r\nContent-Length: {(32 << 20) + 1}\r\n\r\n"
    with send_raw(steady, head.encode()) as connection:
        status, problem = read_answer(connection)
    assert (status, "32 MiB" in problem["detail"]) == (413, True)


def test_the_size_limit_holds_for_a_chunked_body_too(steady):
    head = b"POST /v1/ues HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n"
    with send_raw(steady, head + b'e\r\n{"delete": []}\r\n0\r\n\r\n') as connection:
        assert read_answer(connection)[0] == 200
    with send_raw(steady, head + (b"100000\r\n" + b" " * 2**20 + b"\r\n") * 33 + b"0\r\n\r\n") as connection:
        assert read_answer(connection)[0] == 413


def test_half_a_body_is_not_acted_on(steady):
    head = b"POST /v1/ues HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n"
    with send_raw(steady, head + b'{"delete": ["west0"]}') as connection:
        connection.shutdown(1)
        assert read_answer(connection)[0] == 400
    assert steady.anchors_of_ues() == FLEET


def test_brackets_in_a_name_are_not_nesting(steady):
    body = b"\xef\xbb\xbf" + json.dumps({"delete": ['\\"' + "[" * 20, "\\", "{" * 20]}).encode()
    assert steady.call("POST", "/v1/ues", body) == (200, {"accepted": 0, "deleted": 0})


def test_plain_curl_needs_no_content_type(steady):
    command = ["curl", "-sS", "--noproxy", "*", "-d", '{"positions": [{"ue": "x", "x": 1, "y": 2}]}']
    answer = subprocess.check_output([*command, f"{steady.url}/v1/positions"])
    assert json.loads(answer) == {"accepted": 0, "unknown": 1}


def test_large_bodies_share_one_bound_on_memory_and_small_ones_pass_meanwhile(steady):
    head = b"POST /v1/ues HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % (32 << 20)
    large = b'{"delete": []}'.ljust(8 << 20)
    with send_raw(steady, head + bytes(31 << 20)), send_raw(steady, head + bytes(31 << 20)):
        pass_slots(steady, 5)  # Until it has read what they have sent.
        assert steady.call("POST", "/v1/ues", large)[0] == 503
        assert steady.call("POST", "/v1/ues", {"delete": []})[0] == 200
    until(lambda: steady.call("POST", "/v1/ues", large)[0] == 200)
