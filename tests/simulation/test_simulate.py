import csv
import gzip
import json
import os
import random
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pyarrow.parquet
import pytest

from anchor_core import read_topology
from anchor_core.files.traces import read_trace
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.strategies import STRATEGIES
from anchor_core.simulation.run import simulate
from anchor_core.trace import Trace

TERMS = ("f1", "f2", "f3", "objective")


def test_cologne_rush_gives_the_reference_means(shared):
    topology = read_topology(shared / "data/cologne/koln_bs.txt")
    trace = read_trace(shared / "data/cologne-rush/rush.tr.xz", topology=topology)
    chunks = trace.stream(list)
    cases = [json.loads(line) for line in (shared / "cases/expected-runs.jsonl").read_text().splitlines()]
    assert len(cases) == 8
    for case in cases:
        settings = PlanSettings(**{key: value for key, value in case.items() if key not in TERMS})
        result = simulate(topology, Trace(lambda: chunks, trace.names), settings, shadowing=0)
        assert [result[key] for key in TERMS] == pytest.approx([case[key] for key in TERMS], abs=1e-6), case
        assert result["slots"] == 119


@pytest.mark.parametrize(
    "changes",
    [*({"strategy": name} for name in STRATEGIES), *({"predictor": name} for name in ("lstm", "velocity", "oracle"))],
    ids=str,
)
def test_every_strategy_and_predictor_runs(town, changes):
    topology = read_topology(town[1])
    settings = PlanSettings(**{"anchors": 3, "predictor": "last", "deadline": 0.1, **changes})
    result = simulate(topology, read_trace(town[3], topology=topology), settings)
    assert (result["slots"], result["open_anchors"]) == (11, 0 if settings.strategy == "centralized" else 3)
    assert 0 < result["mean_latency"] <= result["p99_latency"] <= topology.max_latency


def test_the_result_depends_on_the_seed_and_not_on_the_order_of_rows(anchorctl, town, tmp_path):
    rows = [f"{row} {'0' * 400}\n" for row in town[3].read_text().splitlines()]  # More than one block.
    random.Random(1).shuffle(rows)
    (tmp_path / "shuffled").write_text("".join(rows))

    def run(trace, seed):
        out = tmp_path / "slots.csv"
        result = anchorctl("simulate", *town[:3], trace, "--anchors", 3, "--seed", seed, "--out", out, "--json")
        return result, out.read_text()

    assert run(town[3], 1) == run(tmp_path / "shuffled", 1) != run(town[3], 2)


def test_slots_are_written_as_csv_and_parquet_with_ids_as_text(anchorctl, town, tmp_path):
    for name in ("slots.csv", "slots.parquet"):
        result = anchorctl("simulate", *town, "--anchors", 1, "--sites", "007", "--out", tmp_path / name, "--json")
    text = list(csv.DictReader((tmp_path / "slots.csv").read_text().splitlines()))
    typed = pyarrow.parquet.read_table(tmp_path / "slots.parquet").to_pylist()
    assert [(row["slot"], row["sites"]) for row in text] == [(str(k), '["007"]') for k in range(1, 12)]
    assert [(row["start"], row["sites"]) for row in typed] == [(5 * k, ["007"]) for k in range(1, 12)]
    for rows in (text, typed):
        assert sum(float(row["objective"]) for row in rows) / 11 == pytest.approx(result["objective"])


def test_a_failed_run_names_the_cause_and_keeps_the_old_results(anchorctl, town, tmp_path):
    out, broken = tmp_path / "slots.csv", tmp_path / "broken"
    out.write_text("earlier")
    broken.write_text(town[3].read_text() * 25 + "60 v1 NaN 0 0\n")
    assert "is NaN" in anchorctl("simulate", *town[:3], broken, "--anchors", 1, "--out", out, status=2).stderr
    assert "only 12 sites" in anchorctl("simulate", *town, "--anchors", 13, "--out", out, status=2).stderr
    assert (out.read_text(), sorted(os.listdir(tmp_path))) == ("earlier", ["broken", "slots.csv"])


