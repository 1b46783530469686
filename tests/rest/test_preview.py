"""Previews, search, what really happened in a slot, and the verbs of `anchorctl`. All on the row s0 to s4."""

import json
from urllib.parse import quote

import jsonschema_rs
import numpy as np
import pytest

from anchor_core.control.planning.preview import _stand_in
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Fleet, Planner
from anchorctl import cli
from tests.controller.running import line, session, until
from tests.rest.talking import FLEET, add, pass_slots, settle
from tests.rest.test_contract import CONTRACT, closed


def preview(controller, **change):
    status, found = controller.call("POST", "/v1/preview", change)
    assert status == 200, found
    jsonschema_rs.validate(
        closed({"$ref": "#/components/schemas/Preview", "components": CONTRACT["components"]}), found
    )
    return found["opened"], found["closed"], found["moved"], found["before"]["p90"], found["after"]["p90"]


def test_a_preview_says_what_would_happen_and_changes_nothing(steady):
    settings = steady.get("/v1/settings")
    assert preview(steady) == ([], [], 0, 0, 0)
    assert preview(steady, drain=["s4"]) == (["s3"], ["s4"], 4, 0, 1)
    assert preview(steady, drain=["s4", "s3"]) == (["s1"], ["s4"], 4, 0, 2)  # The core, at s2, is the nearest.
    assert preview(steady, settings={"strategy": "centralized"}) == ([], ["s0", "s4"], 8, 0, 2)
    pass_slots(steady, 2)
    assert (steady.anchors_of_ues(), steady.get("/v1/anchors")["drained"]) == (FLEET, [])
    assert steady.get("/v1/settings") == settings


def test_anchorctl_shows_what_would_happen_anyway_apart(fresh, capsys):
    fresh.call("PATCH", "/v1/settings", {"strategy": "overhead-aware"})
    fresh.call("PUT", "/v1/pause")
    add(fresh, {f"west{i}": "s1" for i in range(4)})
    pass_slots(fresh, 2)
    assert cli.main(["drain", "s4", "--preview", "--url", fresh.url]) == 0
    assert capsys.readouterr().out.splitlines()[:3] == [
        "sites opened  s3 (and s1 with or without it)",
        "sites closed  s4 (and s0 with or without it)",
        "UEs moved     4 of 8 (and 4 more with or without it)",
    ]


def test_a_preview_tells_a_drains_own_effect_from_what_would_happen_anyway(steady):
    def anyway(**change):
        return steady.call("POST", "/v1/preview", change)[1]["anyway"]

    assert anyway(drain=["s4"]) == {"opened": [], "closed": [], "moved": 0}
    centralized = {"strategy": "centralized"}
    assert anyway(drain=["s4"], settings=centralized) == {"opened": [], "closed": ["s0", "s4"], "moved": 8}
    assert anyway(settings=centralized) is None


@pytest.mark.parametrize(
    ("change", "status", "word"),
    [
        ({"drain": ["core"]}, 409, "cannot be drained"),
        ({"free": ["s9"]}, 409, "'s9'"),
        ({"drain": "s4"}, 422, "must be a list"),
        ({"drain": [4]}, 422, "drain[0]"),
        ({"settings": []}, 422, "settings"),
        ({"settings": {"anchors": 6}}, 409, "only 5 sites"),
        ({"settings": {"strategy": "some.module:function"}}, 422, "plug-in"),
        ({"anchors": 1}, 422, "use drain, free, settings"),
    ],
)
def test_a_preview_refuses_what_the_change_would(steady, change, status, word):
    answer = steady.call("POST", "/v1/preview", change)
    assert (answer[0], word in answer[1]["detail"]) == (status, True), answer


def test_a_previews_planner_remembers_what_the_live_one_does_and_leaves_it_alone():
    def strategy(problem):
        problem.memory.setdefault("plans", []).append(problem.number)
        return [len(problem.memory["plans"])]

    live = Planner(PlanSettings(anchors=1, strategy=strategy, predictor="last"))

    def site(planner):
        return planner.step(line(), Fleet(np.array([0]), np.array([-1])), []).sites.item()

    assert [site(live), site(_stand_in(live)), site(_stand_in(live)), site(live)] == [1, 2, 2, 2]


