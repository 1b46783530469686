"""A real controller process, killed, starved of disk, and given damaged state."""

import http.client
import random
import resource
import select
import socket
import sys
import threading

from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, pack
from ryu_apps.storage.store import Store
from tests.controller.running import Running, free_port, session, until
from tests.controller.smf import Smf, with_clock_ahead


def settled(controller):
    until(lambda: (status := controller.get("/v1/status"))["ready"] and status["settled"])


def heartbeat(controller):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as smf:
        smf.settimeout(10)
        request = Message(Msg.HEARTBEAT, 1, None, pack([(Ie.RECOVERY_TIME_STAMP, bytes(4))]))
        smf.sendto(request.encode(), ("127.0.0.1", controller.pfcp_port))
        return decode(smf.recv(100))[0].body


def test_whatever_was_acknowledged_survives_kill_9(tmp_path):
    rng, acknowledged, number = random.Random(1), {}, 0
    with Running(tmp_path, strategy="random") as controller:
        stamp = heartbeat(controller)
        for _ in range(3):
            killer = threading.Timer(rng.uniform(0.6, 1.2), controller.kill)
            killer.start()
            try:
                while True:
                    number, cell = number + 1, f"s{rng.randrange(5)}"
                    assert controller.call("PUT", f"/v1/ues/{number}", session(number, cell))[0] == 200
                    acknowledged[str(number)] = cell
            except (OSError, http.client.HTTPException):
                killer.join()
            controller.start()
        controller.call("PUT", "/v1/pause")
        settled(controller)
        found = controller.get("/v1/assignments?limit=100000")["assignments"]
        assert {item["ue"]: item["cell"] for item in found}.items() >= acknowledged.items()
        assert {item["state"] for item in found} == {"active"}
        assert heartbeat(controller) == stamp


def test_a_second_controller_is_refused_and_disturbs_nothing(tmp_path, anchorctl):
    with Running(tmp_path) as controller:
        controller.call("PUT", "/v1/ues/car", session(1, "s0"))
        again = ("run", "--config-file", controller.config)
        assert "another controller is using" in anchorctl(*again, status=2).stderr
        elsewhere = (*again, "--state-dir", tmp_path / "other", "--pfcp-port", 0)
        assert "--wsapi-port" in anchorctl(*elsewhere, status=2).stderr
        assert "--ofp-tcp-listen-port" in anchorctl(*elsewhere, "--wsapi-port", free_port(), status=2).stderr
        assert list(controller.anchors_of_ues()) == ["car"]


