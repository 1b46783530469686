from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import anchor_core
from anchor_core.placement.plan import decide
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import Slot
from anchor_core.placement.strategies import STRATEGIES
from anchor_core.step import Fleet, Planner
from tests.placement.cases import WEIGHTS, far_core, line, per_vehicle, random_case, slot_of

LIMITS = st.fixed_dictionaries(
    {
        "site_capacity": st.none() | st.integers(0, 20),
        "site_throughput": st.none() | st.sampled_from([0, 1, 4.5, 12]),
        "link_bandwidth": st.none() | st.sampled_from([0, 1, 3.3, 10]),
        "max_relocations": st.none() | st.integers(0, 12),
        "use_core": st.booleans(),
        "weights": st.sampled_from(WEIGHTS),
    }
)
NEEDING_NO_MAP = [name for name in STRATEGIES if "kmeans" not in name]


def breaches(case, assigned, limits):
    """The limits that are exceeded when each vehicle is on its site of `assigned`."""
    topology, used = case.topology, Counter()
    for (cell, _), site, load in zip(case.vehicles, assigned, case.slot.load.repeat(case.slot.count)):
        if site != -1:
            used["site_capacity", site] += 1
            used["site_throughput", site] += load
            path = min(case.paths[cell, site])
            for link in zip(path, path[1:]):
                used["link_bandwidth", tuple(sorted(link))] += load
    found = []
    for (kind, where), amount in used.items():
        own = topology.bandwidth.get(where, np.inf) if kind == "link_bandwidth" else getattr(topology, kind)[where]
        limit = own if own < np.inf or limits.get(kind) is None else limits[kind]
        if amount > limit + 1e-8:
            found.append((kind, where))
    return found


@pytest.mark.parametrize("strategy", NEEDING_NO_MAP)
@settings(max_examples=50)
@given(seed=st.integers(0, 2**32), anchors=st.integers(1, 4), limits=LIMITS, bar=st.booleans())
def test_no_plan_exceeds_a_capacity_or_the_cap(strategy, seed, anchors, limits, bar):
    case = random_case(seed, groups=(0, 14), limits=True)
    barred = case.slot.deployed[:1] if bar else ()
    anchors = min(anchors, len(case.sites) - len(barred))
    chosen = PlanSettings(anchors, strategy, deadline=30, **limits)
    decision = decide(case.topology, case.slot, chosen, barred=barred)
    sites, assigned, current = decision.site_indices.tolist(), per_vehicle(decision), [a for _, a in case.vehicles]

    assert np.bincount(*decision.assignment[:2], len(case.slot.count)).tolist() == case.slot.count.tolist()
    assert set(assigned) <= {*sites, -1} and set(sites) <= set(case.sites) - set(barred)
    assert not breaches(case, assigned, limits)
    assert decision.relocations == sum(-1 != old != new != -1 for old, new in zip(current, assigned))
    cap = limits["max_relocations"]
    if cap is not None:
        assert decision.relocations <= cap
        if not breaches(case, current, limits) and not set(barred) & set(current):
            assert sum(-1 != old != new for old, new in zip(current, assigned)) <= cap
    if strategy != "centralized":
        assert len(sites) == anchors or (cap is not None and anchors < len(sites) <= len(case.slot.deployed))
        if strategy == "steady":  # It also leaves UEs on the core where that is nearest.
            assert decision.overflow <= assigned.count(-1)
        elif not limits["use_core"]:
            assert decision.overflow == assigned.count(-1)


@given(seed=st.integers(0, 2**32), limits=LIMITS)
def test_a_ue_overflows_only_if_no_open_site_has_room_for_it(seed, limits):
    case = random_case(seed, groups=(6, 14), limits=True)
    limits = {**limits, "use_core": False, "max_relocations": None}
    decision = anchor_core.plan(case.topology, case.slot, 2, **limits)
    assigned = per_vehicle(decision)
    for vehicle in np.flatnonzero(np.array(assigned) == -1):
        for site in decision.site_indices.tolist():
            assert breaches(case, [*assigned[:vehicle], site, *assigned[vehicle + 1 :]], limits)


@pytest.mark.parametrize("strategy", sorted(set(STRATEGIES) - {"centralized"}))
def test_every_strategy_fills_its_sites_and_counts_the_rest(strategy):
    slot = slot_of([(cell, -1, 10) for cell in range(9)])
    decision = anchor_core.plan(far_core(9), slot, 3, strategy=strategy, site_capacity=25)
    assert sorted(Counter(per_vehicle(decision)).values()) == [15, 25, 25, 25]
    assert decision.overflow == 15


