"""The same app file on os-ken and under stock Ryu, against real Open vSwitch."""

import contextlib
import re
import shutil
import subprocess
import sys

import pytest

from tests.controller.dummy_ovs import PATH, DummyOvs
from tests.controller.running import Running, free_port, session, until

FOREIGN = "cookie=0x77,table=1,priority=7,ip,nw_dst=192.0.2.9,actions=drop"


@pytest.fixture
def network(need, tmp_path):
    """network(command, **options): a controller and its switches. `command` is the fixture, or None for os-ken."""
    need(shutil.which("ovs-vswitchd", path=PATH), "needs Open vSwitch")
    with contextlib.ExitStack() as stack:

        def start(command=None, **options):
            controller = Running(tmp_path, command=command, **options)
            stack.callback(controller.__exit__)
            controller.start()
            return controller, stack.enter_context(DummyOvs(controller.network.inventory))

        yield start


def connected(controller, ovs, scheme="tcp"):
    ovs.connect(f"{scheme}:127.0.0.1:{controller.openflow_port}")
    until(lambda: controller.get("/v1/status")["ready"])


def flows(ovs, switch):
    return sorted(ovs.ofctl("dump-flows", switch, "--no-stats").splitlines())


def test_it_steers_repairs_and_restarts_beside_another_apps_rules(network, command):
    controller, ovs = network(command, audit_seconds=1, predictor="lstm")
    connected(controller, ovs)
    ovs.ofctl("add-flow", "s4", FOREIGN)
    assert controller.call("PUT", "/v1/ues/car%2F1?wait=10", session(6, "s4"))[0] == 200
    assert controller.call("PUT", "/v1/ues/six", {**session(7, "s0"), "ip": "fd00:64:0:5::1"})[0] == 200
    assert controller.call("POST", "/v1/positions", {"positions": [{"ue": "car/1", "x": 1600, "y": 0}]})[0] == 200
    until(lambda: controller.anchors_of_ues() == {"car/1": "s4", "six": "s0"})
    until(lambda: controller.get("/v1/status")["settled"])
    assert controller.get("/v1/status")["errors"] == {}
    trace = ovs.run("ovs-appctl", "ofproto/trace", "s2", "in_port=4,ipv6,ipv6_dst=fd00:64:0:5::abc")
    assert re.findall(r'bridge\("(\w+)"\)', trace) == ["s2", "s1", "s0"] and "output:2" in trace
    wanted = flows(ovs, "s4")
    assert any("dl_src=06:00:00:00:00:07" in flow and "02:00:00:00:05:02->eth_dst" in flow for flow in wanted)
    assert any("cookie=0x77" in flow for flow in wanted)
    if command:  # Stock Ryu, with its ofctl_rest.
        assert len(controller.get("/stats/flow/5")["5"]) == len(wanted)

    ovs.ofctl("mod-flows", "s4", "table=1,dl_src=06:00:00:00:00:07,actions=drop")
    ovs.ofctl("del-flows", "s4", "table=2,dl_dst=02:00:00:00:05:01")
    ovs.ofctl("add-flow", "s4", "cookie=0xa5c0000000000004,table=1,priority=9,tcp,tp_dst=80,actions=drop")
    until(lambda: flows(ovs, "s4") == wanted)
    assert controller.get("/v1/status")["rules_repaired"] == 3

    controller.kill()
    for switch in ("s2", "s4"):
        ovs.ofctl("add-flow", switch, FOREIGN)
    controller.start()
    until(lambda: (status := controller.get("/v1/status"))["ready"] and status["settled"])
    for switch in ("s2", "s4"):
        ages = re.findall(r"cookie=(\w+), duration=([\d.]+)", ovs.ofctl("dump-flows", switch))
        assert min(ages, key=lambda rule: float(rule[1]))[0] == "0x77"  # None of ours was written after it.
    assert flows(ovs, "s4") == wanted
    assert controller.get("/v1/assignments/car%2F1")["anchor"] == "s4"


def test_arp_between_gnbs_is_answered_and_a_storm_of_it_is_shed(network):
    within_one_second = (
        "import sys, types; from ryu_apps.process import patches; patches.prepare_process()\n"
        "patches.prepare_process = bool;"
        "from ryu_apps.openflow import switches; switches.time = types.SimpleNamespace(monotonic=lambda: 1);"
        "from anchorctl.cli import main; main(sys.argv[1:])"
    )
    controller, ovs = network([sys.executable, "-c", within_one_second, "run"], probe_seconds=0)  # No ARP of ours.
    connected(controller, ovs)
    request = "ffffffffffff 020000000101 0806 0001 0800 06 04 0001 020000000101 0ac80100 000000000000 0ac80103"

    def replies():
        return int(re.search(r"tx pkts=(\d+)", ovs.ofctl("dump-ports", "s0", "1"))[1])

    ovs.run("ovs-appctl", "netdev-dummy/receive", "s0-1", request.replace(" ", ""))
    until(lambda: replies() == 1)
    for _ in range(20):
        ovs.run("ovs-appctl", "netdev-dummy/receive", "s0-1", *[request.replace(" ", "")] * 90)
    controller.call("PUT", "/v1/ues/car", session(1, "s0"))
    until(lambda: controller.anchors_of_ues() == {"car": "s0"})  # The switch's barrier came after the storm.
    assert replies() == 200


def test_a_full_flow_table_is_reported_and_the_ue_stays_on_the_core(network):
    controller, ovs = network(anchors=1)
    connected(controller, ovs)
    limit = "-- --id=@t create Flow_Table flow_limit=1 overflow_policy=refuse -- set Bridge s4 flow_tables=1=@t"
    ovs.run("ovs-vsctl", *limit.split())
    controller.call("PUT", "/v1/ues/car", session(1, "s4"))
    until(lambda: controller.get("/v1/status")["relocations"]["abandoned"])
    assert controller.anchors_of_ues() == {"car": "core"}
    assert "TABLE_FULL" in controller.log.read_text()
    ovs.run("ovs-vsctl", "clear", "Bridge", "s4", "flow_tables")
    until(lambda: controller.anchors_of_ues() == {"car": "s4"})


def test_openflow_over_tls_admits_only_switches_with_a_trusted_certificate(network, tmp_path, command):
    for name in ("controller", "switch", "stranger"):
        make = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"
        subprocess.run(["openssl", *make.split()], cwd=tmp_path, check=True, capture_output=True)
    files = {"ctl_cert": "controller.pem", "ctl_privkey": "controller.key", "ca_certs": "switch.pem"}
    port = free_port()
    controller, ovs = network(command, ryu={"ofp_ssl_listen_port": port, **{k: tmp_path / v for k, v in files.items()}})
    controller.openflow_port = port

    def present(name):
        ovs.run(
            "ovs-vsctl", "set-ssl", *(str(tmp_path / file) for file in (f"{name}.key", f"{name}.pem", "controller.pem"))
        )

    present("stranger")
    ovs.connect(f"ssl:127.0.0.1:{port}")
    until(lambda: "CERTIFICATE_VERIFY_FAILED" in controller.log.read_text())
    assert controller.get("/v1/status")["switches"]["connected"] == 0
    present("switch")
    connected(controller, ovs, "ssl")
