import json
import sys
import types

import numpy as np
import pytest

import anchor_core
from anchor_core import InputError
from anchor_core.mobility.tracks import Tracks
from anchor_core.placement.problem import Choice
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import Assignment
from anchor_core.placement.strategies import STRATEGIES
from anchor_core.step import Fleet, Planner
from tests.placement.cases import far_core, line, slot_of

NOBODY = np.empty(0, dtype=int)


def test_a_moving_ue_is_planned_where_it_will_be_and_one_without_a_position_where_it_is():
    tracks = Tracks()
    tracks.add(np.array([0, 0]), np.array([0.0, 5.0]), np.array([[0.0, 0.0], [400.0, 0.0]]))
    fleet = Fleet(np.array([1, 5]), np.array([-1, -1]), tracks.take(np.array([0, 1])))
    step = Planner(PlanSettings(2, predictor="velocity")).step(far_core(6), fleet, [])
    assert step.predicted.tolist() == step.assigned.tolist() == [2, 5]


@pytest.mark.parametrize("extra", [{}, {"target_latency": 1}, {"site_throughput": 5, "max_relocations": 1}])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_empty_fleet_and_barred_sites_are_no_error(strategy, extra):
    planner = Planner(PlanSettings(2, strategy, predictor="last", **extra))
    assert planner.step(far_core(4), Fleet(NOBODY, NOBODY, expected=NOBODY, load=np.empty(0)), [1]).assigned.size == 0
    fleet = Fleet(np.array([0, 3]), np.array([-1, -1]), expected=np.array([-1, -1]), load=np.array([1.0, 2.0]))
    one_left = [-1, -1] if strategy == "centralized" else [2, 2]
    assert planner.step(far_core(4), fleet, [1], barred=[0, 1, 3]).assigned.tolist() == one_left
    assert planner.step(far_core(4), fleet, [1], barred=[0, 1, 2, 3]).assigned.tolist() == [-1, -1]


def test_a_split_group_reaches_the_right_ues():
    cell = np.array([4, 0, 0, 4, 0, 0, 0])
    planner = Planner(PlanSettings(2, predictor="last", site_capacity=3))
    step = planner.step(far_core(5, sites=["0", "4"]), Fleet(cell, np.full(7, -1)), [])
    assert step.assigned[cell == 4].tolist() == [4, 4]
    assert (sorted(step.assigned[cell == 0].tolist()), step.overflow) == ([-1, 0, 0, 0, 4], 1)


def test_the_oracle_is_refused_without_the_future():
    with pytest.raises(InputError, match="only the simulator"):
        Planner(PlanSettings(1, predictor="oracle")).step(line(3), Fleet(np.array([0]), np.array([-1])), [])


@pytest.fixture
def plug_in(monkeypatch):
    def install(strategy):
        monkeypatch.setitem(sys.modules, "mine", types.SimpleNamespace(strategy=strategy))
        return anchor_core.plan(line(5), slot_of([(0, -1, 3), (4, -1, 2)]), 2, strategy="mine:strategy")

    return install


def test_a_plugged_in_strategy_names_sites_and_ues_take_the_nearest(plug_in):
    assert plug_in(lambda problem: [3, 1]).assignment.site.tolist() == [1, 3]


@pytest.mark.parametrize(
    "answer",
    [None, [1, 1], [0, 1, 2], [-1], [9], ["1"], [0.5], Choice(np.array([1]), Assignment(*np.array([[0], [3], [1]])))],
)
def test_a_plugged_in_strategys_bad_answer_is_named(plug_in, answer):
    with pytest.raises(InputError, match="strategy mine:strategy must"):
        plug_in(lambda problem: answer)


def test_settings_read_text_and_survive_json():
    settings = PlanSettings().updated({"anchors": "7", "weights": "0.6", "use_core": "Yes", "deadline": ""})
    assert (settings.anchors, settings.weights, settings.use_core, settings.deadline) == (
        7,
        (0.6, 0.2, 0.2),
        True,
        None,
    )
    assert PlanSettings().updated(json.loads(json.dumps(settings.to_mapping()))) == settings


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("anchors", value) for value in (0, -1, 2.5, "ten", True, [3], 10**400)],
        *[("weights", value) for value in ("1,2", "0,0,0", 1.5, "nan,1,1", [1, -1, 1], None, {"a": 1})],
        ("slot_seconds", 0),
        ("deadline", "inf"),
        ("use_core", "perhaps"),
        ("strategy", "fastest"),
        ("seed", None),
        ("anchor", 3),
    ],
    ids=lambda value: repr(value)[:12],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        PlanSettings().updated({name: value})
