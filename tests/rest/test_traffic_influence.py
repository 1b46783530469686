"""3GPP's TrafficInfluence API on a real controller. `test_3gpp_contract.py` holds it to 3GPP's own file."""

import json
import socket
import ssl
import subprocess
import urllib.request

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.errors import InputError
from ryu_apps.configuration.config import read_config
from ryu_apps.notifications.notify_hosts import HostNotAllowed, NotifyHosts
from ryu_apps.rest import influence_bodies, influence_routes
from ryu_apps.rest.problems import Problem
from tests.controller.running import Running, session, until
from tests.rest.application import SUBSCRIPTIONS, WEST0, Receiver, acknowledge, subscribe, subscription
from tests.rest.talking import FLEET, QUICK, add, bearer, scrape, settle

NOWHERE = "http://127.0.0.1:9/unused"  # Only for subscriptions whose UEs never move.


def pin(controller, ue, site):
    assert controller.call("PUT", f"/v1/ues/{ue}/pin", {"site": site})[0] == 204


def anchor(controller, ue="west0"):
    return controller.get(f"/v1/assignments/{ue}")["anchor"]


def test_a_subscription_is_created_read_replaced_patched_and_deleted(steady):
    given = subscription(NOWHERE, afTransId="7", suppFeat="1f", dnaiChgType=None)
    request = urllib.request.Request(steady.url + SUBSCRIPTIONS, json.dumps(given).encode())
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        url, made = response.headers["Location"], json.load(response)
    assert (response.status, made) == (201, {**given, "self": url, "suppFeat": "4", "dnaiChgType": "EARLY_LATE"})
    path = url.removeprefix(steady.url)
    assert steady.get(path) == made and steady.get(SUBSCRIPTIONS) == [made]
    assert steady.get(SUBSCRIPTIONS.replace("v2x", "other")) == []
    assert steady.call("DELETE", path.replace("v2x", "other"))[0] == 404
    everyone = subscription(NOWHERE, ipv4Addr=None, anyUeInd=True)
    assert steady.call("PUT", path, everyone) == (200, {**everyone, "self": url})
    for wrong in ({"ipv4Addr": WEST0}, {"notificationDestination": None}, {"afAckInd": 1}):
        assert steady.call("PATCH", path, wrong)[0] == 400
    del everyone["afAckInd"]
    assert steady.call("PATCH", path, {"afAckInd": None}) == (200, {**everyone, "self": url})
    assert [steady.call(method, path)[0] for method in ("DELETE", "DELETE", "GET")] == [204, 404, 404]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"afAppId": None, "trafficFilters": [{"flowId": 1}]}, "trafficFilters"),
        ({"ipv4Addr": None, "gpsi": "msisdn-491701234567"}, "gpsi"),
        ({"trafficRoutes": [{"dnai": "s1", "routeProfId": "x"}]}, "trafficRoutes"),
        ({"dnn": "internet"}, "dnn"),
        ({"simConnInd": True}, "simConnInd"),
        ({"appReloInd": False}, "appReloInd"),
        ({"requestTestNotification": True}, "requestTestNotification"),
        ({"anyUeInd": True}, "exactly one"),
        ({"ipv4Addr": None, "anyUeInd": False}, "anyUeInd"),
        ({"ipv4Addr": "10.64.0"}, "ipv4Addr"),
        ({"ipv4Addr": 171966465}, "ipv4Addr"),
        ({"subscribedEvents": ["QOS_MONITORING"]}, "subscribedEvents"),
        ({"subscribedEvents": None}, "subscribedEvents"),
        ({"dnaiChgType": "SOON"}, "dnaiChgType"),
        ({"dnaiChgType": "LATE"}, "afAckInd"),
        ({"notificationDestination": "ftp://127.0.0.1/"}, "notificationDestination"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(steady, changes, named):
    status, problem = steady.call("POST", SUBSCRIPTIONS, subscription(NOWHERE, **changes))
    assert status == 400 and named in problem["detail"]
    assert steady.get(SUBSCRIPTIONS) == []


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
)


