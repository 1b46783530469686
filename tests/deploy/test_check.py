"""`anchorctl check` on loopback. test_edge.py runs it against real Open vSwitch."""

import contextlib
import json
import socket
import threading

import httpx
import pytest

from anchor_core.network.inventory_file import read_inventory
from anchor_core.pfcp.wire import decode
from anchorctl.site.switchboard import Switchboard
from tests.controller.running import Running, session, until
from tests.deploy.cluster import self_signed


@pytest.fixture
def check(anchorctl):
    def run(controller, status, *words):
        done = anchorctl("check", "--config-file", controller.config, "--json", *words, status=status)
        return done if status == 0 else json.loads(done.stdout)

    return run


@pytest.fixture
def stopped(tmp_path):
    """The equipment is there, and calls for a controller that is not."""
    controller = Running(tmp_path)
    controller.network.connect("127.0.0.1", controller.openflow_port)
    yield controller
    controller.network.close()


def edit_inventory(folder, change):
    inventory = json.loads((folder / "inventory.json").read_text())
    change(inventory)
    (folder / "inventory.json").write_text(json.dumps(inventory))


def failures(report):
    return {
        item.get("switch") or item["site"]: item["detail"]
        for item in report["switches"] + report["upfs"]
        if not item["ok"]
    }


def test_without_a_controller_it_hears_the_switches_and_asks_the_upfs(stopped, check):
    report = check(stopped, 0)
    assert report["controller"] is None
    assert [item["switch"] for item in report["switches"] if item["answers"]] == ["s0", "s1", "s2", "s3", "s4"]
    assert [item["site"] for item in report["upfs"] if item["answers"]] == ["core", "s0", "s1", "s2", "s3", "s4"]
    assert not (stopped.folder / "state").exists()


def test_it_names_a_wrong_datapath_id_a_wrong_port_and_an_absent_upf(stopped, check, anchorctl):
    def spoil(inventory):
        inventory["switches"]["s1"] = "0x99"
        inventory["gnbs"][3]["port"] = 77
        inventory["upfs"][4]["pfcp"] = f"127.0.0.2:{stopped.pfcp_port}"

    edit_inventory(stopped.folder, spoil)
    report = check(stopped, 1, "--wait", 3)
    assert failures(report) == {
        "s1": "did not call",
        "s3": "port 77, the gNB of 's3', is missing",
        "s4": "nothing listens on that port",
    }
    assert report["warnings"][0] == "the datapath 0000000000000002 called, and is not in the inventory"
    stopped.options.update(orchestrator="command", start_command="true", stop_command="true")
    stopped.write_config()
    text = anchorctl("check", "--config-file", stopped.config, "--wait", 1, status=1).stdout
    assert "FAIL  switch s1" in text and "not running; it starts on demand" in text


def test_it_disturbs_no_session_whether_the_controller_runs_or_not(tmp_path, check):
    with Running(tmp_path, anchors=1, weights="1,0,0") as controller:
        controller.call("PUT", "/v1/ues/car", session(0, "s0"))
        until(lambda: controller.anchors_of_ues() == {"car": "s0"})
        report = check(controller, 0)
        assert report["controller"] == controller.url
        assert [item["detail"] for item in report["upfs"][:2]] == [
            "associated, with 1 sessions; its data path is unproven"
        ] * 2
        controller.kill()
        assert check(controller, 0)["controller"] is None
        controller.start()
        # A handover is a modification, which a UPF that had lost the session would refuse.
        assert controller.call("PUT", "/v1/ues/car?wait=20", {**session(0, "s0"), "gnb_teid": 2})[0] == 200
        assert controller.get("/v1/status")["anchor_failures"] == 0
        assert not any(anchor["last_refusal"] for anchor in controller.get("/v1/anchors")["anchors"])
        assert "ERROR" not in controller.log.read_text()


def test_a_upf_hears_only_the_stamp_that_it_knows_and_never_an_association(tmp_path, check):
    def stamps(datagrams):
        return {dict(message.ies())[96] for datagram, _ in datagrams for message in decode(datagram)}

    def drain():
        found = []
        while True:
            try:
                found.append(silent.recvfrom(2000))
            except BlockingIOError:
                return found

    controller = Running(tmp_path)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        silent.setblocking(False)
        edit_inventory(tmp_path, lambda found: found["core"].update(pfcp=f"127.0.0.1:{silent.getsockname()[1]}"))
        try:
            controller.start()
            from_controller = until(drain)
            controller.kill()
            drain()
            assert failures(check(controller, 1, "--wait", 0.1))["core"] == "no answer"
        finally:
            controller.__exit__()
        from_check = drain()
    assert stamps(from_check) == stamps(from_controller)
    assert {(datagram[0] >> 5, datagram[1]) for datagram, _ in from_check} == {(2, 1)}
    assert controller.pfcp_port not in {port for _, (_, port) in from_check}


def test_it_reaches_a_controller_behind_tls_and_a_token(tmp_path, check):
    self_signed(tmp_path / "key.pem", tmp_path / "cert.pem")
    (tmp_path / "token").write_text("a-token\n")
    with Running(tmp_path, api_cert="cert.pem", api_key="key.pem", token_file="token") as controller:
        url = controller.url.replace("http", "https")
        until(lambda: httpx.get(f"{url}/readyz", verify=False, trust_env=False).status_code == 200)
        assert check(controller, 0)["controller"] == url


def test_a_switch_of_openflow_1_0_is_told_apart():
    def call():
        with socket.create_connection(listener.getsockname()) as switch:
            switch.sendall(bytes.fromhex("0100000800000001"))
            switch.recv(100)

    listener = socket.create_server(("127.0.0.1", 0))
    with contextlib.closing(Switchboard(listener, None)) as board:
        threading.Thread(target=call).start()
        board.serve(10, lambda: board.failures)
    (failure,) = board.failures
    assert "protocols=OpenFlow13" in failure


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("model = missing.npz", "missing.npz"),
        ("token_file = missing", "missing"),
        ("api_cert = topology.json", "api_key"),
        ("[DEFAULT]\nwsapi_host = 0.0.0.0", "token_file"),
        ("state_dir = .", "damaged"),
    ],
)
def test_what_would_stop_the_controller_is_status_2(example, anchorctl, lines, said):
    (example / "state.sqlite").write_text("not a database, " * 100)
    with (example / "anchor.conf").open("a") as config:
        config.write(lines + "\n")
    assert said in anchorctl("check", "--offline", "--config-file", example / "anchor.conf", status=2).stderr


def test_addresses_that_cannot_work_together_are_warned_of(example, anchorctl):
    assert read_inventory(example / "inventory.yaml").core.pfcp[0] == "172.22.0.20"
    words = ["check", "--offline", "--json", "--config-file", example / "anchor.conf", "--state-dir", example / "state"]
    assert anchorctl(*words)["warnings"] == []
    (warning,) = anchorctl(*words, "--pfcp-host", "127.0.0.1")["warnings"]
    assert "other machines cannot reach" in warning
