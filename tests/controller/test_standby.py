"""Two real controllers on a real etcd. They share a PFCP port, which only the leader holds, and have no switches."""

import contextlib
import http.client
import shutil
import signal
import sys
import threading

import pytest

from ryu_apps.storage.etcd.client import delete, get, put
from ryu_apps.storage.etcd.journal import Journal
from ryu_apps.storage.store import unpacked
from tests.controller.etcd_nodes import EtcdNodes
from tests.controller.running import Running, free_port, session, until
from tests.controller.smf import Smf, with_clock_ahead
from tests.controller.test_durability import heartbeat


@pytest.fixture
def nodes(current_etcd, tmp_path):
    with EtcdNodes(tmp_path, program=current_etcd) as running:
        running.client()
        yield running


@contextlib.contextmanager
def pair(folder, nodes, command=None, standby_command=None, **options):
    """The first leads. A slow machine must not look like a dead leader."""
    options = {"state_dir": "", "etcd": nodes.urls[0], "takeover_seconds": 2, **options}
    for name in "ab":
        (folder / name).mkdir()
    first = Running(folder / "a", command=command, **options)
    second = Running(folder / "b", command=standby_command or command, **options, pfcp_port=first.pfcp_port)
    second.pfcp_port = first.pfcp_port
    shutil.copy(folder / "a/inventory.json", folder / "b")
    with contextlib.ExitStack() as stack:
        for controller in (first, second):
            stack.push(controller)
            controller.start()
            until(lambda: role(first) == "leader" and first.get("/v1/status")["core"] == "ready")
        until(lambda: len(first.get("/v1/status")["controllers"]) == 2 and "store" not in errors(second))
        yield first, second


def errors(controller):
    return controller.get("/v1/status")["errors"]


def role(controller):
    return controller.get("/v1/status")["role"]


def test_a_standby_reads_redirects_and_takes_over_all_that_was_acknowledged(tmp_path, nodes, command):
    with pair(tmp_path, nodes, command, **nodes.add_user()) as (first, second):
        stamp, acknowledged = heartbeat(first), set()
        assert first.call("PUT", "/v1/ues/0", session(0, "s0"))[0] == 200
        until(lambda: list(second.anchors_of_ues()) == ["0"])
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", second.port)) as connection:
            connection.request("DELETE", "/v1/ues/a%2Fb?wait=1")
            answer = connection.getresponse()
            assert (answer.status, answer.getheader("Location")) == (307, f"{first.url}/v1/ues/a%2Fb?wait=1")
        threading.Timer(0.5, first.kill).start()
        with contextlib.suppress(OSError, http.client.HTTPException):
            for number in range(1, 10**6):
                assert first.call("PUT", f"/v1/ues/{number}", session(number, "s0"))[0] == 200
                acknowledged.add(str(number))
        until(lambda: role(second) == "leader")
        assert second.anchors_of_ues().keys() > acknowledged
        assert heartbeat(second) == stamp
        assert second.call("PUT", "/v1/ues/new?wait=20", session(10**5, "s4"))[0] == 200


def test_a_leader_hands_over_when_asked_and_when_stopped(tmp_path, nodes, anchorctl):
    with pair(tmp_path, nodes) as (first, second):
        first.call("PATCH", "/v1/settings", {"anchors": 3})
        assert first.url in anchorctl("step-down", "--url", second.url, status=2).stderr
        until(lambda: first.call("POST", "/v1/step-down")[0] == 200)
        until(lambda: role(second) == "leader")
        assert (role(first), second.get("/v1/settings")["anchors"]) == ("standby", 3)
        assert "stop them all" in anchorctl("state", "from-etcd", tmp_path, "--etcd", nodes.urls[0], status=2).stderr
        assert anchorctl("step-down", "--url", second.url, "--json") == {"leader": first.url}
        first.process.terminate()
        assert first.process.wait() == 0
        until(lambda: role(second) == "leader" and len(second.get("/v1/status")["controllers"]) == 1)
        assert second.call("POST", "/v1/step-down")[0] == 409


