"""The other strategies, a latency target and `size`, where the core is far away."""

import json

import numpy as np
import pytest

import anchor_core
from tests.placement.cases import far_core
from tests.placement.drives import RandomNetwork, drive
from tests.placement.test_steady import convoy


@pytest.mark.parametrize("strategy", ["tail-aware", "swap", "overhead-aware"])
def test_anchors_follow_a_convoy_with_the_core_40_ms_away(strategy):
    assert drive(far_core(8, away=40), convoy(range(8)), 1, strategy=strategy)["f1"][-1] == 0


@pytest.mark.parametrize("times", [1, 10])
@pytest.mark.parametrize("way", [[0] * 6 + [4], [0] * 6 + [2, 4], [0, 4]])
def test_tail_aware_leaves_parked_cars_alone_after_others_skip_cells(way, times):
    away = convoy(way, 1, cars=5 * times, parked=25)
    run = drive(far_core(5), np.hstack([away, np.zeros((len(away), 15 * times), int)]), 2, strategy="tail-aware")
    assert max(latency[5 * times :].max() for latency in run["latency"]) == 0 == run["f1"][-1]


@pytest.mark.parametrize("dwell", [1, 2, 3])
def test_swap_does_not_restart_a_upf_for_a_car_on_a_border_yet_goes_back_when_it_stays(dwell):
    run = drive(far_core(4), convoy([1, 2] * 20 + [1], dwell, cars=1, parked=10), 1, strategy="swap")
    assert sum(run["started"][:-10]) <= 2 and run["f1"][-1] == 0


@pytest.mark.parametrize("strategy", ["steady", "overhead-aware", "tail-aware"])
@pytest.mark.parametrize("seed", range(6))
def test_no_anchor_is_shed_while_the_target_is_missed(seed, strategy):
    network = RandomNetwork(seed)
    run = drive(network.topology(), network.cells, None, react=seed % 2, strategy=strategy, target_latency=0.25)
    assert run["on_target"] == [f1 <= 0.25 + 1e-9 for f1 in run["f1"]]
    for met, before, after in zip(run["on_target"], run["open_anchors"], run["open_anchors"][1:]):
        assert met or after >= before


def test_a_target_moves_a_ue_that_the_weights_would_leave():
    cells = np.column_stack([np.zeros(12, int), np.full(12, 3), np.repeat([0, 2], 6)])
    assert drive(far_core(4, sites=["0", "3"]), cells, 2)["f1"][-1] == 2
    assert max(drive(far_core(4, sites=["0", "3"]), cells, 2, target_latency=1)["f1"]) == 1


def test_a_car_on_a_border_gets_an_anchor_on_each_side_if_the_target_needs_that():
    run = drive(far_core(4), convoy([1, 2] * 20, 1, cars=1, parked=0), None, target_latency=0)
    assert (all(run["on_target"][4:]), run["sites"][-1], sum(run["started"][8:])) == (True, ["1", "2"], 0)


@pytest.fixture
def files(tmp_path):
    """Three cars pass eight sites, a millisecond apart."""
    (tmp_path / "road.json").write_text(json.dumps(far_core(8).to_node_link()))
    rows = (f"{5 * slot},car{car},{cell}\n" for (slot, car), cell in np.ndenumerate(convoy(range(8), parked=0)))
    (tmp_path / "log.csv").write_text("time,ue,cell\n" + "".join(rows))
    return "--topology", tmp_path / "road.json", "--trace", tmp_path / "log.csv"


def test_simulate_says_how_often_the_target_is_met(anchorctl, files):
    done = anchorctl("simulate", *files, "--target-latency", 0.5, "--sites", "0,1", "--react")
    # The cars are within the target for 5 scored slots in cell 0, and for 5 in cell 1 once its anchor runs.
    assert "met in only 10 of 47 slots" in done.stderr and "share of slots on target" in done.stdout
    assert anchorctl("simulate", *files, "--target-latency", 7, "--json")["on_target"] == 1


def test_size_names_sites_that_meet_the_target_without_moving(anchorctl, files):
    result = anchorctl("size", *files, "--target-latency", 1, "--json")
    assert (result["strategy"], result["anchors"], len(result["sites"]), result["moving_anchors"]) == (
        "steady",
        4,
        4,
        1,
    )
    run = anchor_core.simulate(files[1], files[3], 4, sites=result["sites"], react=True)
    assert np.mean(np.array(run.slots["f1"]) <= 1) == result["met"] >= 0.95


def test_size_says_0_where_the_core_suffices(anchorctl, files):
    result = anchorctl("size", *files, "--target-latency", 22, "--json")
    assert (result["anchors"], result["sites"], result["met"], result["moving_anchors"]) == (0, [], 1, 0)


def test_a_report_says_where_we_put_the_core_and_that_latency_is_one_way(anchorctl, files, tmp_path):
    (tmp_path / "links").write_text("from,to,latency\n" + "".join(f"{i},{i + 1},0.5\n" for i in range(7)))
    words = "simulate", "--topology", tmp_path / "links", *files[2:], "--strategy", "centralized"
    chosen, named = anchorctl(*words), anchorctl(*words, "--core", 7)
    assert "one-way" in chosen.stdout and "The core is at 3, the most central" in chosen.stdout
    assert "core: 3, the most central" in chosen.stderr
    assert "The core is at 7." in named.stdout and "central station" not in named.stdout + named.stderr
