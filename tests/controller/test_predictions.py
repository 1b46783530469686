"""Where the LSTM runs changes no prediction."""

import contextlib
from pathlib import Path

import numpy as np

from anchor_core.mobility.tracks import Tracks
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Fleet, Planner
from ryu_apps.prediction_process import PredictionProcess
from ryu_apps.predictions import LARGE_FLEET
from tests.controller.running import Running, line, session, until


def driving(ues=3000):
    rng, tracks, rows = np.random.default_rng(0), Tracks(), np.arange(ues)
    start, velocity = rng.uniform(0, 1600, (ues, 2)), rng.normal(0, 15, (ues, 2))
    for second in range(4):
        tracks.add(rows, np.full(ues, second), start + second * velocity)
    return Fleet((start[:, 0] / 400).round().astype(int), np.full(ues, -1), tracks.take(rows))


def test_the_process_follows_the_planner_and_is_done_without_when_it_has_been_killed(monkeypatch):
    topology, fleet, elsewhere, here = line(), driving(), PredictionProcess(), []
    planners = [Planner(PlanSettings(anchors=1, predictor="lstm", slot_seconds=seconds)) for seconds in (5, 20)]
    expected = [planner.predict(topology, fleet).tolist() for planner in planners]
    assert expected[0] != expected[1] != fleet.cell.tolist()
    monkeypatch.setattr(Planner, "predict", lambda *given, own=Planner.predict: here.append(1) or own(*given))
    for lives in (0, 1):
        elsewhere.keep_running()
        for which in (0, 0, 1, 0):
            assert elsewhere.predict(planners[which], topology, fleet).tolist() == expected[which]
        assert len(here) == lives
        elsewhere.process.kill()
        elsewhere.process.wait()
        assert elsewhere.predict(planners[1], topology, fleet).tolist() == expected[1]


def test_a_large_fleet_is_predicted_by_a_process_that_ends_with_the_controller(tmp_path, command):
    with Running(tmp_path, command=command, predictor="lstm", pfcp_rate=50_000) as controller:
        controller.call("PUT", "/v1/pause")
        ues = [{"ue": f"car{number}", **session(number, "s0")} for number in range(LARGE_FLEET)]
        assert controller.call("POST", "/v1/ues", {"ues": ues})[0] == 200
        last = ues[-1]["ue"]
        pid = controller.process.pid
        (child,) = until(lambda: Path(f"/proc/{pid}/task/{pid}/children").read_text().split())

        def predicted():
            controller.call("POST", "/v1/positions", {"positions": [{"ue": last, "x": 1200, "y": 0}]})
            return controller.get(f"/v1/assignments/{last}")["predicted_cell"] == "s3"

        until(predicted)
        assert controller.get("/v1/status")["slot_failures"]["predictor"] == 0
        assert running(child)
        controller.kill()
        until(lambda: not running(child))


def running(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False
