"""Drain, pin, pause and live settings, each seen in where UEs end up, and each kept across kill -9."""

import signal
import urllib.request

import pytest

from tests.controller.running import session, until
from tests.rest.talking import FLEET, pass_slots, settle


def restart(controller):
    controller.kill()
    controller.start()
    until(lambda: controller.call("GET", "/readyz")[0] == 200)


def sites(controller):
    return [anchor["site"] for anchor in controller.get("/v1/anchors")["anchors"]]


def reload(controller, expected):
    count = controller.log.read_text().count(expected)
    controller.process.send_signal(signal.SIGHUP)
    until(lambda: controller.log.read_text().count(expected) > count)


def test_a_drained_site_is_emptied_and_a_pinned_ue_stays(fresh):
    assert fresh.call("PUT", "/v1/sites/s4/drain")[0] == 204
    assert fresh.call("PUT", "/v1/ues/west0/pin", {"site": "s1"})[0] == 204
    assert fresh.call("PUT", "/v1/ues/west1/pin", {"site": "core"})[0] == 204
    restart(fresh)
    settle(fresh, {**{ue: cell.replace("s4", "s3") for ue, cell in FLEET.items()}, "west0": "s1", "west1": "core"})
    until(lambda: sites(fresh) == ["s0", "s1", "s3"])
    assert fresh.get("/v1/anchors")["drained"] == ["s4"]
    assert "pinned" in fresh.get("/v1/assignments/west0")["reason"]
    assert fresh.call("PUT", "/v1/sites/s1/drain")[0] == 409
    assert fresh.call("PUT", "/v1/ues/west2/pin", {"site": "s4"})[0] == 409
    assert fresh.call("PUT", "/v1/ues/west2/pin", {"site": "s9"})[0] == 409
    for path in ("/v1/sites/s4/drain", "/v1/ues/west0/pin", "/v1/ues/west1/pin"):
        assert fresh.call("DELETE", path)[0] == 204
    settle(fresh, FLEET)
    until(lambda: sites(fresh) == ["s0", "s4"])


def test_nothing_is_relocated_while_paused(fresh):
    assert fresh.call("PUT", "/v1/pause")[0] == 204
    restart(fresh)
    assert fresh.call("PUT", "/v1/ues/west0?wait=30", session(0, "s4"))[0] == 200
    pass_slots(fresh, 4)
    ue = fresh.get("/v1/assignments/west0")
    assert (ue["cell"], ue["anchor"], ue["latency"], ue["reason"]) == ("s4", "s0", 4, "Relocations are paused.")
    assert fresh.call("DELETE", "/v1/pause")[0] == 204
    settle(fresh, {**FLEET, "west0": "s4"})


def test_settings_changed_over_rest_take_effect_and_survive_a_crash(fresh):
    status, settings = fresh.call("PATCH", "/v1/settings", {"strategy": "centralized", "weights": 0.5, "anchors": 1})
    assert (status, settings["weights"], settings["anchors"]) == (200, [0.5, 0.25, 0.25], 1)
    restart(fresh)
    assert fresh.get("/v1/settings") == settings
    settle(fresh, dict.fromkeys(FLEET, "core"))
    assert fresh.call("PATCH", "/v1/settings", settings) == (200, settings)
    assert fresh.call("PATCH", "/v1/settings", {"strategy": "swap", "weights": [1, 0, 0], "anchors": 2})[0] == 200
    settle(fresh, FLEET)


def test_sighup_takes_a_good_file_and_refuses_a_bad_one(fresh):
    before = fresh.call("PATCH", "/v1/settings", {"seed": 7})[1]
    for bad in ({"anchors": 6}, {"weights": "0,0,0"}, {"strategy": "missing.module:f"}, {"ancors": 1}):
        good, fresh.options = fresh.options, {**fresh.options, "start_cost": 2, **bad}
        fresh.write_config()
        reload(fresh, "the old settings stay")
        assert fresh.get("/v1/settings") == before
        fresh.options = good
    fresh.config.unlink()
    reload(fresh, "the old settings stay")
    fresh.options["anchors"] = 1
    fresh.write_config()
    reload(fresh, "reloaded the planner's settings")
    assert fresh.get("/v1/settings") == {**before, "anchors": 1, "seed": 0}
    until(lambda: len(sites(fresh)) == 1)


def test_policies_are_checked_whole_applied_and_kept_across_a_kill(fresh):
    policies = [{"ue": "west*", "anchors": ["core"]}, {"dnn": "ims", "snssai": {"sst": 1}, "anchors": ["s2", "core"]}]
    assert fresh.call("PUT", "/v1/policies", {"policies": policies}) == (200, {"policies": policies})
    for wrong, status, field in (
        ({"anchors": ["s9"]}, 409, "anchors"),
        ({"anchors": []}, 422, "anchors"),
        ({"apn": "ims", "anchors": ["core"]}, 422, "apn"),
        ({"dnn": "", "anchors": ["core"]}, 422, "dnn"),
        ({"snssai": "1-2", "anchors": ["core"]}, 409, "snssai"),
    ):
        got, problem = fresh.call("PUT", "/v1/policies", {"policies": [policies[0], wrong]})
        assert (got, problem["detail"].partition(":")[0]) == (status, f"policies[1].{field}")
    settle(fresh, {ue: "core" if ue.startswith("west") else "s4" for ue in FLEET})
    assert fresh.call("PUT", "/v1/ues/west0/pin", {"site": "s1"})[0] == 409
    fresh.kill()
    fresh.start()
    assert fresh.get("/v1/policies") == {"policies": policies}
    assert [fresh.get(f"/v1/assignments?dnn={dnn}")["total"] for dnn in ("Internet", "ims")] == [len(FLEET), 0]
    assert fresh.call("GET", "/v1/assignments?apn=ims")[0] == 422
    address = fresh.get("/v1/assignments/west0")["sessions"][0]["addresses"][0]
    assert fresh.get(f"/v1/assignments/{address}")["ue"] == "west0"
    assert fresh.call("PUT", "/v1/ues/001010000000009/pin", {"site": "s1"})[0] == 204
    assert [(pin["ue"], pin["attached"]) for pin in fresh.get("/v1/anchors")["pins"]] == [
        ("imsi-001010000000009", False)
    ]


@pytest.mark.parametrize(
    ("method", "path", "one", "other"),
    [
        ("PATCH", "/v1/settings", {"seed": 1}, {"seed": 2}),
        ("PUT", "/v1/policies", {"policies": [{"dnn": "x", "anchors": ["core"]}]}, {"policies": []}),
    ],
)
def test_a_change_with_an_outdated_tag_is_refused(fresh, method, path, one, other):
    def tag():
        with urllib.request.urlopen(fresh.url + path) as answer:
            return answer.headers["ETag"]

    old = tag()
    status, changed = fresh.call(method, path, one, {"If-Match": old})
    assert (status, fresh.call(method, path, other, {"If-Match": old})[0]) == (200, 412)
    assert fresh.get(path) == changed
    assert fresh.call(method, path, other, {"If-Match": tag()})[0] == 200
