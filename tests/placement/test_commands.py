import importlib.util
import json

import pytest

import anchor_core
from anchor_core import InputError
from tests.placement.cases import line

SLOT = {
    "deployed": ["0"],
    "groups": [{"cell": "0", "anchor": "0", "count": 30}, {"cell": "8", "anchor": None, "count": 10}],
}


@pytest.fixture
def stations(tmp_path):
    path = tmp_path / "stations.txt"
    path.write_text("".join(f"{i} {1000 + 400 * i} 1000\n" for i in range(9)))
    return path


def test_plan_reports_each_group_and_splits_one_that_overflows(anchorctl, stations, tmp_path):
    (tmp_path / "slot.json").write_text(json.dumps(SLOT))
    words = "plan", "--topology", stations, "--slot", tmp_path / "slot.json", "--anchors", 2
    result = anchorctl(*words, "--json")
    assert [group.pop("assigned") for group in result["groups"]] == result["sites"] == ["0", "8"]
    assert result["groups"] == SLOT["groups"]
    assert [result[key] for key in ("f1", "f2", "f3", "mean_latency")] == [0, 1, 0, 0]
    assert result["objective"] == pytest.approx(0.25 / 9)
    full = anchorctl(*words, "--site-capacity", 16, "--json")
    parts = [(group["count"], group["assigned"]) for group in full["groups"]]
    assert (parts, full["overflow"]) == ([(8, "core"), (16, "0"), (6, "8"), (10, "8")], 8)
    assert "only 9 sites" in anchorctl(*words[:-1], 10, status=2).stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_slot_as_windows_saves_it_is_the_same_slot(tmp_path, encoding):
    path = tmp_path / "slot.json"
    path.write_bytes(json.dumps(SLOT, indent=1).replace('"8"', "8").replace("\n", "\r\n").encode(encoding))
    slot = anchor_core.read_slot(path, line(9))
    assert (slot.cell.tolist(), slot.anchor.tolist(), slot.count.tolist()) == ([0, 8], [0, -1], [30, 10])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"8"', '"80"', "group 2, \"cell\": the topology has no station '80'"),
        ('["0"]', "[]", "group 1: anchor '0' is not in \"deployed\""),
        ("30", "-3", 'group 1: "count" must be'),
        ("30", "2.5", 'group 1: "count" must be'),
        ("30", "NaN", 'group 1: "count" must be'),
        ("30", '30, "load": "much"', 'group 1: "load" must be'),
        ("30", '30, "count": 4', '"count" is given twice'),
        ('"anchor": null, ', "", "group 2 needs"),
        ('"groups"', '"version": 2, "groups"', "version 2"),
        ('"deployed"', '\n\n"deployed" "', "line 3"),
        (json.dumps(SLOT), " ", "empty"),
        (json.dumps(SLOT), "[]", 'no list of "groups"'),
    ],
)
def test_a_bad_slot_is_named_with_its_cause(tmp_path, old, new, message):
    path = tmp_path / "slot.json"
    path.write_text(json.dumps(SLOT).replace(old, new))
    with pytest.raises(InputError) as raised:
        anchor_core.read_slot(path, line(9))
    assert str(path) in str(raised.value) and message in str(raised.value)


@pytest.fixture
def size(stations, tmp_path):
    """Ten parked vehicles at every station of a row of nine: a site has three stations within a hop."""
    trace = tmp_path / "parked.tr"
    trace.write_text("".join(f"{t} v{v} {1000 + 400 * (v % 9)} 1000 0\n" for t in range(0, 40, 5) for v in range(90)))
    return (
        "size",
        "--topology",
        stations,
        "--trace",
        trace,
        "--predictor",
        "last",
        "--shadowing",
        0,
        "--strategy",
        "tail-aware",
    )


def test_size_finds_how_many_anchors_and_where(anchorctl, size, tmp_path, need):
    need(importlib.util.find_spec("matplotlib"), "needs the plot extra")
    result = anchorctl(*size, "--target-latency", 1, "--plot", tmp_path / "size.svg", "--json")
    assert (result["anchors"], result["sites"], result["met"], result["slots"]) == (3, ["1", "4", "7"], 1, 7)
    assert {run["anchors"]: run["held"] for run in result["runs"]}.items() >= {1: 4, 2: 2, 3: 1}.items()
    assert "3 anchors keep" in (tmp_path / "size.svg").read_text()


def test_size_says_what_can_be_had_when_the_target_cannot(anchorctl, size):
    done = anchorctl(*size, "--target-latency", 1, "--anchors", 2, status=1)
    assert "The lowest target met is 2, with 2" in done.stdout


@pytest.mark.parametrize(("flag", "value"), [("--plot", "size.doc"), ("--plot", "nowhere/size.png"), ("--share", 95)])
def test_size_refuses_bad_options_before_it_reads(anchorctl, flag, value):
    done = anchorctl("size", "--topology", "missing", "--target-latency", 1, flag, value, status=2)
    assert str(value) in done.stderr


def test_size_passes_over_the_slots_in_which_the_trace_fills(anchorctl, size, tmp_path):
    rows = [f"{t} v{v} {1000 + 400 * (v % 9)} 1000 0\n" for t in range(0, 80, 5) for v in range(min(90, 1 + 4 * t))]
    (tmp_path / "parked.tr").write_text("".join(rows))
    result = anchorctl(*size, "--target-latency", 1, "--json")
    assert (result["anchors"], result["warm_up"], result["slots"]) == (3, 5, 10)
    assert "--warm-up" in anchorctl(*size, "--target-latency", 1, "--warm-up", 0, "--no-react", status=1).stderr
    assert anchorctl(*size, "--target-latency", 1, "--warm-up", 1, "--json")["anchors"] == 3
