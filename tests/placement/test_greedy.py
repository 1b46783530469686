import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import anchor_core
from anchor_core.placement import greedy
from tests.placement.cases import WEIGHTS, line, per_vehicle, random_case, slot_of


def naive_greedy(case, anchors, weights, use_core=False):
    core, chosen = [-1] * use_core, []
    for _ in range(anchors):
        others = [site for site in case.sites if site not in chosen]
        chosen.append(min(others, key=lambda site: case.mean_objective(weights, [*chosen, site], core)))
    chosen.sort()
    assigned = [
        min(chosen + core, key=lambda site: (case.cost(weights, cell, anchor, site), site != anchor or site == -1))
        for cell, anchor in case.vehicles
    ]
    return chosen, assigned


def test_the_reference_plans_match(shared, cologne):
    lines = (shared / "cases/expected-plans.jsonl").read_text().splitlines()
    assert len(lines) == 7
    for expected in map(json.loads, lines):
        slot = anchor_core.read_slot(shared / "cases" / expected["slot"], cologne)
        decision = anchor_core.plan(cologne, slot, anchors=expected["anchors"], weights=expected["weights"])
        assert decision.sites == expected["sites"]
        for term in ("f1", "f2", "f3", "objective"):
            assert getattr(decision, term) == pytest.approx(expected[term], abs=1e-8)


@settings(max_examples=250)
@given(st.integers(0, 2**32), st.sampled_from(WEIGHTS), st.integers(1, 5), st.booleans())
def test_it_equals_a_naive_per_vehicle_greedy_on_weighted_graphs(seed, weights, anchors, use_core):
    case = random_case(seed)
    anchors = min(anchors, len(case.sites))
    decision = anchor_core.plan(case.topology, case.slot, anchors, weights=weights, use_core=use_core)
    sites, assigned = naive_greedy(case, anchors, weights, use_core)
    assert (decision.site_indices.tolist(), per_vehicle(decision)) == (sites, assigned)
    terms = case.terms(sites, assigned)
    assert (decision.f1, decision.f2, decision.f3) == pytest.approx([float(term) for term in terms])
    assert decision.objective == pytest.approx(float(case.weigh(weights, *terms)))


@pytest.mark.parametrize("seed", range(30))
def test_the_path_for_large_networks_gives_the_same_answers(seed, monkeypatch):
    monkeypatch.setattr(greedy, "_TABLE_BYTES", 0)
    monkeypatch.setattr(greedy, "_BLOCK_BYTES", 150)
    case, weights = random_case(seed, stations=(7, 12), groups=(8, 20)), WEIGHTS[seed % len(WEIGHTS)]
    decision = anchor_core.plan(case.topology, case.slot, 4, weights=weights, use_core=seed % 4 == 0)
    assert (decision.site_indices.tolist(), per_vehicle(decision)) == naive_greedy(case, 4, weights, seed % 4 == 0)


@pytest.mark.parametrize("unit", [True, False])
def test_long_rows_give_the_same_answers_and_leave_numpy_as_it_was(unit, monkeypatch):
    rng, stations, buffer = np.random.default_rng(0), greedy._LONG_ROW + 9, np.getbufsize()
    links = [(i, int(rng.integers(i)), 1 if unit else rng.uniform(0.1, 2)) for i in range(1, stations)]
    topology = anchor_core.Topology(list(map(str, range(stations))), links)
    slot = anchor_core.Slot(np.arange(stations), rng.choice([3, 40], stations), rng.integers(1, 9, stations), (3, 40))
    long = anchor_core.plan(topology, slot, 12).sites
    assert np.getbufsize() == buffer
    monkeypatch.setattr(greedy, "_LONG_ROW", 2 * stations)
    assert long == anchor_core.plan(topology, slot, 12).sites


def test_one_ue_among_a_billion_still_decides():
    slot = slot_of([(0, -1, 500_000_000), (4, -1, 500_000_001)])
    assert anchor_core.plan(line(5), slot, 1).sites == ["4"]


@pytest.mark.parametrize(("alpha", "site"), [(0.33, 0), (1 / 3, 0), (0.34, 6)])
def test_a_ue_leaves_an_open_anchor_only_above_the_knee(alpha, site):
    slot = slot_of([(6, 0, 1), (0, 0, 50), (6, 6, 50)], deployed=(0, 6))
    assert anchor_core.plan(line(7), slot, 2, weights=alpha).assignment.site.tolist() == [site, 0, 6]


def test_a_slot_without_ues_keeps_what_runs():
    decision = anchor_core.plan(line(6), slot_of([], deployed=(3, 5)), 2)
    assert (decision.sites, decision.objective) == (["3", "5"], 0)


def test_start_and_stop_costs_enter_the_objective():
    slot = slot_of([(5, -1, 10)], deployed=(0,))
    decision = anchor_core.plan(line(6), slot, 1, start_cost=2, stop_cost=4)
    assert (decision.sites, decision.f2) == (["5"], 6)
    assert decision.objective == pytest.approx(0.25 * 6 / (6 * 4))
    assert np.isfinite(anchor_core.plan(line(6), slot, 1, start_cost=0, stop_cost=0).objective)