@given(st.sampled_from([*subscription(""), "ipv6Addr", "suppFeat", "self", "afTransId"]), JSON)
def test_any_value_in_any_field_is_taken_or_is_refused(field, value):
    try:
        influence_bodies.subscription({**subscription(NOWHERE), field: value}, "a", "1", "", NotifyHosts(["127.0.0.1"]))
    except Problem as problem:
        assert problem.status in (400, 422)  # Over HTTP both are a 400, as the test above shows.
    with pytest.raises(Problem):
        influence_bodies.is_approval({"ackResult": {"afStatus": value}})


def test_a_move_waits_through_a_restart_for_the_acknowledgement(tmp_path, command):
    with Running(tmp_path, command=command, ack_seconds=120, **QUICK) as controller, Receiver() as receiver:
        add(controller, FLEET)
        settle(controller, FLEET)
        path = subscribe(controller, f"http://localhost:{receiver.port}/moves?key=1", afTransId="t1")
        pin(controller, "west0", "s2")
        early = receiver.next()
        late = {
            "subscribedEvent": "UP_PATH_CHANGE",
            "dnaiChgType": "LATE",
            "afTransId": "t1",
            "sourceDnai": "s0",
            "targetDnai": "s2",
            "srcUeIpv4Addr": WEST0,
            "tgtUeIpv4Addr": WEST0,
        }
        assert early == {**late, "dnaiChgType": "EARLY", "afAckUri": early["afAckUri"]}
        pin(controller, "west1", "s2")
        until(lambda: anchor(controller, "west1") == "s2")
        controller.kill()
        controller.start()
        assert receiver.next() == early and controller.get(path)["afTransId"] == "t1"
        until(lambda: controller.call("GET", "/readyz")[0] == 200)
        assert (anchor(controller), scrape(controller)["anchor_af_ues_waiting"]) == ("s0", 1)
        assert [acknowledge(controller, early, status) for status in ("FINE", "SUCCESS", "SUCCESS")] == [400, 204, 404]
        assert receiver.next() == late and anchor(controller) == "s2"
        assert set(receiver.paths) == {"/moves?key=1"}
    assert "Traceback" not in controller.log.read_text()


def test_a_refusal_keeps_the_ue_and_a_server_that_never_answers_holds_only_its_own(tmp_path):
    with (
        Running(tmp_path, sites="s0,s4", ack_seconds=120, **QUICK) as controller,
        Receiver() as receiver,
        socket.create_server(("127.0.0.1", 0)) as deaf,
    ):
        add(controller, FLEET)
        assert controller.call("PUT", "/v1/ues/six", {**session(20, "s0"), "ip": "fd00:64:0:7::1"})[0] == 200
        settle(controller, {**FLEET, "six": "s0"})
        held = subscribe(controller, f"http://127.0.0.1:{deaf.getsockname()[1]}")
        subscribe(controller, receiver.url, ipv4Addr=None, ipv6Addr="fd00:64:0:7::99", dnaiChgType="EARLY")
        controller.call("PUT", "/v1/ues/west0", session(0, "s4"))
        controller.call("PUT", "/v1/ues/six", {**session(20, "s4"), "ip": "fd00:64:0:7::1"})
        for status in ("TEMPORARY_CONGESTION", "RELOC_NO_ALLOWED", "OTHER", "SUCCESS"):
            early = receiver.next()
            assert (early["srcUeIpv6Prefix"], anchor(controller, "six")) == ("fd00:64:0:7::/64", "s0")
            assert acknowledge(controller, early, status) == 204
        until(lambda: anchor(controller, "six") == "s4")
        assert (anchor(controller), scrape(controller)["anchor_af_answers_total refused"]) == ("s0", 3)
        assert controller.call("PATCH", held, {"afAckInd": False})[0] == 200
        until(lambda: anchor(controller) == "s4")
        assert len(receiver.paths) == 4


