import itertools

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import anchor_core
from anchor_core.placement.plan import decide
from anchor_core.placement.settings import PlanSettings
from tests.placement.cases import WEIGHTS, line, per_vehicle, random_case, slot_of
from tests.placement.test_limits import LIMITS, breaches


def every_plan(case, anchors, core):
    for sites in itertools.combinations(case.sites, anchors):
        splits = [itertools.combinations_with_replacement([*sites, *core], n) for n in case.slot.count]
        for parts in itertools.product(*splits):
            yield sites, [site for part in parts for site in part]


@settings(max_examples=50)
@given(st.integers(0, 2**32), st.sampled_from(WEIGHTS), st.integers(1, 2), st.booleans())
def test_it_equals_brute_force(seed, weights, anchors, use_core):
    case = random_case(seed, stations=(4, 7), groups=(3, 4) if use_core else (4, 5), most=4)
    best = min(case.weigh(weights, *case.terms(*plan)) for plan in every_plan(case, anchors, [-1] * use_core))
    decision = anchor_core.plan(
        case.topology, case.slot, anchors, strategy="optimal", weights=weights, use_core=use_core
    )
    assert case.weigh(weights, *case.terms(decision.site_indices.tolist(), per_vehicle(decision))) == best
    assert (decision.objective, decision.bound) == pytest.approx((float(best), float(best)))


@settings(max_examples=50)
@given(st.integers(0, 2**32), LIMITS)
def test_it_equals_brute_force_under_limits(seed, limits):
    case = random_case(seed, stations=(3, 6), groups=(3, 4), most=3, limits=True)
    cap, weights = limits["max_relocations"], limits["weights"]
    allowed = [
        (0 if limits["use_core"] else assigned.count(-1), case.weigh(weights, *case.terms(sites, assigned)))
        for sites, assigned in every_plan(case, 2, [-1])
        if not breaches(case, assigned, limits)
        and (cap is None or sum(-1 != old != new for (_, old), new in zip(case.vehicles, assigned)) <= cap)
    ]
    assume(allowed)
    overflow, best = min(allowed)
    decision = anchor_core.plan(case.topology, case.slot, 2, strategy="optimal", **limits)
    assert (decision.overflow, decision.objective, decision.bound) == pytest.approx(
        (overflow, float(best), float(best))
    )


def test_it_splits_a_group_to_move_no_more_ues_than_the_percentile_needs():
    slot = slot_of([(0, 0, 80), (9, 0, 20)], deployed=(0, 9))
    decision = anchor_core.plan(line(10), slot, 2, strategy="optimal")
    assert (decision.f1, decision.f3, decision.relocations) == (0, 90, 10)


def test_it_reaches_four_hops_on_cologne_where_the_greedy_has_five(shared, cologne):
    slot = anchor_core.read_slot(shared / "cases/cold-10.json", cologne)
    decision = anchor_core.plan(cologne, slot, 10, strategy="optimal")
    assert (anchor_core.plan(cologne, slot, 10).f1, decision.f1) == (5, 4)
    assert decision.bound == pytest.approx(0.5 * 4 / 35 + 0.25 * 10 / 247)


@pytest.mark.parametrize("ticks", [0, 30, 300])
@pytest.mark.parametrize("seed", range(5))
def test_cut_short_it_still_brackets_the_optimum(seed, ticks):
    case = random_case(seed, stations=(12, 16), groups=(20, 30))
    optimum = anchor_core.plan(case.topology, case.slot, 3, strategy="optimal").objective
    clock = itertools.chain([0.0] * (ticks + 1), itertools.repeat(99.0))
    cut = decide(case.topology, case.slot, PlanSettings(3, "optimal", deadline=9), clock=lambda: next(clock))
    assert cut.bound - 1e-12 <= optimum <= cut.objective + 1e-12
    assert cut.objective <= anchor_core.plan(case.topology, case.slot, 3).objective + 1e-12
