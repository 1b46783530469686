"""Reacting between slots."""

import numpy as np
import pytest

from anchor_core import read_topology, read_trace, simulate
from anchor_core.placement.reaction import react
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.strategies import STRATEGIES
from anchor_core.simulation.rounds import rounds
from anchor_core.simulation.run import Player, play, summarise
from anchor_core.step import Fleet, Planner
from tests.placement.cases import far_core
from tests.simulation.test_rules import LINE, trace

pytestmark = pytest.mark.filterwarnings("ignore:.*--max-gap")

# From an independent implementation: f1, the 99th percentile and f3.
COLOGNE = {
    ("last", False): {10: (5.210084, 10.890756, 1324.445378), 30: (3.403361, 10.462185, 2075.277311)},
    ("oracle", False): {10: (5, 9.478992, 1332.806723), 30: (3, 5.613445, 2090.201681)},
    ("last", True): {10: (5, 9.016807, 1334.714286), 30: (3, 4.907563, 2092.369748)},
}
# a hands over from 0 to 4, b stays at 4, and c arrives at 1.
MOVES = trace((0, 0, 0), (0, 1, 4), (5, 0, 4), (5, 1, 4), (5, 2, 1))


def test_cologne_rush_gives_the_reference_table(shared):
    topology = read_topology(shared / "data/cologne/koln_bs.txt")
    chunks = read_trace(shared / "data/cologne-rush/rush.tr.xz", topology=topology).stream(list)
    for (predictor, reacting), rows in COLOGNE.items():
        played = [each[0] for each in rounds(topology, chunks, PlanSettings(predictor=predictor), [0], 0, 0)]
        for anchors, expected in rows.items():
            means = summarise(play(topology, played, PlanSettings(anchors, "overhead-aware"), react=reacting))
            assert (means["f1"], means["p99_latency"], means["f3"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "latency", "f3", "overflow"),
    [
        ({"react": False}, 4 + 0 + 1, 0, 0),
        ({}, 0 + 0 + 1, 4, 0),
        ({"weights": (0.2, 0.4, 0.4)}, 4 + 0 + 1, 0, 0),  # The move costs more than it gains.
        ({"weights": (0.2, 0.4, 0.4), "strategy": "greedy-average"}, 0 + 0 + 1, 4, 0),  # Its rule is the nearest.
        ({"max_relocations": 0}, 4 + 0 + 1, 0, 0),
        ({"site_capacity": 1}, 4 + 0 + 1, 0, 1),
        ({"site_capacity": 2}, 0 + 0 + 1, 4, 0),
    ],
)
def test_a_ue_that_arrives_or_hands_over_takes_its_cheapest_anchor(options, latency, f3, overflow):
    given = {"strategy": "overhead-aware", "predictor": "last", "shadowing": 0, "react": True, **options}
    run = simulate(LINE, MOVES, 2, **given)
    assert run.slots["sites"] == [["0", "4"]]
    assert (run.means["mean_latency"] * 3, run.means["f3"], run.means["overflow"]) == (latency, f3, overflow)
    assert run.means["relocations"] == (f3 > 0)


def test_a_barred_site_takes_no_new_ue_and_keeps_its_own():
    settings = PlanSettings(2, "overhead-aware", predictor="last")
    step = Planner(settings).step(LINE, Fleet(np.array([0, 4]), np.array([-1, -1])), [])
    cell, anchor = np.array([4, 3, 4]), np.array([0, 4, -1])
    assert react(LINE, settings, step.decision, cell, anchor, np.arange(3), barred=[4]).assigned.tolist() == [0, 4, 0]


@pytest.mark.parametrize("strategy", list(STRATEGIES))
def test_every_strategy_reacts_within_the_limits(town, strategy):
    topology = read_topology(town[1])
    settings = PlanSettings(3, strategy, predictor="last", site_capacity=14, max_relocations=3, deadline=0.05)
    first, *others = (each[0] for each in rounds(topology, read_trace(town[3]), settings, [0], 9.83, 0))
    player, placed = Player(topology, settings, first, react=True), 0
    for each in others:
        record, anchor = player.play(each), player.fleet.anchor
        assert np.bincount(anchor[anchor >= 0]).max(initial=0) <= 14 and record["relocations"] <= 3
        assert set(anchor.tolist()) <= {-1, *player.deployed}
        placed += (anchor[each.before < 0] >= 0).sum()
    assert bool(placed) == (strategy != "centralized")


@pytest.mark.parametrize("seed", range(20))
def test_no_reaction_overfills_a_link_or_a_site_and_none_that_fits_is_left_out(seed):
    rng, size = np.random.default_rng(seed), 7
    line = far_core(size)
    settings = PlanSettings(3, predictor="last", link_bandwidth=6, site_throughput=14, ue_load=1)
    before, load = rng.integers(size, size=20), rng.integers(1, 3, 28).astype(float)
    step = Planner(settings).step(line, Fleet(before, np.full(20, -1), load=load[:20]), [])
    cell, anchor = np.append(before, rng.integers(size, size=8)), np.append(step.assigned, [-1] * 8)

    def fits(anchor):
        links, sites = np.zeros(size), np.zeros(size)
        for at, site, mbit in zip(cell, anchor, load):
            if site >= 0:
                links[min(at, site) : max(at, site)] += mbit
                sites[site] += mbit
        return links.max() <= 6 and sites.max() <= 14

    anchor[20:] = react(line, settings, step.decision, cell, anchor, np.arange(20, 28), load=load).assigned
    assert fits(anchor)
    for ue in 20 + np.flatnonzero(anchor[20:] < 0):
        assert not any(fits(np.where(np.arange(28) == ue, site, anchor)) for site in step.sites)
