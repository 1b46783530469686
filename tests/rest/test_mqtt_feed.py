"""`anchorctl feed --mqtt`, between a real mosquitto and a real controller. The messages are made up."""

import json
import shutil
import signal
import socket
import subprocess
import sys

import pytest

from anchorctl.feeds.position_messages import KNOWN_SHAPES, Unusable, named_shape, read_message
from tests.controller.running import free_port, until

IN_TENTHS, IN_DEGREES = {"latitude": 509400000, "longitude": 69600000}, {"latitude": 50.94, "longitude": 6.96}
THERE = {"lat": 50.94, "lon": 6.96, "time": 1.8e9}


def etsi(place):
    return {"cam": {"camParameters": {"basicContainer": {"referencePosition": place}}}}


def robot(name, x, **more):
    place = {"x": x, "y": 3.0, "theta": 0, "mapId": "hall", "positionInitialized": True, **more}
    return {"serialNumber": name, "agvPosition": place}


def read(message, shapes=KNOWN_SHAPES):
    return read_message("fleet/7/pose", json.dumps(message).encode(), shapes, 1.8e9)


@pytest.mark.parametrize(
    "message",
    [
        {"timestamp": 18 * 10**11, "message": {"station_id": 7, "basic_container": {"reference_position": IN_TENTHS}}},
        {"timestamp": 1.8e9, "stationID": 7, "fields": etsi(IN_DEGREES)},
        {"stationID": 7, **IN_DEGREES},
        {"header": {"stationId": 7}, **etsi(IN_TENTHS)},
    ],
)
def test_each_form_of_a_cam_gives_the_same_position(message):
    assert read(message) == ("7", pytest.approx(THERE))


def test_vda_5050_and_named_fields_give_metres():
    expected = "7", {"x": 1.5, "y": 3.0, "time": 1.8e9 + 0.25}
    assert read({**robot("7", 1.5), "timestamp": "2027-01-15T08:00:00.25Z"}) == expected
    assert read({"at": [1.5, "3"], "t": 18e11 + 250}, [named_shape("id=topic.1, x=at.0, y=at.1, time=t")]) == expected


@pytest.mark.parametrize(
    "message",
    [
        [],
        {"serialNumber": "7"},
        robot("7", "far"),
        robot("7", 1e300),
        robot("7", 1, positionInitialized=False),
        {**robot("7", 1), "timestamp": "Tuesday"},
        {"header": {"stationId": 7}, **etsi({"latitude": 900000001, "longitude": 1800000001})},
    ],
)
def test_what_is_no_position_is_not_taken_for_one(message):
    with pytest.raises(Unusable):
        read(message)


def test_positions_reach_the_controller_also_after_the_broker_restarts(need, fresh, tmp_path):
    need(program := shutil.which("mosquitto"), "needs mosquitto")
    from paho.mqtt import publish

    port, brokers = free_port(), []

    def start_broker():
        brokers.append(subprocess.Popen([program, "-p", str(port)], stderr=subprocess.DEVNULL))
        with socket.socket() as probe:
            until(lambda: probe.connect_ex(("127.0.0.1", port)) == 0)

    def arrives(x):
        payloads = json.dumps(robot("agv-1", x)), "{", json.dumps(robot("stranger", x))
        publish.multiple([("uagv/v2/acme/agv-1/state", payload) for payload in payloads], "127.0.0.1", port)
        return fresh.get("/v1/assignments/west0")["position"] == {"x": x, "y": 3.0}

    (tmp_path / "riders.csv").write_text("vehicle,ue\nagv-1,west0\n")
    command = [sys.executable, "-m", "anchorctl", "feed", "--mqtt", f"127.0.0.1:{port}", "--url", fresh.url, "--json"]
    start_broker()
    feed = subprocess.Popen([*command, "--map", tmp_path / "riders.csv", "--interval", "0.1"], stdout=subprocess.PIPE)
    try:
        until(lambda: arrives(10.0))
        brokers[0].kill()
        brokers[0].wait()
        start_broker()
        until(lambda: arrives(20.0))
        feed.send_signal(signal.SIGTERM)
        counts = json.loads(feed.communicate(timeout=30)[0])
    finally:
        for process in (feed, *brokers):
            process.kill()
    assert (feed.returncode, counts["reconnections"]) == (0, 1) and counts["accepted"] >= 2
    assert counts["unusable"].keys() == {"not a JSON object", "the vehicle is not in --map"}