def test_notifications_and_their_redirects_go_only_to_allowed_hosts(tmp_path):
    with (
        Running(tmp_path, notify_hosts="127.0.0.1, 127.0.0.3", **QUICK) as controller,
        Receiver() as first,
        Receiver("127.0.0.2") as barred,
        Receiver("127.0.0.3") as second,
    ):
        add(controller, FLEET)
        settle(controller, FLEET)
        status, problem = controller.call("POST", SUBSCRIPTIONS, subscription(barred.url))
        assert status == 403 and "127.0.0.2 is not among the controller's notify_hosts" in problem["detail"]
        first.answers = {
            "/away": [(307, barred.url)],
            "/round": [(307, "/round")] * 9,
            "/get": [(302, second.url)],
            "/on": [503, (308, second.url)],
        }
        for path in first.answers:
            made = subscribe(controller, first.url + path, dnaiChgType="LATE", afAckInd=None)
        assert controller.call("PATCH", made, {"notificationDestination": barred.url})[0] == 403
        pin(controller, "west0", "s2")
        assert second.next()["targetDnai"] == "s2"
        until(lambda: scrape(controller)["anchor_af_notifications_owed"] == 0)
        assert sorted(first.paths) == ["/away", "/get", "/on", "/on", *["/round"] * 4]
        assert (barred.paths, len(second.paths)) == ([], 1)
        assert scrape(controller)["anchor_af_notifications_total rejected"] == 3


def test_https_notifications_verify_the_certificate(tmp_path, command, monkeypatch):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=t"
    subprocess.run(["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"], cwd=tmp_path, check=True)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    with (
        Running(tmp_path, command=command, **QUICK) as controller,
        Receiver(tls=tls) as named,
        Receiver("127.0.0.2", tls) as misnamed,
    ):
        for receiver in (named, misnamed):
            subscribe(controller, receiver.url, dnaiChgType="LATE", afAckInd=None)
        add(controller, FLEET)
        assert named.next()["targetDnai"] == "s0"
        until(lambda: "certificate verify failed" in controller.log.read_text())
        assert misnamed.paths == []


def test_an_applications_token_is_good_for_these_routes_alone(tmp_path):
    for name in ("write", "read", "af"):
        (tmp_path / name).write_text(f"{name}-key")
    with Running(tmp_path, token_file="write", read_token_file="read", af_token_file="af") as controller:
        for route in influence_routes.ROUTES:
            path = route.path.format(afId="a", subscriptionId="1", moveId="1-1")
            offers = [{}, bearer("af-ke"), *(bearer(f"{name}-key") for name in ("read", "af", "write"))]
            codes = [controller.call(route.method, path, {}, headers)[0] for headers in offers]
            assert codes[:3] == [401, 401, 403] and codes[3] == codes[4] in (200, 400, 404), route
        subscribe(controller, NOWHERE, bearer("af-key"))
        for method, path in (("GET", "/v1/assignments"), ("GET", "/metrics"), ("PUT", "/v1/pause")):
            assert controller.call(method, path, None, bearer("af-key"))[0] == 403


@pytest.mark.parametrize(
    ("url", "verdict"),
    [
        ("http://10.1.2.3/x", None),
        ("https://[fd00::7]:8443", None),
        ("http://AF.Example.:81/", None),
        ("http://10.2.0.1/", HostNotAllowed),
        ("http://af.example.other.example/", HostNotAllowed),
        ("http://167838211/", HostNotAllowed),
        ("http://[::ffff:10.2.0.1]/", HostNotAllowed),
        ("http://10.1.2.3@10.2.0.1/", InputError),
        ("http://10.1.2.3/a b", InputError),
        ("http://10.1.2.3/\r\nHost: x", InputError),
        ("http://10.1.2.3:99999/", InputError),
        ("10.1.2.3", InputError),
    ],
)
def test_which_urls_notify_hosts_allows(url, verdict):
    """Nothing is sent."""
    hosts = NotifyHosts(read_config([], {"notify_hosts": "10.1.0.0/16 [fd00::7], AF.example"}).app.notify_hosts)
    try:
        hosts.target(url)
    except InputError as error:
        assert type(error) is verdict
    else:
        assert verdict is None


@pytest.mark.parametrize("entry", ["http://af.example", "af.example:80", "10.1.2", "*"])
def test_an_entry_of_notify_hosts_that_could_never_match_is_refused(entry):
    with pytest.raises(InputError, match="not a host name, an address or a network"):
        read_config([], {"notify_hosts": entry})
