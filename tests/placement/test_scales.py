"""What lies outside the cells and sites changes no decision, on seeded random networks."""

from collections import defaultdict

import numpy as np
import pytest

from anchor_core import Topology
from anchor_core.placement.strategies import STRATEGIES
from tests.placement.drives import RandomNetwork, drive

VARIATIONS = [{"core": 4000.0}, {"idle": 30}, {"split": True}, {"unit": 1000.0}]
# `optimal` leaves ties to its solver, and Louvain's communities depend on the order of the links.
EXACT = sorted(set(STRATEGIES) - {"optimal", "modularity-greedy"})


def decisions(network, variation, slots=None, **settings):
    run = drive(network.topology(**variation), network.cells[:slots], network.anchors, **settings)
    return run["sites"], run["anchors"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("strategy", EXACT)
def test_the_cores_distance_idle_switches_repeaters_and_the_unit_change_no_decision(strategy, seed):
    network = RandomNetwork(seed, slots=12)
    plain = decisions(network, {}, strategy=strategy)
    for variation in VARIATIONS:
        assert decisions(network, variation, strategy=strategy) == plain, variation


@pytest.mark.parametrize("seed", range(6))
def test_nor_do_they_change_the_optimum_or_the_communities(seed):
    network = RandomNetwork(seed, slots=2)
    runs = [drive(network.topology(**each), network.cells[[0, 0]], 2, strategy="optimal") for each in [{}, *VARIATIONS]]
    assert [run["objective"][0] for run in runs] == pytest.approx(runs[0]["objective"] * len(runs))
    network.cells = np.tile(np.arange(network.size), (2, 1))
    for variation in ({"core": 4000.0}, {"idle": 30}):
        assert decisions(network, variation, strategy="modularity-greedy") == decisions(
            network, {}, strategy="modularity-greedy"
        )


@pytest.mark.parametrize("limits", [{}, {"site_capacity": 6}, {"max_relocations": 2}], ids=str)
@pytest.mark.parametrize("seed", range(20))
def test_for_the_default_an_unused_remote_cell_changes_nothing_either(seed, limits):
    network = RandomNetwork(seed)
    plain = decisions(network, {}, **limits)
    for variation in [*VARIATIONS, {"remote": "cell"}, {"remote": "site"}]:
        assert decisions(network, variation, **limits) == plain, variation


@pytest.mark.parametrize("strategy", ["steady", "overhead-aware"])
@pytest.mark.parametrize("seed", range(20))
def test_no_ue_has_over_three_times_the_latency_of_its_nearest_open_anchor(seed, strategy):
    network = RandomNetwork(seed)
    topology = network.topology(core=[0.05, 40][seed % 2])
    run = drive(topology, network.cells, network.anchors, strategy=strategy)
    been_at = defaultdict(list)
    for present, sites, anchors, latency in zip(network.cells[1:], run["sites"], run["anchors"], run["latency"]):
        running = [topology.index[site] for site in sites + ["dc"] * (strategy == "steady")]
        for ue, anchor, its_latency in zip(np.flatnonzero(present >= 0), anchors, latency):
            path = been_at[ue]
            path += [anchor] * (path[-1:] != [anchor])
            has_gone_back_twice = len(path) >= 4 and path[-4:-2] == path[-2:]  # Such a UE is damped.
            assert has_gone_back_twice or its_latency <= 3 * topology.latency[running, present[ue]].min() + 1e-9


def test_the_objective_divides_by_the_cells_and_sites_alone():
    links = [(0, 1, 0.5), (1, 2, 1.5), (2, 3, 15), (0, 4, 9)]
    topology = Topology(["a", "switch", "b", "dc", "idle"], links, core="dc", cells="a,b", sites="a,b")
    run = drive(topology, [0, 2, 2], 1, react=False, strategy="greedy-average")
    assert (run["f1"], run["f2"], run["f3"]) == ([2, 0], [1, 1.1], [0, 2])
    assert run["objective"] == pytest.approx([0.5 * 2 / 2 + 0.25 * 1 / 2, 0.25 * 1.1 / 2 + 0.25 * 2 / 2])


def test_idle_switches_do_not_pull_a_core_that_we_choose():
    links = [(i, i + 1, 1) for i in range(8)]
    assert Topology("abcuvwxyz", links, cells="a,b,c", sites="a,b,c").core == "b"