def test_without_a_quorum_heartbeats_are_answered_and_the_status_says_why_changes_wait(tmp_path, nodes):
    with pair(tmp_path, nodes) as (first, second):
        stamp = heartbeat(first)
        nodes.processes[0].send_signal(signal.SIGSTOP)
        status, problem = first.call("PUT", "/v1/ues/car", session(1, "s0"))
        assert (status, "quorum" in problem["detail"]) == (503, True)
        assert "quorum" in first.get("/v1/status")["errors"]["store"]
        assert heartbeat(first) == stamp
        until(lambda: "etcd" in second.get("/v1/status")["errors"].get("store", ""))
        nodes.processes[0].send_signal(signal.SIGCONT)
        until(lambda: first.call("PUT", "/v1/ues/car?wait=20", session(1, "s0"))[0] == 200)
        assert (role(first), role(second), first.get("/v1/status")["anchor_failures"]) == ("leader", "standby", 0)


def test_a_busy_event_loop_keeps_the_seat(tmp_path, nodes):
    program = (
        "import signal, sys, time; from anchorctl.cli import main\n"
        "def spin(*_):\n"
        "    end = time.monotonic() + 5\n"
        "    while time.monotonic() < end: pass\n"
        "    print('spun', flush=True)\n"
        "signal.signal(signal.SIGUSR1, spin); main(sys.argv[1:])"
    )
    with pair(tmp_path, nodes, [sys.executable, "-c", program, "run"]) as (first, second):
        first.process.send_signal(signal.SIGUSR1)
        until(lambda: "spun" in first.log.read_text())
        assert (role(first), role(second)) == ("leader", "standby")
        assert "leads" not in second.log.read_text()


def test_a_controller_that_has_not_read_the_state_does_not_show_an_empty_network(tmp_path):
    controller = Running(tmp_path, state_dir="", etcd=f"http://127.0.0.1:{free_port()}")
    with contextlib.ExitStack() as stack:
        stack.push(controller)
        controller.start()
        assert [controller.call("GET", f"/v1/{path}")[0] for path in ("assignments", "assignments/0", "anchors")] == [
            503
        ] * 3
        assert [controller.call("GET", path)[0] for path in ("/v1/status", "/healthz", "/metrics")] == [200] * 3


@pytest.mark.parametrize("to_a_snapshot", [False, True])
def test_a_pair_writes_back_what_etcd_has_lost(tmp_path, nodes, to_a_snapshot):
    etcd = nodes.client()
    everything = etcd.key(""), etcd.key("~")

    def stored_sessions():
        journal = Journal(etcd)
        journal.catch_up()
        return len(unpacked(journal.records).get("session", ()))

    with pair(tmp_path, nodes) as (first, second):
        stamp, snapshot = heartbeat(first), etcd.transact([get(*everything)]).ranges[0] if to_a_snapshot else ()
        first.call("POST", "/v1/ues", {"ues": [{"ue": str(n), **session(n, "s0")} for n in range(300)]})
        until(lambda: len(second.anchors_of_ues()) == 300)
        if to_a_snapshot:
            etcd.transact([put(pair.key, pair.value) for pair in snapshot])
        else:
            etcd.transact([delete(*everything)])
        until(lambda: "etcd has lost state" in first.log.read_text() and stored_sessions() == 300)
        until(lambda: role(first) == "leader")
        assert (len(first.anchors_of_ues()), heartbeat(first)) == (300, stamp)
        first.call("PUT", "/v1/ues/later", session(300, "s0"))
        first.kill()
        until(lambda: role(second) == "leader")
        assert len(second.anchors_of_ues()) == 301


@pytest.mark.parametrize("skew", [120, -120])
def test_a_standbys_skew_is_named_and_not_billed(tmp_path, nodes, skew):
    with pair(tmp_path, nodes, standby_command=with_clock_ahead(skew, on_another_machine=True)) as (first, second):
        with Smf(first) as smf:
            smf.attach_with_a_time_quota()
            until(lambda: "120 s" in errors(second).get("clock", "") and second.anchors_of_ues())
            first.kill()
            until(lambda: role(second) == "leader")
            smf.check_billed_time()
        assert "clock differs" in second.log.read_text()
