"""The default strategy, on small networks with a distant core and on an operator's."""

import numpy as np
import pytest

from anchor_core import Topology, read_topology, read_trace
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.simulation.run import play, summarise
from anchor_core.step import Fleet, Planner
from tests.placement.cases import far_core
from tests.placement.drives import drive


def convoy(cells, dwell=6, cars=3, parked=15):
    return np.repeat([*np.repeat(cells, dwell), *[cells[-1]] * parked], cars).reshape(-1, cars)


@pytest.mark.parametrize("react", [True, False])
@pytest.mark.parametrize(("cars", "dwell"), [(1, 6), (3, 6), (50, 2), (3, 1)])
def test_one_anchor_follows_a_convoy_there_and_back(cars, dwell, react):
    there = drive(far_core(8), convoy(range(8), dwell, cars), 1, react)
    assert there["f1"][-1] == 0 and (dwell < 6 or max(there["f1"]) == 1)
    assert drive(far_core(8), convoy([*range(8), *range(7, -1, -1)], dwell, cars), 1, react)["f1"][-1] == 0


@pytest.mark.parametrize(("leaving", "staying"), [(5, 15), (1, 19), (10, 10), (1, 500)])
@pytest.mark.parametrize("way", [[0, 1, 2, 3, 4], [0, 4], [0, 1]])
def test_cars_that_drive_off_and_park_get_an_anchor_and_the_others_keep_theirs(leaving, staying, way):
    away = convoy(way, cars=leaving)
    run = drive(far_core(5), np.hstack([away, np.zeros((len(away), staying), int)]), 2)
    assert run["latency"][-1].max() == 0
    assert max(latency[leaving:].max() for latency in run["latency"]) == 0


@pytest.mark.parametrize("limits", [{}, {"max_relocations": 50}], ids=str)
@pytest.mark.parametrize("cars", [1, 20])
@pytest.mark.parametrize("dwell", [1, 2, 3, 4])
def test_cars_on_a_border_start_no_second_anchor(dwell, cars, limits):
    assert sum(drive(far_core(4), convoy([1, 2] * 30, dwell, cars, parked=0), 1, **limits)["started"]) == 1


def test_a_car_that_flips_at_random_seldom_moves_its_anchor():
    flips = (np.random.default_rng(seed).integers(1, 3, 40) for seed in range(40))
    assert max(sum(drive(far_core(4), cells, 1)["started"]) for cells in flips) <= 2


def test_full_sites_on_a_border_settle_on_both_sides_of_it():
    run = drive(far_core(9), convoy([3, 5] * 60, 1, cars=4, parked=0), 2, site_capacity=2)
    assert sum(run["started"]) <= 5 and run["sites"][40:] == [["3", "5"]] * 79 and not any(run["overflow"])


def test_full_sites_gather_round_a_crowd_and_follow_it():
    run = drive(far_core(20), convoy([2, 15], 10, cars=30), 3, site_capacity=10)
    assert (run["sites"][5], run["sites"][-1]) == (["1", "2", "3"], ["14", "15", "16"])
    assert not any(run["overflow"])


def test_spare_anchors_are_spread_out_wherever_the_first_car_is():
    for first in (0, 14, 29):
        sites = [int(site) for site in drive(far_core(30), [first] * 2, 5)["sites"][0]]
        assert first in sites and max(min(abs(cell - site) for site in sites) for cell in range(30)) <= 6


def test_ues_stay_on_the_core_where_it_is_nearest_and_the_anchor_serves_the_others():
    topology = Topology(["dc", "mid", "far"], [(0, 1, 1), (1, 2, 9)], core="dc", sites=["far"])
    cells = np.tile(np.repeat([0, 2], [15, 5]), (6, 1))
    for limits in ({}, {"site_capacity": 5}, {"max_relocations": 0}):
        run = drive(topology, cells, 1, **limits)
        assert (run["anchors"][-1], run["overflow"][-1]) == ([-1] * 15 + [2] * 5, 0)
    assert drive(topology, cells, 1, site_capacity=3)["overflow"][-1] == 2
    assert drive(topology.restricted(sites=topology.ids), cells, 1)["sites"][-1] == ["far"]