def test_slots_and_ues_have_the_latency_that_there_really_was(fresh):
    fresh.call("PUT", "/v1/pause")
    fresh.call("PUT", "/v1/ues/west0?wait=30", session(0, "s4"))
    pass_slots(fresh, 3)
    slot = fresh.get("/v1/slots")["slots"][-1]
    assert [slot[key] for key in ("f1", "actual_mean", "actual_p90", "actual_p99", "relocated")] == [0, 0.5, 4, 4, 0]
    assert fresh.get("/v1/assignments/west0")["latencies"][-1]["latency"] == 4
    fresh.call("DELETE", "/v1/pause")
    settle(fresh, {**FLEET, "west0": "s4"})
    pass_slots(fresh, 2)
    assert sum(later["relocated"] for later in fresh.get("/v1/slots")["slots"] if later["slot"] > slot["slot"]) == 1
    ue = fresh.get("/v1/assignments/west0")
    move = ue["last_move"]
    assert (move["from"], move["to"], move["state"], ue["latencies"][-1]["latency"]) == ("s0", "s4", "finished", 0)
    assert list(move["seconds"]) == ["copying", "steering", "draining"]
    assert move["seconds"]["draining"] >= fresh.options["drain_seconds"]

    fresh.call("PUT", "/v1/pause")
    fresh.call("DELETE", "/v1/ues/west0?wait=30")
    add(fresh, {"heir": "s2"}, first=20)  # It takes the row that has just been freed.
    heir = fresh.get("/v1/assignments/heir")
    assert heir["last_move"] is None
    assert all(sample["slot"] > slot["slot"] for sample in heir["latencies"])


def test_search_ranks_exact_matches_first(fresh):
    add(fresh, dict.fromkeys(["S4", "as4", "s40", "Straße"], "s0"), first=20)
    fresh.call("PUT", "/v1/ues/six", {**session(30, "s0"), "ip": "fd00:64:0:7::1"})

    def found(text, limit=10):
        return [match["name"] for match in fresh.get(f"/v1/search?q={quote(text)}&limit={limit}")["matches"]]

    assert found("s4") == ["s4", "S4", "s40", "as4"]
    assert found("S4", 2) == ["S4", "s4"]
    assert found("ST1") == ["east1", "west1"]
    assert (found("Station s4"), found("ue s4", 1)) == (["s4"], ["S4"])
    assert found("STRASSE") == ["Straße"]
    assert found("10.64.0.2") == ["west1"]
    assert found("fd00:64:0:7::99") == ["six"]
    assert found("10.64.9.9") == found("") == []
    assert fresh.get("/v1/search?q=s3")["matches"] == [{"kind": "station", "name": "s3"}]


def test_anchorctl_has_every_verb(fresh, capsys):
    def anchorctl(*words, status=0):
        assert cli.main([*words, "--url", fresh.url]) == status
        return "".join(capsys.readouterr())

    assert "sites opened  s3\nsites closed  s4\nUEs moved     4 of 8" in anchorctl("drain", "s4", "--preview")
    assert json.loads(anchorctl("settings", "--anchors", "1", "--preview", "--json"))["moved"] >= 4
    assert (fresh.get("/v1/anchors")["drained"], fresh.get("/v1/settings")["anchors"]) == ([], 2)
    add(fresh, {"..": "s0", "a/b?": "s0"}, first=20)
    anchorctl("drain", "s4")
    anchorctl("pin", "..", "s1")
    anchorctl("pin", "a/b?", "core")
    settle(fresh, {**{ue: cell.replace("s4", "s3") for ue, cell in FLEET.items()}, "..": "s1", "a/b?": "core"})
    for preview_or_not in (["--preview"], []):
        assert ".. is pinned to s1; unpin first" in anchorctl("drain", "s1", *preview_or_not, status=2)
    assert "no UE 'nobody'" in anchorctl("unpin", "nobody", status=2)
    anchorctl("pause")
    assert fresh.get("/v1/status")["paused"]
    assert "sites opened  s4" in (shown := anchorctl("free", "s4", "--preview")) and "paused" in shown
    assert anchorctl("free", "s4") == "s4 is free. The first plan after `anchorctl resume` may use it.\n"
    for words in (["unpin", ".."], ["unpin", "a/b?"], ["resume"]):
        anchorctl(*words)
    settle(fresh, {**FLEET, "..": "s0", "a/b?": "s0"})
    assert "only 5 sites" in anchorctl("settings", "--anchors", "6", status=2)
    anchorctl("settings", "--anchors", "1", "--strategy", "swap", "--weights", "0.8,0.1,0.1")
    now = json.loads(anchorctl("settings", "--json"))
    assert (now["anchors"], now["strategy"], now["weights"], now["slot_seconds"]) == (1, "swap", [0.8, 0.1, 0.1], 0.2)
    until(lambda: len(fresh.get("/v1/anchors")["anchors"]) == 1)
