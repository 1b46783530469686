"""Each baseline against an answer worked out by hand, or by a naive version that shares no code with it."""

import collections
import itertools
import math
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core import InputError, Slot, Topology, plan
from anchor_core.placement.plan import decide
from anchor_core.placement.settings import PlanSettings

CHOOSING = [
    "static-kmeans",
    "random",
    "greedy-percentile",
    "greedy-average",
    "kmeans",
    "kmeans-greedy",
    "modularity-greedy",
]


def network(size, links, **options):
    return Topology([str(i) for i in range(size)], links, **options)


def slot_of(ues, deployed=()):
    return Slot(np.array(list(ues), int), np.full(len(ues), -1), np.array(list(ues.values()), int), deployed)


def sites(topology, ues, anchors, strategy, **settings):
    return [int(site) for site in plan(topology, slot_of(ues), anchors, strategy=strategy, **settings).sites]


def villages(**options):
    """A chain of three villages far apart, each of three stations: 0 1 2, 3 4 5 and 6 7 8."""
    xy = [(10_000 * (i // 3) + [0, 100, 300][i % 3], 0) for i in range(9)]
    return network(9, [(i, i + 1, 1) for i in range(8)], xy=xy, **options)


def random_case(seed):
    """Latencies are tenths, whose sums tie exactly as fractions but not as floats."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 13))
    graph = nx.Graph([(i, int(rng.integers(i))) for i in range(1, size)])
    graph.add_edges_from(rng.choice(size, 2, replace=False).tolist() for _ in range(size // 2))
    for edge in graph.edges.values():
        edge["weight"] = Fraction(int(rng.integers(1, 5)), 10)
    allowed = sorted(rng.choice(size, rng.integers(1, size + 1), replace=False).tolist())
    links = [(i, j, float(weight)) for i, j, weight in graph.edges(data="weight")]
    topology = network(size, links, xy=rng.integers(0, 4, (size, 2)) * 100, sites=map(str, allowed))
    ues = collections.Counter(rng.integers(size, size=rng.integers(1, 40)).tolist())
    return topology, dict(nx.all_pairs_dijkstra_path_length(graph)), allowed, ues, int(rng.integers(len(allowed))) + 1


@pytest.mark.parametrize("strategy", ["greedy-percentile", "greedy-average"])
@given(st.integers(0, 10**6))
def test_the_greedy_baselines_equal_a_naive_version(strategy, seed):
    topology, latency, allowed, ues, anchors = random_case(seed)

    def badness(chosen):
        each = sorted(min(latency[cell][site] for site in chosen) for cell in ues.elements())
        return (each[math.ceil(Fraction(9, 10) * len(each)) - 1] if strategy == "greedy-percentile" else 0, sum(each))

    chosen = []
    for _ in range(anchors):
        chosen.append(min((site for site in allowed if site not in chosen), key=lambda site: badness([*chosen, site])))
    assert sites(topology, ues, anchors, strategy) == sorted(chosen)


def test_the_percentile_and_the_mean_lead_to_different_sites():
    assert sites(villages(), {0: 8, 8: 2}, 1, "greedy-average") == [0]
    assert sites(villages(), {0: 8, 8: 2}, 1, "greedy-percentile") == [4]


def test_centralized_leaves_everyone_on_the_core():
    decision = plan(villages(), slot_of({0: 1, 5: 3}), 2, strategy="centralized")
    assert (decision.sites, decision.f1, decision.f2, decision.f3, decision.mean_latency) == ([], 4, 0, 0, 1.75)


def test_random_draws_every_pair_equally_often_and_repeats_with_its_seed():
    topology, settings = villages(sites="0246"), PlanSettings(anchors=2, strategy="random")
    draws = [tuple(decide(topology, slot_of({0: 1}), settings, number=number).sites) for number in range(600)]
    counts = collections.Counter(draws)
    assert set(counts) == set(itertools.combinations("0246", 2))
    assert all(70 < count < 130 for count in counts.values())
    assert tuple(decide(topology, slot_of({0: 1}), settings, number=7).sites) == draws[7]


def test_static_kmeans_takes_each_villages_middle_wherever_the_ues_are():
    assert sites(villages(), {0: 50}, 3, "static-kmeans") == [1, 4, 7]
    assert sites(villages(sites="02358"), {8: 1}, 3, "static-kmeans") == [0, 3, 8]


def test_static_kmeans_does_not_change_from_slot_to_slot():
    xy = np.random.default_rng(0).random((60, 2)) * 5000
    topology, memory = network(60, [(0, i, 1) for i in range(1, 60)], xy=xy), {}
    settings = PlanSettings(anchors=9, strategy="static-kmeans")
    assert (
        len({tuple(decide(topology, slot_of({k: 1}), settings, memory=memory, number=k).sites) for k in range(5)}) == 1
    )


def test_kmeans_clusters_only_the_cells_with_ues_and_does_not_weigh_them():
    # The centres are at 133 m, nearest to station 1, and at 20,150 m, nearest to the empty station 7.
    assert sites(villages(), {0: 90, 1: 1, 2: 1, 6: 1, 8: 9}, 2, "kmeans") == [1, 7]


def test_kmeans_greedy_takes_the_median_of_each_clusters_ues():
    assert sites(villages(), {0: 90, 1: 1, 2: 1, 6: 1, 8: 9}, 2, "kmeans-greedy") == [0, 8]


@pytest.mark.parametrize(
    ("anchors", "expected"),
    [(3, [2, 7, 12]), (2, [7, 12]), (4, [1, 2, 7, 12])],
    ids=["as found", "merged", "cut"],
)
def test_modularity_greedy_finds_three_cliques(anchors, expected):
    # Cliques 0–5, 6–9 and 10–14 in a chain. The smallest is nearer the first. The largest is cut around 0 and 1,
    # its two most distant members, and those equally near to both go with 0.
    cliques = [range(6), range(6, 10), range(10, 15)]
    links = [(i, j, 1) for clique in cliques for i, j in itertools.combinations(clique, 2) if (i, j) != (0, 1)]
    topology = network(15, [*links, (5, 6, 1), (9, 10, 2)])
    ues = {**dict.fromkeys(range(15), 1), 2: 10, 7: 30, 12: 35}
    assert sites(topology, ues, anchors, "modularity-greedy") == expected


@pytest.mark.parametrize("strategy", CHOOSING)
@given(st.integers(0, 10**6), st.booleans())
def test_a_baseline_opens_exactly_n_allowed_sites_and_puts_ues_on_the_nearest(strategy, seed, empty):
    topology, latency, allowed, ues, anchors = random_case(seed)
    ues = {} if empty else ues
    decision = plan(topology, slot_of(ues), anchors, strategy=strategy)
    chosen = set(map(int, decision.sites))
    assert len(chosen) == anchors and chosen <= set(allowed)
    for cell, site in zip(ues, decision.assignment.site):
        assert latency[cell][site] == min(latency[cell][each] for each in chosen)


@pytest.mark.parametrize("strategy", ["kmeans", "kmeans-greedy", "modularity-greedy"])
def test_anchors_that_no_cluster_needs_stay_where_they_run(strategy):
    assert plan(villages(), slot_of({2: 5}, deployed=(6, 8)), 3, strategy=strategy).sites == ["2", "6", "8"]


@pytest.mark.parametrize("strategy", ["static-kmeans", "kmeans", "kmeans-greedy"])
def test_kmeans_says_that_it_needs_coordinates(strategy):
    with pytest.raises(InputError, match="needs coordinates"):
        sites(network(2, [(0, 1, 1)]), {0: 1}, 1, strategy)
