"""Whole emulations: the real controller, on real Open vSwitch, with real packets."""

import contextlib
import importlib.util
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import urllib.request
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
EMULATE = (sys.executable, "-m", "anchorctl", "emulate")
SMALL = ("--topology", ROOT / "mininet_topos/small.json")
QUICK = ("--slot-seconds", 2, "--weights", "1,0,0", "--predictor", "velocity", "--shadowing", 0)
NOTICE = ("--notice", 0.15)  # For the tests that probe each relocation from before its start.


def write_trace(path, vehicles, seconds, place):
    rows = ("{} car#{} {} {} 0".format(t, v, *place(v, t)) for t in range(seconds) for v in range(vehicles))
    path.write_text("\n".join(rows) + "\n")
    return path


@pytest.fixture
def tour(tmp_path):
    """Sixty vehicles in three unequal convoys go round the six stations of the small topology."""
    stops = [(0, 0), (400, 0), (800, 0), (800, 400), (400, 400), (0, 400)]

    def place(vehicle, second):
        return stops[(second // 4 + (0, 0, 0, 2, 2, 4)[vehicle % 6]) % 6]

    return (*SMALL, "--trace", write_trace(tmp_path / "tour.tr", 60, 100, place), *QUICK, "--anchors", 2)


def assert_flawless(report):
    assert (report["probes_lost"], report["probes_misrouted"]) == (0, 0), report["first_bad_probes"]
    assert report["audit"]["first_problems"] == []
    assert report["end_markers"] == report["handovers"] > 0
    assert report["probes_duplicated"] == report["stray_end_markers"] == 0


def tshark(capture, *options):
    return subprocess.run(["tshark", "-r", capture, *options], capture_output=True, text=True, check=True).stdout


def test_an_smf_s_sessions_move_without_loss_in_messages_that_tshark_finds_well_formed(lab, anchorctl, tmp_path):
    capture = tmp_path / "all.pcapng"
    city = ("--stations", 16, "--ues", 300, "--anchors", 4, "--slots", 4, "--slot-seconds", 3, "--strategy", "random")
    report = anchorctl("emulate", *city, *NOTICE, "--sessions", "pfcp", "--capture", capture, "--json")
    assert_flawless(report)
    assert (report["switches"], report["slots"]) == (16, 4)
    assert report["relocations_covered"] > 100
    assert report["anchors_stopped"] > 0
    assert min(report["probes_ipv6"], report["probes_4g"], *report["probes_by_kind"].values()) > 100
    assert len(report["probes_by_kind"]) == 3
    assert report["usage"]["bytes_reported"] == report["usage"]["bytes_carried"] > 500_000
    assert report["usage"]["ues_that_differ"] == 0

    fields = ("-Tfields", "-egtp.message", "-epfcp.msg_type", "-e_ws.malformed", "-e_ws.expert.severity")
    rows = [line.split("\t") for line in tshark(capture, "-dudp.port==5999,data", *fields).splitlines()]
    warning = 0x600000
    assert not [row for row in rows if row[2] or any(int(level) >= warning for level in re.findall(r"\d+", row[3]))]
    kinds = Counter(row[0] or row[1] for row in rows)
    assert kinds["0xff"] > report["probes_sent"]
    assert {"0xfe", "1", "2", "5", "6", "50", "51", "52", "53", "54", "55", "56", "57"} <= set(kinds)


def test_the_three_gnb_example_carries_packets_with_its_own_ports_and_addresses(lab, anchorctl, tmp_path):
    example = ROOT / "examples/three-gnbs"
    trace = write_trace(tmp_path / "t.tr", 30, 12, lambda v, t: ((0, 600, 2400)[(v + t // 4) % 3], 0))
    files = ("--topology", example / "topology.json", "--inventory", example / "inventory.yaml", "--trace", trace)
    report = anchorctl("emulate", *files, *QUICK, *NOTICE, "--anchors", 2, "--slots", 4, "--json")
    assert_flawless(report)
    assert (report["switches"], report["links"], report["ues"]) == (4, 4, 30)
    assert report["relocations_covered"] >= 20
    assert report["probes_ipv6"] > 0


@pytest.mark.parametrize(("smf", "upf"), [("free5gc", "free5gc"), ("oai", "oai")])
def test_other_cores_lose_nothing_on_the_defaults_and_are_billed_to_the_byte(lab, anchorctl, tour, smf, upf):
    report = anchorctl("emulate", *tour, "--smf", smf, "--upf", upf, "--slots", 3, "--json")
    assert (report["probes_lost"], report["probes_misrouted"], report["audit"]["first_problems"]) == (0, 0, [])
    assert report["end_markers"] == (0 if smf == "oai" else report["handovers"])
    assert (report["usage"]["ues_that_differ"], report["smf"]["requests_given_up"]) == (0, 0)
    assert report["relocations"] > 0 and report["settings_changed"] == {}


def test_an_old_gnb_stops_forwarding_on_its_timer(lab, anchorctl, tour):
    held_up = ("--set", "guard_every_handover=true", "--set", "handover_guard_seconds=0.8", "--forwarding", 0.2)
    report = json.loads(anchorctl("emulate", *tour, *held_up, "--slots", 3, "--json", status=1).stdout)
    assert report["probes_lost"] == report["probes_forwarded_late"] > 0


def test_stock_ryu_steers_real_packets_too(lab, need, anchorctl, tour):
    need(os.environ.get("RYU_MANAGER"), "set RYU_MANAGER to the path of a stock ryu-manager")
    options = ("--ryu-manager", os.environ["RYU_MANAGER"], *NOTICE, "--slots", 3, "--json")
    report = anchorctl("emulate", *tour, *options, env={**os.environ, "PYTHONPATH": str(ROOT)})
    assert_flawless(report)
    assert report["relocations_covered"] >= 20


@pytest.mark.parametrize(("defect", "figure"), [("steer_before_copy", "probes_lost"), ("no_rule", "probes_misrouted")])
def test_the_probes_catch_a_broken_relocation(lab, tour, defect, figure):
    command = [sys.executable, Path(__file__).with_name("broken_controller.py"), defect, "emulate", *tour, *NOTICE]
    done = subprocess.run([*map(str, command), "--slots", "3", "--json"], capture_output=True, text=True)
    assert done.returncode == 1, done.stderr
    assert json.loads(done.stdout)[figure] >= 20


def test_every_fault_is_survived(lab, anchorctl, tour):
    harmless = ["controller-kill", "pfcp-repeat", "pfcp-loss", "switch-refuses"]
    harmful = ["link-down", "switch-empty", "upf-restart", "core-failure", "partition", "upf-death"]
    report = anchorctl("emulate", *tour, "--fault", ",".join(harmless + harmful), "--sessions", "pfcp", "--json")
    assert report["audit"]["first_problems"] == []
    assert report["probes_misrouted"] == 0
    rows = {row["fault"]: row for row in report["faults"]}
    # These only delay a handover, and so cost what reaches the old gNB after it has stopped forwarding.
    assert [rows[fault]["probes_lost"] - rows[fault]["forwarded_late"] for fault in harmless] == [0, 0, 0, 0], rows
    assert 0 < rows["controller-kill"]["heartbeat_answered_after"] <= rows["controller-kill"]["pfcp_answered_after"]
    assert rows["pfcp-loss"]["datagrams"] > 0 < rows["pfcp-repeat"]["datagrams"]
    assert rows["upf-death"]["probes_lost"] > 0 < rows["partition"]["probes_lost"]
    assert "detected_after" in rows["upf-death"] and "detected_after" in rows["upf-restart"]
    assert all(rows[fault]["probes_since_recovery"] > 0 for fault in harmful), rows


def test_faults_inside_the_controller_cost_only_the_handovers_that_wait_for_a_full_disk(lab, anchorctl, tour):
    evidence = {
        **dict.fromkeys(["predictor-failure", "planner-failure", "slot-overrun"], "slots_failed"),
        "clock-jump": "events_from_the_future",
        "disk-full": "store_failed",
    }
    report = anchorctl("emulate", *tour, "--fault", ",".join(evidence), "--sessions", "pfcp", "--json")
    assert (report["probes_misrouted"], report["audit"]["first_problems"]) == (0, [])
    assert report["probes_lost"] == report["faults"][-1]["forwarded_late"]
    assert [row["fault"] for row in report["faults"] if row[evidence[row["fault"]]]] == list(evidence)
    assert report["usage"]["ues_that_differ"] == 0 < report["relocations"]


def test_a_standby_takes_over_whatever_befalls_the_leader(lab, need, anchorctl, tour):
    need(shutil.which("etcd"), "needs etcd: `make test` installs it if there is a micromamba")
    faults = ["controller-kill", "controller-freeze", "etcd-partition", "step-down", "etcd-kill"]
    report = anchorctl("emulate", *tour, "--standby", "--fault", ",".join(faults), "--sessions", "pfcp", "--json")
    assert (report["probes_misrouted"], report["audit"]["first_problems"]) == (0, [])
    assert report["probes_lost"] == report["probes_forwarded_late"]
    assert [row["taken_over"] for row in report["faults"][:4]] == [True] * 4
    assert report["usage"]["ues_that_differ"] == 0 < report["relocations"]


def test_a_pair_reloads_without_a_switch_gnb_site_and_link_and_with_them_and_loses_nothing(
    lab, need, anchorctl, tmp_path
):
    need(shutil.which("etcd"), "needs etcd: `make test` installs it if there is a micromamba")
    stops = [(0, 0), (400, 0), (400, 400), (0, 400), (800, 400)]
    trace = write_trace(tmp_path / "five.tr", 40, 100, lambda vehicle, second: stops[(second // 3 + vehicle % 3) % 5])
    city = (*SMALL, "--trace", trace, *QUICK, "--anchors", 2, "--sessions", "pfcp")
    report = anchorctl("emulate", *city, "--standby", "--fault", "reload", "--slots", 7, "--json")
    assert_flawless(report)
    (reload,) = report["faults"]
    assert [len(reload[key]) for key in ("switches", "links", "sites")] == [1, 1, 1]
    assert report["usage"]["ues_that_differ"] == 0 < report["relocations"]


def test_across_routers_moves_lose_nothing_and_a_silent_cut_is_routed_round(lab, anchorctl, tour):
    report = anchorctl("emulate", *tour, "--routers", 3, "--fault", "silent-cut", "--slots", 5, "--json")
    (cut,) = report["faults"]
    assert (report["probes_misrouted"], report["audit"]["first_problems"]) == (0, [])
    assert report["probes_lost"] == cut["probes_lost"] > 0
    assert cut["recovered_after"] < cut["repaired_after"]
    assert report["relocations"] > 20


def test_the_example_application_follows_its_vehicles(lab, anchorctl, tour):
    report = anchorctl("emulate", *tour, "--application", ROOT / "examples/v2x", "--slots", 6, "--json")
    seen = report["application"]
    assert (seen["miscounted"], seen["connections_broken"], seen["unanswered"]) == (0, 0, 0)
    assert seen["moves"] > 40 and seen["counted_locally"] > 0.8 * seen["beacons"]


def test_a_loaded_anchor_sheds_ues(lab, anchorctl, tmp_path):
    """Everyone stands at one station. Only the switches' counters can tell the controller of the load."""
    trace = write_trace(tmp_path / "crowd.tr", 40, 30, lambda *_: (0, 0))
    run = ("--slot-seconds", 2, "--shadowing", 0, "--anchors", 2, "--slots", 3, "--strategy", "overhead-aware")
    load = ("--probe-bytes", 1000, "--probe-rate", 10, "--site-throughput", 2.5)
    report = anchorctl("emulate", *SMALL, "--trace", trace, *run, *load, "--json")
    assert report["probes_lost"] == 0
    first = next(event for event in report["slot_events"] if event["sites"])
    assert first["mean_latency"] == 0  # All 40 were put on the station's own anchor, with 3.4 Mbit/s.
    crowded, relief = sorted(report["anchors"], key=lambda anchor: anchor["site"] != "1")
    assert crowded["ues"] + relief["ues"] == 40
    assert 20 <= crowded["ues"] <= 32
    assert crowded["load_mbps"] < 2.5 * 1.1


def test_link_delays_show_that_moving_anchors_are_nearer(lab, anchorctl, tour, tmp_path, need):
    need(importlib.util.find_spec("matplotlib"), "needs the plot extra")
    plot = tmp_path / "round-trips.png"
    report = anchorctl("emulate", *tour, "--anchors", 6, "--slots", 2, "--link-delay", 10, "--plot", plot, "--json")
    assert plot.read_bytes().startswith(b"\x89PNG")
    # Five of the six stations are one or two links from the core, and each link is crossed twice.
    assert report["centralized_round_trip_ms"]["median"] >= 20
    assert report["round_trip_ms"]["median"] < 10


def test_mininet_s_prompt_opens_on_the_running_network(lab, anchorctl, tour):
    typed = "gnb1 ping -c2 -i0.2 gnb6\nsh ovs-ofctl -O OpenFlow13 dump-flows s2 table=1\nexit\n"
    done = anchorctl("emulate", *tour, "--cli", input=typed)
    assert "2 received" in done.stderr
    assert "nw_dst=10.64.0." in done.stderr
    assert "0 lost" in done.stdout


def test_rest_answers_on_the_host_and_an_interrupt_leaves_nothing_behind(lab, tour, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    environment, interfaces = {**os.environ, "TMPDIR": str(scratch)}, set(os.listdir("/sys/class/net"))
    options = {"stderr": subprocess.PIPE, "text": True, "env": environment, "start_new_session": True}
    with subprocess.Popen([*EMULATE, *map(str, tour)], **options) as process:
        url = next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line)))
        next(line for line in process.stderr if "2 anchors" in line)
        with urllib.request.urlopen(f"{url}v1/assignments") as response:
            assert json.load(response)["total"] == 60
        assert len(processes_with(scratch)) > 20
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert not processes_with(scratch)
    assert not list(scratch.iterdir())
    assert set(os.listdir("/sys/class/net")) == interfaces


@pytest.mark.parametrize("sessions", ["rest", "pfcp"])
def test_a_controller_that_dies_unasked_is_named(lab, tour, tmp_path, sessions):
    options = {"stderr": subprocess.PIPE, "text": True, "env": {**os.environ, "TMPDIR": str(tmp_path)}}
    with subprocess.Popen([*EMULATE, *map(str, tour), "--sessions", sessions], **options) as process:
        next(line for line in process.stderr if "2 anchors" in line)
        for pid in processes_with(tmp_path):
            with contextlib.suppress(FileNotFoundError):
                if b"--config-file" in Path(f"/proc/{pid}/cmdline").read_bytes():
                    os.kill(int(pid), signal.SIGKILL)
        complaint = process.stderr.read()
    assert process.returncode != 0
    assert "the controller has stopped" in complaint
    assert "Traceback" not in complaint


def processes_with(scratch):
    """Every process of a run inherits its TMPDIR."""
    found = []
    for environ in Path("/proc").glob("[0-9]*/environ"):
        try:
            found += [environ.parent.name] * (f"TMPDIR={scratch}\0".encode() in environ.read_bytes())
        except OSError:
            continue
    return found


@pytest.mark.timeout(900)
def test_real_open5gs_upfs_lose_nothing_and_bill_every_byte(lab, open5gs, anchorctl, tmp_path):
    """On a grid of 120 stations, 240 vehicles each enter a new cell in every slot."""
    stations = [(400 * (i % 12 if i // 12 % 2 == 0 else 11 - i % 12), 400 * (i // 12)) for i in range(120)]
    (tmp_path / "grid.txt").write_text("".join(f"{i} {x} {y}\n" for i, (x, y) in enumerate(stations)))
    trace = write_trace(tmp_path / "t.tr", 240, 222, lambda vehicle, second: stations[(vehicle + second // 2) % 120])
    run = ("--topology", tmp_path / "grid.txt", "--trace", trace, "--slot-seconds", 2, "--slots", 110, "--anchors", 6)
    options = ("--shadowing", 0, "--predictor", "last", "--sessions", "pfcp", "--open5gs", open5gs, *NOTICE)
    report = anchorctl("emulate", *run, *options, "--json")
    print({key: value for key, value in report.items() if key != "slot_events"})
    assert_flawless(report)
    assert report["relocations_covered"] >= 1000
    assert report["most_gnbs_of_one_ue"] >= 100
    assert report["usage"]["bytes_reported"] == report["usage"]["bytes_carried"]
    assert report["usage"]["ues_that_differ"] == 0