def test_no_ue_is_left_on_a_core_whose_place_is_only_our_guess():
    guessed = Topology("abc", [(0, 1, 1), (1, 2, 1)], sites=["a"])
    assert drive(guessed.with_core_on("b"), [1, 1], 1)["anchors"] == [[-1]]
    assert drive(guessed.with_core_on("elsewhere"), [1, 1], 1)["anchors"] == [[0]]
    assert guessed.restricted(core="c").with_core_on("b").core == "c"


def test_a_restart_keeps_the_running_sites_and_a_drain_replaces_only_its_own():
    topology, fleet = far_core(20), Fleet(np.array([2, 9, 17]), np.array([3, 9, 16]))
    planner = Planner(PlanSettings(3, predictor="last"))
    assert planner.step(topology, fleet, [3, 9, 16]).sites.tolist() == [3, 9, 16]
    assert planner.step(topology, fleet, [3, 9, 16], barred=[9]).sites.tolist() == [3, 8, 16]


def test_a_preview_foresees_an_exchange_and_does_not_hasten_it():
    topology, fleet = far_core(5), Fleet(np.array([1]), np.array([0]))
    previewed, alone = (Planner(PlanSettings(1, predictor="last")) for _ in range(2))
    for _ in range(20):
        planners = (previewed.twin(previewed.settings), previewed, alone)
        (sites,) = {tuple(planner.step(topology, fleet, [0]).sites) for planner in planners}
        if sites != (0,):
            break
    assert sites == (1,)


def test_without_overheads_it_follows_at_once_and_without_latency_never():
    assert drive(far_core(5), [0, 4, 4], 1, weights=(1, 0, 0))["sites"] == [["0"], ["4"]]
    assert drive(far_core(5), [0] + [4] * 50, 1, weights=(0, 1, 1))["sites"][-1] == ["0"]


def rush(shared, topology, seconds):
    trace = read_trace(shared / "data/cologne-rush/rush.tr.xz", topology=topology, until_time=28800 + seconds)
    return [each[0] for each in rounds(topology, trace, PlanSettings(predictor="last"), [0], 0, 0)]


def test_on_an_operators_network_it_is_as_near_as_replanning_with_far_fewer_moves(shared):
    topology = read_topology(shared / "networks/operator.json")
    full = rush(shared, topology, 300)
    one, known = full[0].cells[:1], np.append(0, np.full(len(full[0].cells) - 1, -1))
    early = [Round(0, 0, one[:0], one, known[1:2]), Round(1, 5, one, one, known[:1])]
    for played in (full, [*early, Round(2, 10, one, full[0].cells, known), *full[1:]]):
        records = list(play(topology, played, PlanSettings(10), react=True))
        ours, theirs = (
            summarise(records),
            summarise(play(topology, played, PlanSettings(10, "greedy-average"), react=True)),
        )
        assert ours["f1"] <= 1.05 * theirs["f1"] and ours["relocations"] <= 0.7 * theirs["relocations"]
        assert records[-1]["f1"] <= 1.75


def test_on_cologne_it_matches_the_greedy_and_a_distant_core_does_not_stop_it(shared, cologne, anchorctl, tmp_path):
    played = rush(shared, cologne, 200)
    for anchors in (5, 10, 15, 20, 25, 30):
        ours, greedy = (
            summarise(play(cologne, played, PlanSettings(anchors, name))) for name in ("steady", "overhead-aware")
        )
        assert ours["objective"] <= 1.02 * greedy["objective"]
    changes = "--latency-from", "distance", "--link-overhead", 0.1, "--core-distance", 10
    anchorctl("topology", shared / "data/cologne/koln_bs.txt", *changes, "--export", tmp_path / "ms.json")
    records = list(play(read_topology(tmp_path / "ms.json"), played, PlanSettings(10), react=True))
    assert all(record["relocations"] and record["f1"] < 0.65 for record in records)


def test_a_full_site_is_passed_over_even_if_every_anchor_costs_nothing():
    assert drive(far_core(3), [0, 0], 1, weights=(0, 0, 1), site_capacity=0)["overflow"] == [1]
