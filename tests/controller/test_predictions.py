"""A fleet so large that the LSTM is used sparingly."""

from ryu_apps.predictions import LARGE_FLEET
from tests.controller.running import Running, session, until


def test_a_large_fleet_is_predicted(tmp_path, command):
    with Running(tmp_path, command=command, predictor="lstm", pfcp_rate=50_000) as controller:
        controller.call("PUT", "/v1/pause")
        ues = [{"ue": f"car{number}", **session(number, "s0")} for number in range(LARGE_FLEET)]
        assert controller.call("POST", "/v1/ues", {"ues": ues})[0] == 200
        fixes = [{"ue": ue["ue"], "x": x, "y": 0, "time": t} for ue in ues[-1000:] for t, x in ((0, 170), (1, 205))]

        def predicted():
            controller.call("POST", "/v1/positions", {"positions": fixes})
            return controller.get(f"/v1/assignments/{ues[-1]['ue']}")["predicted_cell"] == "s1"

        until(predicted)
        assert controller.get("/v1/status")["slot_failures"]["predictor"] == 0
