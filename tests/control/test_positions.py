"""Positions, the rules at the cells that they predict, and what of those is stored."""

import random
from collections import Counter

import numpy as np
import pytest

from anchor_core.control.messages import RestSession
from anchor_core.network import pipeline
from anchor_core.network.wiring import CORE
from tests.control.bench import B, Bench, C, D


def head_for(bench, vehicle, cell):
    when, xy = np.array([bench.world.clock.now]), bench.world.topology.xy[[cell]]
    bench.tell(lambda controller: controller.report_positions([vehicle.name], when, xy))
    bench.run(1.2)


def has_uplink_rule(bench, switch):
    return any(match[0] == pipeline.UPLINK for match in bench.world.plane.flows[switch])


def pinned_vehicle():
    bench = Bench()
    vehicle = bench.vehicle(C, by_rest=True)
    bench.pin(vehicle.name, C)
    bench.run(2)
    return bench, vehicle


def test_a_new_prediction_gets_its_rule_and_outlasts_a_crash():
    bench, vehicle = pinned_vehicle()
    head_for(bench, vehicle, D)
    assert has_uplink_rule(bench, D)
    bench.world.crash(0.1)
    bench.run(0.6)
    assert bench.shown(vehicle.name)["predicted_cell"] == "d" and has_uplink_rule(bench, D)
    assert bench.status()["settled"]


@pytest.mark.parametrize("dropped", [False, True])
def test_after_a_crash_a_move_waits_for_an_absent_switch_that_has_the_rule_of_a_prediction(dropped):
    bench, vehicle = pinned_vehicle()
    head_for(bench, vehicle, D)
    bench.world.unplugged.add(D)
    bench.world.disconnect(D)
    if dropped:
        head_for(bench, vehicle, C)
    bench.world.crash(0.1)
    bench.run(0.3)
    bench.pin(vehicle.name, B)
    bench.run(3)
    assert has_uplink_rule(bench, D) and bench.copy(C, vehicle.teid)
    bench.world.unplugged.clear()
    bench.world.connect(D)
    bench.run(3)
    assert bench.shown(vehicle.name)["anchor"] == "b" and not bench.copy(C, vehicle.teid)
    bench.judge.check_tidy()


def test_names_stay_in_order_while_ues_come_and_go(monkeypatch):
    monkeypatch.setattr("anchor_core.control.ues._MOST_INSERTED", 40)
    rng, controller = random.Random(0), Bench().world.controller
    ues, names = controller.queries._ues, [f"car{number}" for number in range(900)]
    for step in range(30):
        assert ues.in_order == sorted(ues.row)
        numbers = rng.sample(range(900), 200)
        arriving = [
            RestSession(names[n], bytes([10, 64, n // 250, n % 250 + 1]), n + 1, 1, C) for n in numbers[: step * 5]
        ]
        controller.provision(arriving, [names[n] for n in numbers[150:]])
    assert 256 < len(ues) < 900


def test_each_anchors_count_of_ues_follows_arrivals_moves_departures_and_restarts():
    rng, bench = random.Random(0), Bench(plan={"anchors": 2})
    present, seen = [], set()
    for step in range(40):
        present.append(bench.fleet.arrive(rng.choice([B, C, D]), True, step + 1))
        bench.run(rng.uniform(0.5, 1))
        bench.pin(rng.choice(present).name, rng.choice([CORE, B, D, None]))
        if step % 3 == 2:
            bench.fleet.leave(present.pop(rng.randrange(len(present))))
        if step % 10 == 9:
            bench.world.crash(0.1)
        bench.run(0.3)
        queries = bench.world.controller.queries
        wanted = Counter(one["anchor"] for one in queries.assignments(None, None, 100)["assignments"])
        shown = queries.anchors()
        assert {one["site"]: one["ues"] for one in (shown["core"], *shown["anchors"]) if one["ues"]} == wanted
        seen.update(wanted)
    assert seen >= {"core", "b", "d"}
