"""The default strategy in the controller, with the core 15 ms from a road of eight sites."""

from anchor_core.network.numbering import lab_inventory
from tests.control.bench import Bench
from tests.control.test_reacting import anchor
from tests.placement.cases import far_core


def road(**plan):
    topology = far_core(8)
    inventory = lab_inventory(topology.ids, topology.links, topology.core_index, cells=range(8), sites=range(8))
    return Bench((topology, inventory), {"react": True, **plan})


def drive(bench, cars, cells, seconds):
    for cell in cells:
        for car in cars:
            bench.fleet.hand_over(car, cell)
        bench.run(seconds)


def test_one_anchor_follows_a_convoy_through_a_restart_and_leaves_a_pinned_car_behind():
    bench = road()
    pinned, *cars = (bench.vehicle(0, seconds=0.1) for _ in range(4))
    bench.run(10)
    bench.pin(pinned.name, 0)
    drive(bench, [pinned, *cars], range(1, 4), 7)
    assert [anchor(bench, car) for car in (pinned, *cars)] == [0, 3, 3, 3]
    bench.world.crash(0.1)
    bench.run(3)
    assert (anchor(bench, cars[0]), bench.status()["anchors_stopped"]) == (3, 0)
    drive(bench, cars, range(4, 8), 7)
    assert [anchor(bench, car) for car in (pinned, *cars)] == [0, 7, 7, 7]


def test_a_drained_site_is_left_at_once_and_is_taken_again_when_it_is_free():
    bench = road()
    car = bench.vehicle(0, seconds=10)
    bench.tell(lambda controller: controller.drain(0, True))
    bench.run(2)
    assert anchor(bench, car) == 1
    bench.tell(lambda controller: controller.drain(0, False))
    bench.run(20)
    assert anchor(bench, car) == 0


def test_the_status_has_the_share_of_slots_on_target():
    assert road().status()["latency_target"] is None
    bench = road(target_latency=0.5)
    near = bench.vehicle(0, seconds=30)
    assert bench.status()["latency_target"]["met"] and anchor(bench, near) == 0
    good = bench.status()["latency_target"]
    bench.vehicle(7, seconds=10)  # One anchor cannot serve both.
    now = bench.status()["latency_target"]
    assert (now["target"], now["met"], now["slots"]) == (0.5, False, good["slots"] + 10)
    assert round(now["on_target"] * now["slots"]) == round(good["on_target"] * good["slots"])
