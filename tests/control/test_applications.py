"""Edge applications on the model network. The bench's judge walks every packet meanwhile."""

import pytest

from anchor_core.control.applications import deliveries
from anchor_core.control.applications.applications import Applications
from anchor_core.control.sessions.moving.consent import Consent
from anchor_lab.model import schedule
from anchor_lab.model.application import Application
from anchor_lab.model.tap import Violation
from tests.control.bench import B, Bench, C, D
from tests.control.test_smf import SUPI, establish

SLOW = {"slot_seconds": 5, "weights": "1,0,0"}


def told(application):
    return [("early" if one.early else "late", one.move.origin, one.move.destination) for one in application.heard]


def anchor(bench, vehicle):
    return bench.shown(vehicle.name)["anchor"]


def until(bench, condition, seconds=30):
    deadline = bench.world.clock.now + seconds
    while not condition():
        assert bench.world.clock.now < deadline
        bench.run(0.01)
    return bench.world.clock.now


def planned_move(habit="answer lost", **options):
    """A vehicle at c hands over to b, and the one anchor follows. Returns when the application hears."""
    bench = Bench(plan=SLOW, **options)
    vehicle = bench.vehicle(C, seconds=6)
    application = Application(bench.world)
    application.habits = (habit,)
    bench.fleet.hand_over(vehicle, B)
    until(bench, lambda: application.heard)
    return bench, vehicle, application


def test_a_move_is_copied_while_it_waits_steered_on_the_answer_and_then_reported():
    bench, vehicle, application = planned_move()
    bench.run(1)
    assert bench.copy(B, vehicle.teid) and bench.judge.serving(vehicle)[0] == C
    assert "an edge application has yet to acknowledge" in bench.shown(vehicle.name)["reason"]
    assert bench.status()["last_slot"]["complete"] and bench.status()["last_slot"]["relocations"] == 1
    application.answer(application.heard[0].move, True)
    bench.run(0.03)
    assert anchor(bench, vehicle) == "b"
    assert told(application) == [("early", "c", "b"), ("late", "c", "b")]
    assert [one.asks for one in application.heard] == [True, False]


@pytest.mark.parametrize("seconds", [0.5, 2])
def test_with_no_answer_the_move_goes_ahead_after_ack_seconds(seconds):
    bench, vehicle, application = planned_move(ack_seconds=seconds)
    asked = bench.world.clock.now
    assert until(bench, lambda: anchor(bench, vehicle) == "b") - asked == pytest.approx(seconds, abs=0.03)
    application.answer(application.heard[0].move, False)
    bench.run(1)
    assert application.counts["answers too late"] == 1 and anchor(bench, vehicle) == "b"


def test_a_refusal_lasts_until_the_next_plan_through_handovers_and_a_restart():
    bench, vehicle, application = planned_move("refuses")
    slot = bench.status()["slot"]
    for cell in (C, B):
        bench.run(0.3)
        bench.fleet.hand_over(vehicle, cell)
    bench.run(0.3)
    bench.world.crash(0.2)
    bench.run(2)
    assert (anchor(bench, vehicle), bench.copy(B, vehicle.teid), bench.status()["slot"]) == ("c", None, slot)
    assert "an edge application has refused" in bench.shown(vehicle.name)["reason"]
    assert told(application) == [("early", "c", "b")]
    application.habits = ("approves",)
    until(bench, lambda: anchor(bench, vehicle) == "b")
    assert bench.status()["slot"] == slot + 1
    assert application.heard[0].move.id != application.heard[1].move.id


@pytest.mark.parametrize("order", ["pin", "drain"])
def test_a_refusal_cannot_stop_a_pin_or_a_drain(order):
    bench = Bench(plan=SLOW)
    vehicle, application = bench.vehicle(C, seconds=6), Application(bench.world)
    application.habits = ("refuses",)
    bench.tell(lambda controller: controller.pin(vehicle.name, D) if order == "pin" else controller.drain(C, True))
    asked = until(bench, lambda: application.heard)
    assert until(bench, lambda: anchor(bench, vehicle) != "c") - asked < 0.1
    assert application.counts["moves refused"] == 1


def test_leaving_a_failed_anchor_never_waits():
    bench = Bench(plan=SLOW)
    bench.vehicle(C, seconds=6)
    application = Application(bench.world)
    application.habits = ("answer lost",)
    bench.judge.excused.add(("anchor", C))
    bench.world.kill_upf(C)
    asked = until(bench, lambda: application.heard)
    assert until(bench, lambda: len(application.heard) == 2) - asked < 0.05
    assert told(application) == [("early", "c", "core"), ("late", "c", "core")] and not application.heard[0].asks


def test_a_waiting_move_outlasts_a_restart_and_is_asked_again_under_its_id():
    bench, vehicle, application = planned_move()
    bench.run(0.5)
    bench.world.crash(3)
    bench.run(4)
    assert anchor(bench, vehicle) == "c"
    assert [one.move for one in application.heard] == [application.heard[0].move] * 2
    application.answer(application.heard[0].move, True)
    bench.run(0.05)
    assert anchor(bench, vehicle) == "b"


