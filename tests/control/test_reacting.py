"""Between plans: arrivals and handovers, damping, and uplink that finds no rule."""

import random

import numpy as np
import pytest

from anchor_core.network.numbering import lab_inventory
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Msg
from anchor_core.placement.strategies import STRATEGIES
from anchor_core.topology import Topology
from tests.control.bench import Bench

WEST, EAST, SLOT = 0, 6, 5


def line():
    """Seven cells in a row, with a distant core behind the middle one. Only the two ends are sites."""
    links, xy = [*((i, i + 1, 1.0) for i in range(6)), (3, 7, 15.0)], [*((400 * i, 0) for i in range(7)), (1200, 9000)]
    topology = Topology([*"0123456", "dc"], links, xy=xy, core="dc", sites=["0", "6"], cells=[*"0123456"])
    return topology, lab_inventory(topology.ids, topology.links, topology.core_index, sites=[WEST, EAST])


def started(**plan):
    """Both anchors run, and a slot has just begun."""
    bench = Bench(line(), {"anchors": 2, "slot_seconds": SLOT, "react": True, "weights": (1, 0, 0), **plan})
    bench.residents = [bench.vehicle(cell, seconds=0.05) for cell in (WEST, EAST)]
    bench.run(2 * SLOT)
    return bench


def anchor(bench, vehicle):
    """Where its packets really go."""
    site = bench.judge.serving(vehicle)[0]
    assert bench.judge.uplink(vehicle).mac == bench.world.wiring.sites[site].n3.mac
    return site


def hand_over(bench, vehicle, cell, seconds=0.05):
    bench.fleet.hand_over(vehicle, cell)
    bench.run(seconds)
    return anchor(bench, vehicle)


def moves(bench, vehicle, stage="planned"):
    events = (data for name, data in bench.world.events if name == "relocations" and data["stage"] == stage)
    return [move for data in events for move in data["moves"] if move["ue"] == vehicle.name]


def until_live(bench, vehicle):
    began = bench.world.clock.now
    while not vehicle.live:
        bench.run(0.001)
        assert bench.world.clock.now < began + 3
    return bench.world.clock.now - began


@pytest.mark.parametrize("by_rest", [False, True])
def test_a_new_session_is_acknowledged_once_its_edge_anchor_serves_it_and_the_core_holds_it(by_rest):
    bench = started()
    vehicle = bench.vehicle(5, by_rest, seconds=0)
    assert until_live(bench, vehicle) < 0.1
    assert anchor(bench, vehicle) == EAST and bench.copy(CORE, vehicle.teid)
    assert "cheapest open anchor" in bench.shown(vehicle.name)["reason"]


def test_a_new_session_is_not_acknowledged_while_the_core_lacks_it():
    bench = started()
    let_through = bench.hold_back(CORE, Msg.ESTABLISHMENT)
    vehicle = bench.vehicle(5, seconds=0.6)
    assert not vehicle.live
    let_through()
    until_live(bench, vehicle)
    assert bench.copy(CORE, vehicle.teid)


def test_a_silent_edge_anchor_delays_a_new_session_by_a_second_and_the_core_then_serves_it():
    bench = started()
    bench.hold_back(EAST, Msg.ESTABLISHMENT)
    vehicle = bench.vehicle(5, seconds=0)
    assert until_live(bench, vehicle) == pytest.approx(1, abs=0.05)
    assert anchor(bench, vehicle) == CORE


@pytest.mark.parametrize("strategy", sorted(set(STRATEGIES) - {"centralized"}))
@pytest.mark.parametrize("by_rest", [False, True])
def test_a_handover_moves_the_ue_at_once_under_every_strategy(strategy, by_rest):
    bench = started(strategy=strategy)
    vehicle = bench.vehicle(1, by_rest, seconds=0.3)
    assert (anchor(bench, vehicle), hand_over(bench, vehicle, 5)) == (WEST, EAST)
    assert [move["why"] for move in moves(bench, vehicle)] == ["reaction"] * 2


def test_without_reacting_it_waits_for_the_plan():
    bench = started(react=False)
    vehicle = bench.vehicle(1, seconds=0.3)
    assert (anchor(bench, vehicle), hand_over(bench, bench.residents[0], 5)) == (CORE, WEST)
    bench.run(SLOT)
    assert (anchor(bench, vehicle), anchor(bench, bench.residents[0])) == (WEST, EAST)


def test_a_ue_that_wakes_elsewhere_moves_at_once():
    bench = started()
    bench.fleet.go_idle(bench.residents[0])
    bench.run(0.1)
    assert hand_over(bench, bench.residents[0], 5) == EAST


def test_a_restarted_controller_reacts_before_its_first_plan():
    bench = started()
    bench.world.crash(0.1)
    bench.run(1.5)
    assert hand_over(bench, bench.residents[0], 5) == EAST


@pytest.mark.parametrize(
    "order",
    [
        lambda controller, name: controller.pin(name, WEST),
        lambda controller, name: controller.pause(True),
        lambda controller, name: controller.drain(EAST, True),
    ],
)
def test_pins_pauses_and_drains_hold(order):
    bench = started()
    vehicle = bench.residents[0]
    bench.tell(lambda controller: order(controller, vehicle.name))
    assert hand_over(bench, vehicle, 5, seconds=1) == WEST