def test_a_full_site_sheds_the_ues_that_lose_least():
    slot = slot_of([(0, 0, 6), (2, 0, 6), (6, 6, 1)], deployed=(0, 6))
    decision = anchor_core.plan(line(7, sites=["0", "6"]), slot, 2, site_capacity=8)
    assert list(zip(*map(list, decision.assignment))) == [(0, 6, 0), (1, 2, 0), (1, 4, 6), (2, 1, 6)]


def test_a_loaded_site_sheds_one_heavy_ue_rather_than_many_light_ones():
    planner = Planner(PlanSettings(2, predictor="last", site_throughput=10, ue_load=1))
    fleet = Fleet(np.full(7, 1), np.zeros(7, dtype=int), load=np.array([1, 1, 6, 1, np.nan, 1, 0.5]))
    step = planner.step(far_core(5, sites=["0", "4"]), fleet, deployed=[0, 4])
    assert step.assigned.tolist() == [0, 0, 4, 0, 0, 0, 0]


def test_a_narrow_link_sends_ues_the_other_way():
    topology = line(7, sites=["0", "6"], bandwidth={(0, 1): 3.0})
    decision = anchor_core.plan(topology, slot_of([(2, -1, 40)]), 2, ue_load=0.1)
    assert Counter(per_vehicle(decision)) == {0: 30, 6: 10}


def test_a_small_site_gives_way_to_a_large_neighbour():
    topology = line(5, site_capacity=np.array([5, 5, 5, 100, 5.0]))
    decision = anchor_core.plan(topology, slot_of([(2, -1, 50)]), 1)
    assert (decision.sites, decision.overflow) == (["3"], 0)


def test_the_cap_goes_to_the_ues_that_gain_most():
    slot = slot_of([(7, 0, 5), (8, 0, 2), (0, 0, 50), (8, 8, 50), (8, -1, 9)], deployed=(0, 8))
    decision = anchor_core.plan(line(9), slot, 2, max_relocations=3)
    moved = [(0, 4, 0), (0, 1, 8), (1, 2, 8), (2, 50, 0), (3, 50, 8), (4, 9, 8)]
    assert list(zip(*map(list, decision.assignment))) == moved


def run(planner, topology, cell, anchor, deployed, slots):
    for _ in range(slots):
        step = planner.step(topology, Fleet(cell, anchor), deployed)
        yield step, int((step.assigned != anchor).sum())
        anchor, deployed = step.assigned, step.sites


def test_surplus_sites_drain_within_the_cap_and_then_close():
    cell = np.repeat([0, 4, 8], [40, 10, 60])
    planner = Planner(PlanSettings(2, predictor="last", max_relocations=4))
    steps = list(run(planner, line(9), cell, cell, [0, 4, 8], 4))
    assert [moved for _, moved in steps] == [4, 4, 2, 0]
    assert [step.sites.tolist() for step, _ in steps] == [[0, 4, 8], [0, 4, 8], [0, 8], [0, 8]]


def test_an_anchor_larger_than_the_cap_still_follows_its_ues():
    cell, anchor = np.repeat([0, 20], [60, 12]), np.repeat([0, 10], [60, 12])
    planner = Planner(PlanSettings(2, predictor="last", max_relocations=5, weights=(1, 0, 0)))
    steps = list(run(planner, far_core(21), cell, anchor, [0, 10], 8))
    assert max(moved for _, moved in steps) <= 5
    assert steps[-1][0].assigned.tolist() == cell.tolist()


def test_ues_of_a_barred_site_beyond_the_cap_wait_on_the_core():
    planner = Planner(PlanSettings(1, predictor="last", max_relocations=4))
    step = planner.step(line(5), Fleet(np.full(10, 0), np.full(10, 0)), deployed=[0], barred=[0])
    assert (Counter(step.assigned.tolist()), step.overflow) == ({1: 4, -1: 6}, 6)


def test_limits_that_do_not_bind_change_nothing(shared, cologne):
    slot = anchor_core.read_slot(shared / "cases/warm-10.json", cologne)
    loaded = Slot(slot.cell, slot.anchor, slot.count, slot.deployed, np.linspace(0, 1, len(slot.cell)))
    wide = dict.fromkeys(("site_capacity", "site_throughput", "link_bandwidth", "max_relocations"), 20_000)
    assert per_vehicle(anchor_core.plan(cologne, loaded, 10, **wide)) == per_vehicle(
        anchor_core.plan(cologne, slot, 10)
    )
