import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import anchor_core
from anchor_core.files.traces import read_trace
from anchor_core.placement.margin import Margin
from anchor_core.placement.plan import decide
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.rounds import rounds
from anchor_core.simulation.run import play, summarise
from anchor_core.step import Fleet, Planner
from tests.placement.cases import WEIGHTS, line, per_vehicle, random_case, slot_of


def planner(anchors, strategy="tail-aware", **settings):
    return Planner(PlanSettings(anchors, strategy, predictor="last", **settings), clock=lambda: 0.0)


def drive(planner, topology, slots):
    """Each slot is (predicted, true) cells of the same UEs, where -1 in `predicted` is a UE that only then arrives.
    Returns each slot's sites and true 90th percentile."""
    cell = anchor = expected = None
    deployed, results = [], []
    for predicted, true in slots:
        if cell is None or len(cell) != len(predicted):
            cell, anchor, expected = np.maximum(predicted, 0), np.full(len(predicted), -1), np.full(len(predicted), -1)
        step = planner.step(topology, Fleet(cell, anchor, expected=expected, predicted=predicted.clip(0)), deployed)
        cell, anchor, expected, deployed = true, np.where(predicted < 0, -1, step.assigned), predicted, step.sites
        latency = np.sort(topology.latency[cell, np.where(anchor < 0, topology.core_index, anchor)])
        results.append((step.sites.tolist(), latency[-(-9 * len(latency) // 10) - 1] if len(latency) else 0))
    return results


@given(st.integers(0, 2**32), st.sampled_from(WEIGHTS), st.integers(1, 4), st.booleans())
def test_a_plan_is_never_worse_than_the_greedys_and_is_scored_truly(seed, weights, anchors, use_core):
    case = random_case(seed, stations=(5, 12), groups=(0, 20))
    anchors, given = min(anchors, len(case.sites)), {"weights": weights, "use_core": use_core}
    decision = anchor_core.plan(case.topology, case.slot, anchors, strategy="tail-aware", **given)
    assert len(decision.sites) == anchors
    assert decision.objective <= anchor_core.plan(case.topology, case.slot, anchors, **given).objective + 1e-12
    terms = case.terms(decision.site_indices.tolist(), per_vehicle(decision))
    assert decision.objective == pytest.approx(float(case.weigh(weights, *terms)))


@pytest.mark.parametrize("unit", [1.0, 0.037])
def test_it_places_for_the_percentile_and_not_the_mean(unit):
    topology = line(11).with_links([(i, i + 1, unit) for i in range(10)])
    slot = slot_of([(0, -1, 80), (10, -1, 20)])
    assert anchor_core.plan(topology, slot, 1).f1 == pytest.approx(10 * unit)
    assert anchor_core.plan(topology, slot, 1, strategy="tail-aware").f1 == pytest.approx(5 * unit)


def test_it_beats_the_greedy_on_every_reference_slot(shared, cologne):
    for greedy in map(json.loads, (shared / "cases/expected-plans.jsonl").read_text().splitlines()):
        slot = anchor_core.read_slot(shared / "cases" / greedy["slot"], cologne)
        settings = PlanSettings(greedy["anchors"], "tail-aware", greedy["weights"])
        assert decide(cologne, slot, settings, clock=lambda: 0.0).objective < greedy["objective"] - 1e-6


def test_it_does_not_buy_the_percentile_by_abandoning_the_rest():
    # Sites 0 and 2 would give a percentile of 0, and leave 8 % of the UEs 28 hops away.
    cells = np.repeat([0, 2, 30], [460, 460, 80])
    assert drive(planner(2), line(31), [(cells, cells)] * 8)[-1] == ([1, 30], 1)


def test_the_margin_is_what_arrivals_take_and_strays_are_learned():
    # Of 1,000 UEs planned at cell 0, 30 turn up in cell 3, and 40 are newcomers on the far core.
    predicted, true = np.repeat([0, -1], [960, 40]), np.repeat([3, 0], [30, 970])
    running = planner(1, weights=(1, 0, 0))
    drive(running, line(9, core="8", sites=["0"]), [(predicted, true)] * 30)
    margin: Margin = running._memory["margin"]
    assert margin.strays[0, 3] == pytest.approx(30 / 960, rel=0.01)
    assert margin.needed - 0.9 == pytest.approx(0.04 * (1 - 30 / 960), abs=0.002)


def test_wrong_predictions_move_the_anchor_to_where_ues_really_go():
    predicted, true = np.zeros(1000, dtype=int), np.repeat([0, 6], [800, 200])
    slots = [(predicted, true)] * 15
    assert drive(planner(1, "overhead-aware"), line(7), slots)[-1] == ([0], 6)
    assert drive(planner(1), line(7), slots)[-1] == ([3], 3)


def test_it_does_not_flap_between_two_equally_good_deployments():
    rng = np.random.default_rng(0)
    slots = [(cells := np.sort(rng.integers(20, size=400)), cells) for _ in range(60)]
    sites = [sites for sites, _ in drive(planner(3), line(20), slots)]
    assert sum(a != b for a, b in zip(sites, sites[1:])) <= 1


def test_it_follows_traffic_that_has_moved_for_good():
    morning, evening = np.repeat([2, 6], 200), np.repeat([22, 28], 200)
    results = drive(planner(2), line(31), [(morning, morning)] * 5 + [(evening, evening)] * 20)
    assert (results[4], results[-1]) == (([2, 6], 0), ([22, 28], 0))


def test_on_the_rush_hour_it_saves_a_fifth_of_the_objective(shared, cologne):
    trace = read_trace(shared / "data/cologne-rush/rush.tr.xz", topology=cologne, until_time=28800 + 200)
    settings = PlanSettings(10, "overhead-aware", predictor="last", deadline=60)
    played = [each[0] for each in rounds(cologne, trace, settings, [0], 0, 0)]
    greedy = summarise(play(cologne, played, settings))
    ours = summarise(play(cologne, played, settings.updated({"strategy": "tail-aware"})))
    assert ours["objective"] < 0.83 * greedy["objective"]
    assert ours["p99_latency"] <= greedy["p99_latency"]


@pytest.mark.parametrize("strategy", ["overhead-aware", "tail-aware", "swap", "greedy-average", "optimal"])
def test_a_target_takes_fewer_anchors_when_traffic_thins_out_and_more_at_once_when_it_returns(strategy):
    day, night = np.repeat([1, 10, 19, 28], 100), np.repeat([1, 28], 10)
    slots = [(day, day)] * 3 + [(night, night)] * 5 + [(day, day)] * 2
    results = drive(planner(None, strategy, target_latency=2, weights=(0.9, 0.05, 0.05)), line(30), slots)
    assert [len(sites) for sites, _ in results] == [4, 4, 4, 4, 4, 2, 2, 2, 4, 4]
    assert max(f1 for _, f1 in results) <= 2


def test_with_a_target_anchors_is_the_most():
    slot = slot_of([(1, -1, 10), (10, -1, 10), (19, -1, 10)])
    counts = [len(anchor_core.plan(line(20), slot, most, target_latency=0).sites) for most in (2, 3, 9)]
    assert counts == [2, 3, 3]


def test_a_target_out_of_reach_starts_only_the_anchors_that_help():
    topology = line(20, sites=[str(i) for i in range(10)])
    decision = anchor_core.plan(topology, slot_of([(1, -1, 10), (7, -1, 10), (19, -1, 10)]), target_latency=0)
    assert decision.sites == ["1", "7"]


def test_a_target_counts_the_anchors_that_capacity_needs():
    decision = anchor_core.plan(line(20, core="19"), slot_of([(2, -1, 100)]), target_latency=3, site_capacity=25)
    assert (len(decision.sites), decision.overflow) == (4, 0)
