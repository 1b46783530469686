"""The simulator from Python, with the user's own functions."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

import anchor_core
from anchor_core import InputError, Slot, Topology
from tests.simulation.test_rules import LINE, trace

pytestmark = pytest.mark.filterwarnings("ignore:.*max_gap")
PARKED = trace((0, 0, 0), (0, 1, 4), (5, 0, 0), (5, 1, 4))


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "kmeans", "seed": 3, "react": True, "sites": "000,003,007,011", "from_time": 10}]
)
def test_simulate_equals_the_command(anchorctl, town, tmp_path, options):
    flags = [f"--{key.replace('_', '-')}" + f"={value}" * (value is not True) for key, value in options.items()]
    printed = anchorctl("simulate", *town, "--anchors", 3, *flags, "--out", tmp_path / "slots.csv", "--json")
    topology, vehicles = anchor_core.read_topology(town[1]), anchor_core.read_trace(str(town[3]))
    for _ in range(2):
        run = anchor_core.simulate(topology, vehicles, anchors=3, **options)
        assert run.means == printed
    written = pandas.read_csv(tmp_path / "slots.csv", converters={"sites": json.loads})
    pandas.testing.assert_frame_equal(pandas.DataFrame(run.slots), written)


def test_a_trace_in_degrees_takes_the_projection_of_the_stations_that_it_is_played_on(tmp_path):
    (tmp_path / "stations").write_text("id,lat,lon\n" + "".join(f"s{i},50,{7 + i / 100}\n" for i in range(9)))
    (tmp_path / "trace").write_text("time,id,lat,lon\n0,a,50,7.08\n5,a,50,7.08\n")
    topology, vehicles = anchor_core.read_topology(tmp_path / "stations"), anchor_core.read_trace(tmp_path / "trace")
    assert anchor_core.simulate(topology, vehicles, 1).slots["sites"] == [["s8"]]


@pytest.mark.parametrize("predictor", ["lstm", "last"])
@pytest.mark.parametrize("xy", [None, [(1000 * i, 0) for i in range(5)]])
def test_a_log_of_serving_cells_needs_no_radio_and_no_coordinates(tmp_path, xy, predictor):
    line = Topology("01234", [(i, i + 1, 1) for i in range(4)], xy=xy)
    (tmp_path / "log").write_text("time,ue,cell\n0,a,4\n10,a,3\n11,a,0\n15,a,0\n")
    run = anchor_core.simulate(line, tmp_path / "log", 1, strategy="overhead-aware", predictor=predictor, max_gap=60)
    assert (run.slots["sites"], run.slots["f1"]) == ([["4"], ["4"], ["0"]], [0, 4, 0])


def test_a_stated_cell_beats_the_nearest_one(tmp_path):
    (tmp_path / "log").write_text("".join(f"{t} a 10 500 0 4\n" for t in (0, 5, 10)))
    run = anchor_core.simulate(LINE, tmp_path / "log", 1, predictor="velocity", columns="cell=6")
    assert (run.slots["sites"], run.slots["f1"]) == ([["4"], ["4"]], [0, 0])


def test_functions_choose_sites_assign_ues_and_predict():
    assert anchor_core.simulate(LINE, PARKED, 2, strategy=lambda problem: (1, 4)).means["mean_latency"] == 0.5
    crossed = anchor_core.simulate(LINE, PARKED, 2, strategy=lambda problem: ([0, 4], 4 - problem.slot.cell))
    assert crossed.means["mean_latency"] == 4
    misled = anchor_core.simulate(LINE, PARKED, 1, predictor=lambda history, horizon: history.last_xy * 0 + [3000, 0])
    assert misled.slots["sites"] == [["3"]]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"strategy": lambda problem: ([0], [4, 4])}, "each of the slot's 2 groups one of its sites"),
        ({"strategy": lambda problem: 1 / 0}, r"failed, at .*test_python.py, line \d+: ZeroDivisionError"),
        ({"predictor": lambda history, horizon: "here"}, "returned no array"),
        ({"anchor": 2}, "did you mean anchors"),
        ({"link_range": 5}, "to read_topology"),
        ({"shadowing": -1}, "0 or more"),
    ],
)
def test_a_mistake_is_an_input_error(options, said):
    with pytest.raises(InputError, match=said):
        anchor_core.simulate(LINE, PARKED, 1, **options)


@pytest.mark.parametrize(
    ("option", "code", "line"),
    [
        ("--strategy", "import numpy\ndef f(problem):\n    return numpy.stack([])", 3),
        ("--predictor", "def f(history, horizon):\n    return history.nothing", 2),
        ("--strategy", "\n{}['key']", 2),
        ("--predictor", "def f(:", 1),
    ],
)
def test_a_plug_ins_error_is_one_message(anchorctl, town, tmp_path, option, code, line):
    (tmp_path / "mine.py").write_text(code)
    # Long enough for the reader's thread to be at work when the error comes.
    (tmp_path / "long").write_text("".join(f"{t} v{v} {v} 300 0\n" for t in range(300) for v in range(800)))
    words = ("simulate", *town[:3], tmp_path / "long", "--anchors", 2, option, "mine:f")
    said = anchorctl(*words, status=2, env={**os.environ, "PYTHONPATH": str(tmp_path)}).stderr.splitlines()
    (message,) = [each for each in said if not each.startswith(("read ", "trace"))]
    assert "mine:f failed" in message and f"mine.py, line {line}" in message


def test_a_slot_takes_lists():
    decision = anchor_core.plan(LINE, Slot([0, 4], [None, 1], [30, 10.0], [1], [0.5, 1]), 1)
    assert (decision.sites, decision.f1, decision.mean_latency) == (["1"], 3, 1.5)
    assert anchor_core.plan(LINE, Slot([], [], []), 1).f1 == 0
    for columns in (([0, 4], [-1], [1, 1]), (["4"], [-1], [1]), ([5], [-1], [1]), ([0], [-1], np.array([0.5]))):
        with pytest.raises(InputError, match="a slot's"):
            anchor_core.plan(LINE, Slot(*columns), 1)


def test_a_sweep_from_python_has_the_commands_rows_and_tells_lambdas_apart(anchorctl, town):
    printed = anchorctl("sweep", *town, "--anchors", "2,3", "--predictor", "last", "--jobs", 1, "--json")["runs"]
    mine = [lambda problem, first=first: problem.candidates[first:][: problem.anchors] for first in (0, 6)]
    runs = anchor_core.sweep(*town[1::2], strategies=["steady", *mine], anchors=[2, 3], predictors="last")
    table, wanted = (pandas.DataFrame(rows).filter(regex="^(?!plan_seconds)") for rows in (runs, printed))
    pandas.testing.assert_frame_equal(table[:2], wanted)
    alone = [anchor_core.simulate(*town[1::2], n, strategy=each, predictor="last") for each in mine for n in (2, 3)]
    assert table.objective[2:].tolist() == [run.means["objective"] for run in alone]
    assert table.strategy.nunique() == 3 and set(table.version) == {alone[0].version}


def test_a_script_with_no_main_guard_sweeps_its_own_function_on_two_cores(town, tmp_path):
    (tmp_path / "study.py").write_text(
        "import sys, anchor_core\n"
        "mine = lambda problem: problem.candidates[: problem.anchors]\n"
        "print(len(anchor_core.sweep(*sys.argv[1:], strategies=mine, anchors=[2, 3], predictors='last', jobs=2)))"
    )
    assert subprocess.check_output([sys.executable, tmp_path / "study.py", *town[1::2]], text=True) == "2\n"


def test_a_sweep_resumes_only_under_the_same_fading(town, tmp_path):
    options = {"anchors": 2, "predictors": "last", "out": tmp_path / "runs.csv"}
    first, again, other = (anchor_core.sweep(*town[1::2], fading=each, **options) for each in (6, 6, 12))
    assert (first.resumed, again.resumed, other.resumed) == (0, 1, 0)
    assert first[0]["f3"] == anchor_core.simulate(*town[1::2], 2, predictor="last", fading=6).means["f3"]


def test_size_and_forecast_equal_their_commands(anchorctl, town):
    assert anchor_core.size(*town[1::2], 1) == anchorctl("size", *town, "--target-latency", 1, "--json")
    assert anchor_core.forecast(trace=town[3]) == anchorctl("forecast", *town[2:], "--json")


def test_a_runs_settings_give_it_again(town):
    run = anchor_core.simulate(*town[1::2], 2, predictor="last", weights=0.7, shadowing=3, seed=4, react=True)
    assert anchor_core.simulate(*town[1::2], **run.settings) == run


def test_means_by_vehicle_weigh_each_slot_by_its_ues():
    rows = [(0, 0, 4), (5, 0, 4), *((10, ue, 0) for ue in range(1, 10))]
    means = anchor_core.simulate(LINE, trace(*rows), strategy="centralized", core="0", shadowing=0).means
    assert (means["mean_latency"], means["mean_latency_by_vehicle"], means["f1_by_vehicle"]) == (2, 0.4, 0.4)


def test_errors_name_keywords_in_python_and_flags_on_the_command_line(anchorctl, town, tmp_path):
    (path := tmp_path / "hall").write_text("id,x,y\na,12.3,4.1\nb,47.8,31.6\n")
    with pytest.raises(InputError, match=r" units='metres' or units='degrees'$"):
        anchor_core.read_topology(path)
    with pytest.raises(InputError, match=" topology_units='metres' or"):
        anchor_core.simulate(path, town[3], 1)
    assert "--topology-units metres or" in anchorctl("topology", path, status=2).stderr
    with pytest.warns(UserWarning, match=r"with max_gap=120$"):
        anchor_core.simulate(LINE, trace((0, 0, 0), (5, 1, 4)), 1)
    assert str(InputError("use --columns id=1,time=2; or --react")) == "use columns='id=1,time=2'; or react=True"


def test_the_manuals_strategy_keeps_to_the_sites(town):
    page = (Path(__file__).parents[2] / "docs/python.md").read_text()
    topology = anchor_core.read_topology(town[1], sites=["000", "001", "010", "011"])
    names = {"anchor_core": anchor_core, "pandas": pandas, "topology": topology, "trace": town[3]}
    exec(re.search(r"(?s)(def nearest_three.*?)```", page)[1], names)
    assert set().union(*names["run"].slots["sites"]) <= {"000", "001", "010", "011"}
