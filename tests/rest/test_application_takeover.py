"""An edge application across a takeover."""

from urllib.parse import urlsplit

from tests.controller.running import session, until
from tests.controller.test_standby import nodes, pair, role  # noqa: F401
from tests.rest.application import Receiver, acknowledge, subscribe


def test_after_a_takeover_an_application_answers_the_new_leader(tmp_path, nodes, command):  # noqa: F811
    with pair(tmp_path, nodes, command) as (first, second), Receiver() as application:
        assert first.call("PUT", "/v1/ues/west0?wait=20", session(0, "s0"))[0] == 200
        path = subscribe(first, application.url, dnaiChgType="EARLY")
        first.kill()
        until(lambda: role(second) == "leader")
        first.network.connect("127.0.0.1", second.openflow_port)
        until(lambda: second.call("GET", "/readyz")[0] == 200)
        assert second.call("PUT", "/v1/ues/west0/pin", {"site": "s3"})[0] == 204
        while (notification := application.next())["targetDnai"] != "s3":
            pass
        assert acknowledge(second, notification) == 204
        assert urlsplit(second.get(path)["self"]).port == second.port