def test_a_full_disk_refuses_changes_keeps_the_smf_and_recovers(tmp_path):
    with Running(tmp_path, log_format="json") as controller:
        controller.call("PUT", "/v1/ues/early", session(1, "s0"))
        stamp, unlimited = heartbeat(controller), resource.RLIM_INFINITY
        resource.prlimit(controller.process.pid, resource.RLIMIT_FSIZE, (4096, unlimited))
        for number in (2, 3):
            status, problem = controller.call("PUT", f"/v1/ues/late{number}", session(number, "s0"))
            assert (status, "free space" in problem["detail"]) == (507, True)
        assert controller.call("GET", "/readyz")[0] == 503
        assert heartbeat(controller) == stamp
        resource.prlimit(controller.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        until(lambda: controller.call("PUT", "/v1/ues/late2", session(2, "s0"))[0] == 200)
        until(lambda: controller.anchors_of_ues() == {"early": "s0", "late2": "s0"})
        controller.kill()
        controller.start()
        assert sorted(controller.anchors_of_ues()) == ["early", "late2"]


def test_a_backup_of_a_running_controller_restores_and_keeps_what_it_replaces(tmp_path, anchorctl):
    backup, folder = tmp_path / "backup.sqlite", ("--state-dir", tmp_path / "state")
    with Running(tmp_path) as controller:
        controller.call("PUT", "/v1/ues/kept", session(1, "s0"))
        assert anchorctl("state", "backup", backup, *folder, "--json")["sessions"] == 1
        assert "exists already" in anchorctl("state", "backup", backup, *folder, status=2).stderr
        controller.call("PUT", "/v1/ues/later?wait=10", session(2, "s4"))
        assert "another controller" in anchorctl("state", "restore", backup, *folder, status=2).stderr
        controller.kill()
        replaced = anchorctl("state", "restore", backup, *folder, "--json")["previous_state"]
        controller.start()
        until(lambda: controller.anchors_of_ues() == {"kept": "s0"})
        assert controller.call("PUT", "/v1/ues/new?wait=10", session(3, "s4"))[0] == 200
        until(lambda: controller.anchors_of_ues()["new"] == "s4")
    assert len(Store(replaced).load()["session"]) == 2


def test_a_clock_that_jumps_moves_no_slot_and_expires_nobody(tmp_path):
    shift = tmp_path / "shift"
    shift.write_text("0")
    program = (
        "import pathlib, sys, time; real = time.time;"
        f"time.time = lambda: real() + float(pathlib.Path({str(shift)!r}).read_text() or 0);"
        "from anchorctl.cli import main; main(sys.argv[1:])"
    )
    with Running(tmp_path, command=[sys.executable, "-c", program, "run"]) as controller:
        controller.call("PUT", "/v1/ues/car", session(1, "s0"))
        first = controller.get("/v1/status")["slot"]
        for seconds, x, cell in ((0, 0, "s0"), (86_400, 800, "s2"), (-86_400, 1600, "s4")):
            shift.write_text(str(seconds))

            def predicted(x=x):
                controller.call("POST", "/v1/positions", {"positions": [{"ue": "car", "x": x, "y": 0}]})
                return controller.get("/v1/assignments/car")["predicted_cell"]

            until(lambda cell=cell: predicted() == cell)
        status = controller.get("/v1/status")
        assert status["slot"] - first < 1000  # A day holds 172,800 slots.
        assert status["ues_expired"] == 0


def test_heartbeats_are_answered_while_the_state_loads_and_other_requests_after_it(tmp_path):
    gate = tmp_path / "gate"
    program = (
        "import os, sys, time; from ryu_apps.process import patches; patches.prepare_process()\n"
        "patches.prepare_process = bool\n"
        "from anchor_core.control.sessions.records import sessions as records; from anchorctl.cli import main\n"
        "cls = records.SessionRecords; restore = cls._restore_session\n"
        f"cls._restore_session = lambda *what: (time.sleep(0.05 * os.path.exists({str(gate)!r})), restore(*what))\n"
        "records._SESSIONS_AT_ONCE = 1; main(sys.argv[1:])"
    )
    with Running(tmp_path, command=[sys.executable, "-c", program, "run"]) as controller:
        controller.call("POST", "/v1/ues", {"ues": [{"ue": str(i), **session(i, "s0")} for i in range(2000)]})
        stamp = heartbeat(controller)
        controller.kill()
        gate.touch()  # While it exists, loading would take 100 s.
        starting = threading.Thread(target=controller.start)
        starting.start()
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as smf:
            address = ("127.0.0.1", controller.pfcp_port)
            beat = Message(Msg.HEARTBEAT, 1, None, pack([(Ie.RECOVERY_TIME_STAMP, bytes(4))])).encode()
            until(lambda: smf.sendto(beat, address) and select.select([smf], [], [], 0.1)[0])
            smf.sendto(Message(Msg.MODIFICATION, 2, 7, b"").encode(), address)
            assert (heartbeat(controller), starting.is_alive()) == (stamp, True)
            gate.unlink()
            smf.settimeout(30)
            until(lambda: decode(smf.recv(100))[0].type == Msg.MODIFICATION + 1)
        starting.join()
        assert len(controller.anchors_of_ues()) == 2000


def test_a_clock_that_was_set_between_two_starts_is_not_billed(tmp_path):
    with Running(tmp_path) as controller, Smf(controller) as smf:
        smf.attach_with_a_time_quota()
        controller.command[:4] = with_clock_ahead(3600)
        for _ in range(2):  # The second start must not move the times again.
            controller.kill()
            controller.start()
            settled(controller)
        smf.check_billed_time()
