"""The TraCI bridge, against real SUMO."""

import contextlib
import importlib.util
import shutil
import subprocess
import sys
import time
import urllib.parse
import xml.etree.ElementTree as ElementTree
from concurrent.futures import ThreadPoolExecutor

import pytest

from anchor_core import InputError
from anchor_core.mobility.vehicle_names import read_vehicle_names
from anchorctl.client import Client, Unreachable
from anchorctl.feeds.sumo import drive
from tests.controller.running import free_port

ROUTES = """<routes><route id="east" edges="A0B0 B0C0"/>
<flow id="car#" route="east" begin="0" end="12" period="4"/></routes>"""
QUIET = ["--xml-validation", "never", "--no-step-log", "--no-warnings"]


@pytest.fixture
def sumo(need):
    """sumo(*options): start one, and return its TraCI port."""
    need(shutil.which("sumo") and importlib.util.find_spec("traci"), "needs sumo, and the sumo extra")
    processes = []

    def start(*options):
        port = free_port()
        processes.append(subprocess.Popen(["sumo", *QUIET, "--remote-port", str(port), *map(str, options)]))
        return port

    start.processes = processes
    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def road(sumo, tmp_path):
    """SUMO's options for three cars that drive from x = 1000 m to 2000 m."""
    grid = ["--grid", "--grid.x-number", "3", "--grid.y-number", "1", "--grid.length", "500"]
    shift = ["--offset.x", "1000", "--offset.y", "1000"]
    subprocess.run(["netgenerate", *grid, *shift, "-o", tmp_path / "net.xml"], check=True, capture_output=True)
    (tmp_path / "routes.xml").write_text(ROUTES)
    return ["-n", tmp_path / "net.xml", "-r", tmp_path / "routes.xml"]


def steps(port, interval=1.0, only=None, degrees=False):
    return drive("127.0.0.1", port, wait=20, interval=interval, only=only, degrees=degrees, order=None)


def assert_as_recorded(seen, path, axes, tolerance):
    """SUMO's own file stamps a step with its start, and TraCI with its end."""
    recorded = {float(step.get("time")) + 1: step for step in ElementTree.parse(path).getroot()}
    for now, positions in seen:
        assert set(positions) == {vehicle.get("id") for vehicle in recorded[now]}
        for vehicle in recorded[now]:
            expected = dict(zip(axes, (float(vehicle.get("x")), float(vehicle.get("y")))))
            assert positions[vehicle.get("id")] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("interval", [1, 5])
def test_positions_are_those_that_sumo_records_until_the_last_car_arrives(sumo, road, tmp_path, interval):
    seen = list(steps(sumo(*road, "--fcd-output", tmp_path / "fcd.xml"), interval))
    assert sumo.processes[0].wait(20) == 0
    assert [now for now, _ in seen[:3]] == [interval, 2 * interval, 3 * interval]
    assert max(len(positions) for _, positions in seen) == 3 and not seen[-1][1]
    assert_as_recorded(seen, tmp_path / "fcd.xml", "xy", 0.01)


def test_cologne_in_degrees_until_the_scenarios_end(sumo, shared, tmp_path):
    options = ["-c", shared / "data/cologne8-sumo/cologne8.sumocfg", "--end", 25260, "--fcd-output.geo"]
    seen = list(steps(sumo(*options, "--fcd-output", tmp_path / "fcd.xml"), degrees=True))
    assert sumo.processes[0].wait(20) == 0
    assert (seen[0][0], seen[-1][0]) == (25201, 25260) and len(seen[-1][1]) > 10
    assert_as_recorded(seen, tmp_path / "fcd.xml", ("lon", "lat"), 1e-6)


def test_degrees_are_refused_on_a_network_without_a_projection(sumo, road):
    with pytest.raises(InputError, match="no projection"):
        next(steps(sumo(*road), degrees=True))


def test_it_takes_turns_with_another_client(sumo, road):
    port = sumo(*road, "--num-clients", 2, "--end", 10)
    clients = [drive("127.0.0.1", port, wait=20, interval=1, only=None, degrees=False, order=n) for n in (1, 2)]
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(list, clients)
    assert len(first) == 10 and first == second


def test_a_sumo_that_dies_is_reported(sumo, road):
    running = steps(sumo(*road))
    next(running)
    sumo.processes[0].kill()
    with pytest.raises(InputError, match="stopped before"):
        list(running)


def test_a_map_from_a_spreadsheet_keeps_its_ids_as_text(tmp_path):
    (tmp_path / "map.csv").write_bytes(b"\xef\xbb\xbfUE;Vehicle\r\n001;007\r\n\r\n002;007\r\n003;f#1.0\r\n")
    assert read_vehicle_names(tmp_path / "map.csv") == {"007": ["001", "002"], "f#1.0": ["003"]}


def test_a_ue_cannot_ride_in_two_vehicles(tmp_path):
    (tmp_path / "map.csv").write_text("vehicle,ue\na,1\nb,1\n")
    with pytest.raises(InputError, match=r"line 3: .* line 2"):
        read_vehicle_names(tmp_path / "map.csv")


