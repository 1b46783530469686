"""Reading: pages, filters and the details of a UE."""

import random
from urllib.parse import quote, urlencode

import pytest

from tests.controller.running import Running, session, until
from tests.rest.talking import FLEET, add

ODD_NAMES = ["007", "7", "7.0", "1e3", "a/b", "a b", "a+b", "50%", "car#1", "?", "é", "車", "core", "null"]
_rng = random.Random(0)
CELLS = {name: _rng.choices(["s0", "s4"], [9, 1])[0] for name in [*ODD_NAMES, *(f"car{i}" for i in range(6000))]}


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """No slot ends, so every UE stays on the core."""
    with Running(tmp_path_factory.mktemp("crowded"), slot_seconds=3600, pfcp_rate=5) as controller:
        add(controller, CELLS)
        yield controller


def pages(controller, **query):
    after = ""
    while after is not None:
        page = controller.get(f"/v1/assignments?{urlencode({**query, 'after': after})}")
        yield page
        after = page["next"]


@pytest.mark.parametrize("limit", [333, 2000, 2001, len(CELLS), 100_000])
@pytest.mark.parametrize("cell", ["", "s0", "s1", "s4"])
def test_pages_give_each_match_once_and_in_order(crowded, cell, limit):
    wanted = sorted(name for name in CELLS if cell in ("", CELLS[name]))
    found = list(pages(crowded, cell=cell, anchor="core", limit=limit))
    assert [item["ue"] for page in found for item in page["assignments"]] == wanted
    assert {page["total"] for page in found} == {len(wanted)}
    assert len(found) == max(-(-len(wanted) // limit), 1)


def test_empty_parameters_are_absent_ones(crowded):
    page = crowded.get("/v1/assignments?anchor=&cell=&limit=&after=")
    assert (page["total"], len(page["assignments"])) == (len(CELLS), 1000)


def test_names_stay_text(crowded):
    for name in ODD_NAMES:
        ue = crowded.get(f"/v1/assignments/{quote(name, safe='')}")
        assert (ue["ue"], ue["cell"], ue["anchor"], ue["latency"]) == (name, CELLS[name], "core", 2)


def test_wait_says_whether_the_upf_has_confirmed(crowded):
    status, ue = crowded.call("PUT", "/v1/ues/late?wait=0.05", session(9000, "s0"))  # Behind 6,000, at five a second.
    assert (status, ue["state"]) == (202, "pending")
    assert crowded.call("DELETE", "/v1/ues/late")[0] == 204


def test_filters_combine(steady):
    def names(query):
        return [item["ue"] for item in steady.get(f"/v1/assignments?{query}")["assignments"]]

    assert names("anchor=s4") == names("anchor=s4&cell=s4") == ["east0", "east1", "east2", "east3"]
    assert names("anchor=s4&cell=s0") == names("anchor=core") == names("after=zzz") == []
    assert names("after=east25&limit=2") == ["east3", "west0"]


def test_anchors_cells_and_topology_describe_the_same_network(steady):
    anchors = steady.get("/v1/anchors")
    assert [(a["site"], a["state"], a["ues"]) for a in anchors["anchors"]] == [("s0", "ready", 4), ("s4", "ready", 4)]
    assert (anchors["core"]["ues"], anchors["core"]["sessions"]) == (0, len(FLEET))
    assert steady.get("/v1/cells")["cells"] == [{"cell": cell, "ues": 4, "anchor": cell} for cell in ("s0", "s4")]
    graph = steady.get("/v1/topology")
    assert [(link["source"], link["target"]) for link in graph["links"]] == [(f"s{i}", f"s{i + 1}") for i in range(4)]


def test_a_ue_shows_its_path_prediction_and_reason(two_sites):
    assert two_sites.call("PUT", "/v1/ues/west0?wait=30", session(0, "s1"))[0] == 200

    def driving_east():
        fixes = [{"ue": "west0", "x": 590 + 50 * time, "y": 0, "time": time} for time in range(3)]
        assert two_sites.call("POST", "/v1/positions", {"positions": fixes}) == (200, {"accepted": 3, "unknown": 0})
        ue = two_sites.get("/v1/assignments/west0")
        return ue["predicted_cell"] == "s2" and ue

    ue = until(driving_east)
    assert (ue["anchor"], ue["path"], ue["latency"], ue["position"]) == ("s0", ["s1", "s0"], 1, {"x": 690, "y": 0})
    assert ue["reason"] == "No open anchor is nearer to its predicted cell, s2."
    assert [(move["from"], move["to"]) for move in ue["moves"]] == [("core", "s0")]
