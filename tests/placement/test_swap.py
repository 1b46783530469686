import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import anchor_core
from anchor_core.placement import swap
from anchor_core.placement.plan import decide
from anchor_core.placement.settings import PlanSettings
from tests.placement.cases import WEIGHTS, line, random_case, slot_of


@given(st.integers(0, 2**32), st.sampled_from(WEIGHTS), st.integers(1, 4), st.booleans())
def test_it_finds_the_best_mean_objective_of_small_cases(seed, weights, anchors, use_core):
    case = random_case(seed, stations=(6, 10), groups=(4, 12))
    anchors, core = min(anchors, len(case.sites)), [-1] * use_core
    decision = anchor_core.plan(case.topology, case.slot, anchors, strategy="swap", weights=weights, use_core=use_core)
    best = min(case.mean_objective(weights, sites, core) for sites in itertools.combinations(case.sites, anchors))
    assert case.mean_objective(weights, decision.site_indices.tolist(), core) == best


@pytest.mark.parametrize("stored", [0, 1 << 22])
def test_it_undoes_the_greedys_first_pick(stored, monkeypatch):
    monkeypatch.setattr(swap, "_STORED_ENTRIES", stored)
    slot = slot_of([(0, -1, 10), (5, -1, 3), (10, -1, 10)])
    assert anchor_core.plan(line(11), slot, 2).sites == ["0", "5"]
    assert anchor_core.plan(line(11), slot, 2, strategy="swap").sites == ["0", "10"]


@pytest.mark.parametrize(("name", "optimum"), [("pmed2", 4093), ("pmed4", 3034), ("pmed8", 4445)])
def test_it_reaches_proven_optima_of_or_library(shared, name, optimum):
    numbers = np.array((shared / f"data/orlib/{name}.txt").read_text().split(), dtype=int).reshape(-1, 3).tolist()
    (nodes, _, medians), lengths = numbers[0], {(min(i, j) - 1, max(i, j) - 1): cost for i, j, cost in numbers[1:]}
    topology = anchor_core.Topology(range(nodes), [(*ends, length) for ends, length in lengths.items()])
    slot = slot_of([(cell, -1, 1) for cell in range(nodes)])
    decision = decide(topology, slot, PlanSettings(medians, "swap", (1, 0, 0)), clock=lambda: 0.0)
    assert decision.mean_latency * nodes == pytest.approx(optimum)


@pytest.mark.parametrize("strategy", ["swap", "tail-aware"])
def test_the_plan_does_not_depend_on_the_machines_speed(shared, cologne, strategy):
    slot, settings = anchor_core.read_slot(shared / "cases/warm-30.json", cologne), PlanSettings(30, strategy)
    slow = itertools.count(0, 2e-5)
    plans = [decide(cologne, slot, settings, clock=clock) for clock in (lambda: 0.0, lambda: next(slow))]
    assert plans[0].sites == plans[1].sites and plans[0].objective == plans[1].objective


@pytest.mark.parametrize("strategy", ["swap", "tail-aware", "optimal"])
def test_a_search_stops_at_its_deadline_with_a_plan(shared, cologne, strategy):
    slot = anchor_core.read_slot(shared / "cases/warm-10.json", cologne)
    ticks = itertools.count()
    decision = decide(cologne, slot, PlanSettings(10, strategy, deadline=2), clock=lambda: next(ticks) / 20)
    assert next(ticks) / 20 < 2.5
    assert len(decision.sites) == 10 and decision.assignment.count.sum() == slot.count.sum()