class Controller:
    """The real one, with stations along the road and no switch."""

    def __init__(self, folder, stations="west 1000 1000\nmiddle 1490 1000\neast 1980 1000\n"):
        (folder / "stations").write_text(stations)
        (folder / "token").write_text("t" * 40)
        (folder / "anchor.conf").write_text(f"[anchor]\ntoken_file = {folder / 'token'}\n")
        self.folder, self.port = folder, free_port()
        self.client = Client(f"http://127.0.0.1:{self.port}", "t" * 40)
        self.options = ["--url", self.client.url, "--token-file", folder / "token"]

    def start(self):
        words = ["--config-file", self.folder / "anchor.conf", "--topology", self.folder / "stations", "--anchors", 1]
        words += ["--state-dir", self.folder / "state", "--wsapi-port", self.port]
        words += ["--ofp-tcp-listen-port", free_port(), "--pfcp-port", free_port()]
        self.process = subprocess.Popen([sys.executable, "-m", "anchorctl", "run", *map(str, words)])
        while self.process.poll() is None:
            with contextlib.suppress(Unreachable):
                return self.client.get("/v1/status")
            time.sleep(0.1)
        raise AssertionError("the controller did not start")

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def admit(self, *ues):
        sessions = [
            {"ue": ue, "ip": f"10.45.0.{i}", "teid": i, "gnb_teid": i, "cell": "west"} for i, ue in enumerate(ues, 2)
        ]
        self.client.request("POST", "/v1/ues", {"ues": sessions})

    def position(self, ue):
        return self.client.get(f"/v1/assignments/{urllib.parse.quote(ue)}")["position"]


@pytest.fixture
def controller(tmp_path):
    controller = Controller(tmp_path)
    controller.start()
    yield controller
    controller.stop()


def test_the_controller_gets_the_positions_of_mapped_vehicles(anchorctl, sumo, road, controller, tmp_path):
    controller.admit("imsi-1", "imsi-2", "car#.0")
    (tmp_path / "map.csv").write_text("vehicle,ue\ncar#.1,imsi-1\ncar#.1,imsi-2\ncar#.2,nobody\n")
    port = sumo(*road, "--end", 20, "--fcd-output", tmp_path / "fcd.xml")
    words = ["feed", "--sumo", port, "--map", tmp_path / "map.csv", "--speed", 0]
    assert "401" in anchorctl(*words, "--url", controller.client.url, status=2).stderr
    result = anchorctl(*words, *controller.options, "--json")
    assert sumo.processes[0].wait(20) == 0
    root = ElementTree.parse(tmp_path / "fcd.xml").getroot()
    second, third = (root.findall(f".//vehicle[@id='car#.{i}']") for i in (1, 2))
    assert result == {"steps": 20, "accepted": 2 * len(second), "unknown": len(third), "dropped": 0}
    for ue in ("imsi-1", "imsi-2"):
        assert controller.position(ue)["x"] == pytest.approx(float(second[-1].get("x")), abs=0.01)
    assert controller.position("car#.0") is None


def test_the_feed_outlives_a_restart_of_the_controller(sumo, road, controller):
    controller.admit("car#.0")
    words = ["feed", "--sumo", sumo(*road), *controller.options]
    feed = subprocess.Popen([sys.executable, "-m", "anchorctl", *map(str, words)], stderr=subprocess.PIPE, text=True)
    try:
        while feed.poll() is None and controller.position("car#.0") is None:
            time.sleep(0.1)
        controller.stop()
        assert any("does not answer" in line for line in feed.stderr)
        controller.start()
        assert any("answers again" in line for line in feed.stderr)
        assert controller.position("car#.0")["x"] > 1000
    finally:
        feed.kill()
        feed.communicate()


def test_degrees_reach_a_controller_whose_stations_are_in_degrees(anchorctl, sumo, shared, tmp_path):
    options = ["-c", shared / "data/cologne8-sumo/cologne8.sumocfg", "--end", 25210, "--fcd-output.geo"]
    subprocess.run(["sumo", *QUIET, *map(str, options), "--fcd-output", tmp_path / "fcd.xml"], check=True)
    vehicle = ElementTree.parse(tmp_path / "fcd.xml").getroot()[-1][0]
    lat, lon = float(vehicle.get("y")), float(vehicle.get("x"))
    # The vehicle ends midway between the two stations, where the topology's metres have their origin.
    controller = Controller(tmp_path, f"id,lat,lon\nwest,{lat},{lon - 0.002}\neast,{lat},{lon + 0.002}\n")
    controller.start()
    try:
        controller.admit(vehicle.get("id"))
        anchorctl("feed", "--sumo", sumo(*options), "--geo", "--speed", 0, *controller.options)
        position = controller.position(vehicle.get("id"))
    finally:
        controller.stop()
    assert (position["x"], position["y"]) == pytest.approx((0, 0), abs=0.5)