def test_a_full_site_takes_nobody():
    bench = started(site_capacity=2)
    arrivals = [bench.vehicle(5, seconds=0.1) for _ in range(3)]
    assert [anchor(bench, vehicle) for vehicle in arrivals] == [EAST, WEST, CORE]
    assert hand_over(bench, bench.residents[0], 6, seconds=0.5) == WEST


def test_max_relocations_counts_the_reactions_of_a_slot():
    bench = started(max_relocations=1)
    assert [hand_over(bench, vehicle, cell) for vehicle, cell in zip(bench.residents, (5, 1))] == [EAST, EAST]
    bench.run(SLOT)
    assert anchor(bench, bench.residents[1]) == WEST


def test_a_move_back_waits_a_slot_from_leaving_even_across_a_plan():
    bench = started()
    bench.run(2)
    vehicle = bench.residents[0]
    assert hand_over(bench, vehicle, 4, seconds=0.5) == EAST
    assert hand_over(bench, vehicle, 2, seconds=SLOT - 0.6) == EAST
    assert "left 0 only just now" in bench.shown(vehicle.name)["reason"]
    bench.run(0.2)
    assert anchor(bench, vehicle) == WEST
    assert [move["why"] for move in moves(bench, vehicle)[1:]] == ["reaction", "return"]


def test_a_ue_between_two_cells_moves_once_a_slot_at_most():
    bench = started()
    vehicle = bench.residents[0]
    for cell in [4, 2] * 20:
        hand_over(bench, vehicle, cell, seconds=0.37)
    assert 1 <= len(moves(bench, vehicle)[1:]) <= 40 * 0.37 / SLOT + 1


def test_on_the_default_weights_a_ue_that_keeps_going_back_waits_ever_longer_and_ends_on_its_right_anchor():
    bench = started(weights=(0.5, 0.25, 0.25))
    vehicle = bench.residents[0]
    bench.vehicle(WEST, seconds=0.05)  # It keeps that anchor running.
    for cell in [EAST, WEST] * 12:
        hand_over(bench, vehicle, cell, seconds=SLOT + 0.1)
    assert 3 < len(moves(bench, vehicle)[1:]) <= 7  # Of 24 handovers.
    assert hand_over(bench, vehicle, EAST, seconds=8 * SLOT) == EAST


def test_a_prediction_does_not_pull_a_ue_back_from_its_true_cell():
    bench = started()
    bench.run(3)
    vehicle, now = bench.residents[0], np.array([bench.world.clock.now])
    bench.tell(lambda controller: controller.report_positions([vehicle.name], now, np.array([[400.0, 0.0]])))
    assert hand_over(bench, vehicle, 4, seconds=SLOT + 0.5) == EAST
    assert bench.shown(vehicle.name)["predicted_cell"] == "1"
    assert len(moves(bench, vehicle)[1:]) == 1


def test_a_drain_is_not_damped():
    bench = started()
    bench.run(4)
    assert hand_over(bench, bench.residents[0], 5) == EAST
    bench.tell(lambda controller: controller.drain(EAST, True))
    bench.run(1.5)
    assert anchor(bench, bench.residents[0]) == WEST


def test_a_foreseen_handover_finds_its_anchor_and_its_rule_ready():
    bench = started()
    vehicle, now = bench.residents[0], np.array([bench.world.clock.now])
    bench.tell(lambda controller: controller.report_positions([vehicle.name], now, np.array([[2000.0, 0.0]])))
    bench.run(SLOT + 1)
    rules, copies = bench.world.plane.version, len(bench.sent_to(EAST, Msg.ESTABLISHMENT))
    assert hand_over(bench, vehicle, 5) == EAST
    assert (bench.world.plane.version, len(bench.sent_to(EAST, Msg.ESTABLISHMENT))) == (rules, copies)


def test_a_plan_made_before_a_handover_does_not_undo_it():
    bench = started()
    controller = bench.world.controller
    slots = controller._planning._slots
    slots.next_at = bench.world.clock.now
    job = controller.at(bench.world.clock.now).begin_slot()
    job.run(lambda: 0.0)
    assert hand_over(bench, bench.residents[0], 5, seconds=0.5) == EAST
    bench.tell(lambda controller: controller.finish_slot(job))
    bench.run(1)
    assert anchor(bench, bench.residents[0]) == EAST


@pytest.mark.parametrize("cell", range(7))
def test_uplink_that_finds_no_rule_reaches_its_own_anchor(cell):
    """From cells 1 and 2 it must turn back at the core's switch."""
    bench = started()
    vehicle = bench.residents[0]
    vehicle.cell = cell  # The core is not told.
    assert anchor(bench, vehicle) == WEST


@pytest.mark.parametrize("seed", range(8))
def test_random_traffic_never_overfills_a_site(seed):
    draws, bench = random.Random(seed), started(site_capacity=3, weights=(0.5, 0.25, 0.25))
    vehicles = bench.residents + [bench.vehicle(draws.randrange(7), seconds=0.1) for _ in range(draws.randint(2, 5))]
    for _ in range(40):
        vehicle = draws.choice(vehicles)
        hand_over(bench, vehicle, (vehicle.cell + draws.randrange(1, 7)) % 7, seconds=draws.uniform(0.4, 0.6))
        targets = [bench.shown(each.name)["target"] for each in vehicles]
        assert max(targets.count("0"), targets.count("6")) <= 3