def test_the_documented_plug_ins_run(anchorctl, tmp_path):
    page = (Path(__file__).parents[2] / "docs/simulation.md").read_text(encoding="utf-8")
    code, command = re.search(r"```python\n(# mine.py.*?)```.*?PYTHONPATH=. anchorctl (.*?)```", page, re.S).groups()
    assert len([line for line in code.splitlines() if line]) <= 10
    (tmp_path / "mine.py").write_text(code)
    (tmp_path / "koln_bs.txt").write_text("".join(f"s{i} {400 * i} 0\n" for i in range(12)))
    # One vehicle passes two stations in each slot, so that half its speed puts it one station ahead.
    (tmp_path / "koln.tr").write_text("".join(f"{5 * k} car {800 * k} 0 0\n" for k in range(5)))
    words = [*shlex.split(command.replace("\\\n", "")), "--anchors", 1, "--shadowing", 0, "--out", "slots.csv"]
    anchorctl(*words, cwd=tmp_path, env={**os.environ, "PYTHONPATH": "."})
    rows = csv.DictReader((tmp_path / "slots.csv").read_text().splitlines())
    assert [json.loads(row["sites"]) for row in rows] == [["s0"], ["s3"], ["s5"], ["s7"]]


def test_san_franciscos_towers_and_taxis_run_as_they_are(shared, anchorctl):
    folder = shared / "data/san-francisco"
    towers, taxis = next(folder.glob("cell_towers_*")), next(folder.glob("cabspotting_*"))
    topology = read_topology(towers)
    assert len(topology.ids) == 549
    words = ("simulate", "--topology", towers, "--trace", taxis, "--anchors", 10, "--predictor", "last")
    assert "--max-gap" in anchorctl(*words, "--until-time", "2008-05-23T17:10:00-07:00").stderr
    bridged = anchorctl(*words, "--max-gap", 120, "--slot-seconds", 30, "--json")
    assert bridged["slots"] == 3 * 120 - 1
    assert 300 < bridged["ues"] <= 477
    assert 0 < bridged["f1"] < topology.latency.mean()


def test_real_sumos_output_runs_in_metres_and_in_degrees(shared, need, anchorctl, tmp_path):
    need(shutil.which("sumo"), "needs SUMO: apt install sumo")
    summaries = []
    for name, options in (("metres.xml", []), ("degrees.xml.gz", ["--fcd-output.geo"])):
        path, stations = tmp_path / name, tmp_path / "stations.csv"
        scenario = ["-c", shared / "data/cologne8-sumo/cologne8.sumocfg", "--end", "25320", "--xml-validation", "never"]
        subprocess.run(["sumo", *scenario, "--fcd-output", path, *options], check=True, capture_output=True)
        text = (gzip.decompress(path.read_bytes()) if options else path.read_bytes()).decode()
        points = re.findall(r'<vehicle id="(.*?)" x="(.*?)" y="(.*?)"', text)
        rows = [f"{i},{x},{y}\n" for i, (_, x, y) in enumerate(points[:: len(points) // 8])]
        stations.write_text(("id,lon,lat\n" if options else "id,x,y\n") + "".join(rows))
        summaries.append(anchorctl("trace", path, "--json"))
        assert (summaries[-1]["rows"], summaries[-1]["vehicles"]) == (len(points), len({row[0] for row in points}))
        assert anchorctl("simulate", "--topology", stations, "--trace", path, "--anchors", 2, "--json")["slots"] == 23
    assert [summary["coordinates"] for summary in summaries] == ["metres", "degrees"]
    # SUMO's UTM grid is turned by 1.6° against north here.
    assert summaries[1]["height_metres"] == pytest.approx(summaries[0]["height_metres"], rel=0.03)