def test_a_restart_while_a_move_drains_does_not_report_it_again():
    bench = Bench(plan=SLOW, drain_seconds=2)
    vehicle, application = bench.vehicle(C, by_rest=True, seconds=9), Application(bench.world)
    application.habits = ("answer lost",)
    bench.pin(vehicle.name, B)
    until(bench, lambda: ("late", "c", "b") in told(application))
    bench.run(0.3)
    bench.world.crash(0.2)
    bench.run(4)
    assert told(application) == [("early", "c", "b"), ("late", "c", "b")]


def test_a_move_waits_for_every_application_that_acknowledges_and_has_not_left():
    bench = Bench(plan=SLOW, ack_seconds=3)
    vehicle = bench.vehicle(C, seconds=6)
    Application(bench.world, "quick")
    slow, listener = Application(bench.world, "slow"), Application(bench.world, "listener", acknowledges=False)
    slow.habits = listener.habits = ("answer lost",)
    bench.pin(vehicle.name, B)
    bench.run(1)
    assert anchor(bench, vehicle) == "c"
    bench.tell(lambda controller: controller.unsubscribe("slow"))
    bench.run(0.05)
    assert anchor(bench, vehicle) == "b" and (len(slow.heard), len(listener.heard)) == (1, 2)


def test_an_application_that_hangs_delays_only_its_own_ues():
    bench = Bench(plan=SLOW)
    stuck, other, free = [bench.vehicle(C, seconds=2) for _ in range(3)]
    Application(bench.world, "hanging", stuck.address).habits = ("hangs",)
    well = Application(bench.world, "well", other.address)
    for vehicle in (stuck, other, free):
        bench.pin(vehicle.name, B)
    bench.run(0.6)
    assert [anchor(bench, vehicle) for vehicle in (stuck, other, free)] == ["c", "b", "b"]
    assert {one.move.ue for one in well.heard} == {other.name}


def test_a_ues_other_session_waits_too_even_if_it_needs_no_new_copy():
    bench = Bench(plan=SLOW)
    bench.associate()
    for n in (1, 2):
        establish(bench, address=bytes([10, 64, 9, n]), teid=n, seid=n, more=[SUPI])
    bench.run(7)
    (name,) = bench.world.controller.queries.ue_names()
    Application(bench.world, address=bytes([10, 64, 9, 2])).habits = ("answer lost",)
    bench.pin(name, -1)
    bench.run(1.9)
    assert -1 not in [session.steered_to for session in bench.sessions]
    bench.run(0.2)
    assert [session.anchor for session in bench.sessions] == [-1, -1]


def test_an_application_that_was_down_gets_what_it_missed_in_order_even_after_a_restart():
    bench = Bench(plan=SLOW)
    vehicle, application = bench.vehicle(C, seconds=6), Application(bench.world, acknowledges=False)
    application.habits = ("down",)
    for site in (B, D):
        bench.pin(vehicle.name, site)
        bench.run(2)
    bench.world.crash(1)
    application.habits = ("approves",)
    bench.run(2)
    assert told(application) == [("early", "c", "b"), ("late", "c", "b"), ("early", "b", "d"), ("late", "b", "d")]


def test_a_move_that_is_called_off_before_the_application_hears_is_not_reported():
    bench = Bench(plan=SLOW)
    vehicle, application = bench.vehicle(C, seconds=6), Application(bench.world)
    application.habits = ("down",)
    for site in (B, C):
        bench.pin(vehicle.name, site)
        bench.run(1)
    application.habits = ("approves",)
    bench.run(3)
    assert application.attempts and not application.heard


def test_a_dead_application_costs_an_attempt_a_second_and_what_it_is_owed_is_given_up():
    bench = Bench(plan=SLOW)
    vehicles = [bench.vehicle(C, seconds=0.02) for _ in range(50)]
    bench.run(6)
    application = Application(bench.world)
    application.habits = ("down",)
    for vehicle in vehicles:
        bench.pin(vehicle.name, B)
    bench.run(36)
    assert application.attempts <= deliveries.WINDOW + 5 + 36
    counts = bench.world.controller.queries.applications()
    assert (counts["notifications"]["given_up"], counts["notifications_owed"], counts["answers"]["none"]) == (
        100,
        0,
        50,
    )
    assert not bench.world.stored["notification"] and not bench.world.stored["question"]


def test_with_no_subscription_a_move_asks_nobody(monkeypatch):
    for method in ("ask", "tell", "is_awaited", "is_refused"):
        monkeypatch.setattr(Consent, method, None)
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.pin(vehicle.name, B)
    bench.run(1)
    assert anchor(bench, vehicle) == "b"


@pytest.mark.parametrize(
    ("owner", "method", "complaint"),
    [
        (Consent, "is_awaited", "before the application has answered|has refused"),
        (Consent, "is_refused", "has refused"),
        (Applications, "move_made", "last told|the source in the late"),
        (deliveries.Deliveries, "finished", "last told"),
    ],
)
def test_the_schedules_catch_a_controller_that_wrongs_an_application(owner, method, complaint, monkeypatch):
    monkeypatch.setattr(schedule, "APPLICATION_SHARE", 1)
    monkeypatch.setattr(owner, method, lambda *_: None)
    with pytest.raises(Violation, match=complaint):
        for seed in range(50):
            schedule.run_schedule(seed)
