"""Small files in the shapes that users bring. `inputs/expected.jsonl` has what each must give."""

import json
import warnings
from pathlib import Path

import pytest

from anchorctl import cli

FOLDER = Path(__file__).with_name("inputs")
CASES = [json.loads(line) for line in (FOLDER / "expected.jsonl").read_text().splitlines()]
# For a file that is refused or warned of: the option that its message must name, and that must then settle it.
CURES = {
    "row-id.csv": ["--columns", "id=trajectory_id"],
    "packed-time.csv": ["--time-format", "%Y%m%d%H%M%S"],
    "midnight.csv": ["--time-format", "overnight"],
    "latency-ms.json": ["--latency-attribute", "latency_ms"],
    "edge-list.txt": ["--topology-columns", "source=1,target=2,latency=3"],
    "one-located.json": ["--latency-from", "hops"],
    "null-island.csv": ["--bbox", "-7,50,7,51"],
    "small-metres.json": ["--topology-units", "metres"],
    "hall.json": ["--topology-units", "metres"],
    "polish-excel.csv": ["--encoding", "cp1250"],
}
COUNTED = {"cells-no-position.csv": "1 of 7 rows", "one-untimed.gpx": "1 of 5 rows"}


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)  # The command replaces it.

    monkeypatch.chdir(FOLDER)

    def run(case, *options):
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            status = cli.main([*case["command"], str(FOLDER / case["file"]), *options, "--json"])
        out, said = capsys.readouterr()
        result = {} if status else json.loads(out)
        if "end" in result:
            result["span"] = result["end"] - result["start"]
        return result, said + " ".join(str(each.message) for each in warned)

    return run


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_file_is_read_rightly_or_names_the_option_that_settles_it(run, case):
    result, said = run(case)
    if case["file"] == "bonnmotion.movements":
        assert not result and "bm NSFile" in said
        return
    if case["file"] == "thousands-points.csv":
        assert not result and "line 3" in said and "thousands" in said
        return
    if cure := CURES.get(case["file"]):
        assert case["may_refuse"] and cure[0] in said and case.get("or_warns_of", "") in said
        result, _ = run(case, *cure)
    elif counted := COUNTED.get(case["file"]):
        assert counted in said
    else:
        assert not said
    wanted = case["want"] or {"nodes": 6}
    assert {key: result[key] for key in wanted} == wanted


def test_trace_and_topology_show_how_they_read_and_other_commands_say_it_in_a_line(anchorctl, tmp_path):
    shown = anchorctl("trace", FOLDER / "spelt-units.csv").stdout
    assert (
        "x=x (kilometres)" in shown and "milliseconds" in shown.splitlines()[-2] and "metres" in shown.splitlines()[-1]
    )
    assert "distance" in anchorctl("topology", FOLDER / "zoo.gml").stdout.splitlines()[-2]
    (tmp_path / "links").write_text("from,to,delay\n1,2,3\n2,3,1\n3,4,1\n")
    words = ("simulate", "--topology", tmp_path / "links", "--trace", FOLDER / "handovers.csv", "--anchors", 1)
    network, trace = [line for line in anchorctl(*words).stderr.splitlines() if line.startswith("read ")]
    assert "edge list" in network and "latency=delay" in network
    assert "time=time,id=ue,cell=cell" in trace
