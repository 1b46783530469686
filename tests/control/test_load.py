"""More than the core UPF's pace allows. The pace is a tenth of the default, and so are the fleets and their rates."""

import random
import statistics
from collections import Counter

import pytest

from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.wire import decode
from anchor_lab.model.tap import Tap
from tests.control.bench import B, Bench, C, D
from tests.control.test_smf import establish

RATE = 50


class City(Tap):
    """Vehicles with a volume threshold, from an SMF with Open5GS's timers, on Open5GS's UPFs."""

    def __init__(self, rate=RATE, plan=None, **options):
        self.bench = bench = Bench(smf="open5gs", plan={"slot_seconds": 5, **(plan or {})}, pfcp_rate=rate, **options)
        self.fleet, self.clock, self._rng = bench.fleet, bench.world.clock, random.Random(0)
        self.at_core = []  # When the core's UPF began a transaction about a session, be it ours or its own.
        self.handovers = []  # When each began, and how long it took.
        bench.world.taps.append(self)
        bench.world.batching, self.clock.after_step = True, lambda: None  # The judge would walk every UE each time.

    def upf_heard(self, site, datagram):
        if site == CORE and datagram[1] in (Msg.ESTABLISHMENT, Msg.MODIFICATION, Msg.DELETION):
            self.at_core.append(self.clock.now)

    def upf_sent(self, site, datagram):
        if site == CORE and datagram[1] == Msg.REPORT:
            self.at_core.append(self.clock.now)

    @property
    def live(self):
        return [vehicle for vehicle in self.fleet.vehicles if vehicle.live]

    def repeat(self, action, per_second, seconds):
        """At random times. It returns at once."""
        for _ in range(round(per_second * seconds)):
            self.clock.later(self._rng.uniform(0, seconds), action)

    def attach(self):
        self.fleet.arrive(C, False, len(self.fleet.vehicles) + 1)

    def fill(self, count, per_second=0.9 * RATE):
        for turn in range(count):
            self.clock.later(turn / per_second, self.attach)
        self.clock.run(count / per_second + 1)
        assert len(self.live) == count

    def hand_over(self):
        vehicle, began = self._any(), self.clock.now
        self.fleet.hand_over(vehicle, vehicle.cell, lambda: self.handovers.append((began, self.clock.now - began)))

    def leave_with_usage(self, vehicle=None):
        vehicle = vehicle or self._any()
        self.bench.judge.send(vehicle, 100)
        self.fleet.leave(vehicle)

    def unbilled(self):
        left = [vehicle for vehicle in self.fleet.vehicles if vehicle.leaving]
        assert {vehicle.carried for vehicle in left} == {100}
        return [vehicle.name for vehicle in left if vehicle.billed != 100]

    def busiest_second(self):
        return max(Counter(map(int, self.at_core)).values())

    def median_handover(self, since=0):
        return statistics.median(seconds for began, seconds in self.handovers if began >= since)

    def _any(self):
        return self._rng.choice([vehicle for vehicle in self.live if not vehicle.busy])


def test_the_readings_after_a_burst_of_attaches_keep_to_the_pace_delay_no_handover_and_come_to_an_end():
    city = City()
    city.bench.tell(lambda controller: controller.pause(True))
    city.fill(300)
    city.bench.tell(lambda controller: controller.pause(False))
    city.repeat(city.hand_over, 0.6 * RATE, 90)
    city.clock.run(90)
    assert city.busiest_second() <= 1.15 * RATE
    assert city.median_handover(since=30) < 0.05  # At this pace, a token comes every 20 ms.
    city.clock.run(1)
    assert city.bench.status()["settled"] and city.bench.anchor(CORE)["ues"] == 0


def test_a_session_that_starts_on_its_edge_anchor_costs_the_core_no_reading():
    city = City(plan={"react": True})
    city.fill(1)
    city.clock.run(10)
    before = len(city.bench.sent_to(CORE, Msg.REPORT + 1))
    city.repeat(city.attach, 1.25 * RATE, 8)  # So many that each waits a second for the core.
    city.clock.run(15)
    assert city.bench.anchor(C)["ues"] == len(city.live) > 350
    assert len(city.bench.sent_to(CORE, Msg.REPORT + 1)) == before


def test_the_audit_after_a_restart_takes_nothing_from_the_handovers():
    city = City(plan={"strategy": "centralized"})
    city.fill(300)
    city.bench.world.crash(0.1)
    city.clock.run(0.2)
    city.repeat(city.hand_over, 0.9 * RATE, 20)
    city.clock.run(20)
    assert city.busiest_second() <= 1.1 * RATE and city.median_handover() < 0.2


@pytest.mark.parametrize("strategy", ["centralized", "greedy-average"])
def test_deletions_keep_their_last_usage_while_there_are_more_handovers_than_the_core_can_take(strategy):
    city = City(plan={"strategy": strategy})
    city.fill(400)
    city.repeat(city.hand_over, 1.25 * RATE, 40)
    city.repeat(city.leave_with_usage, 1, 40)
    city.clock.run(35)
    assert city.median_handover(since=city.clock.now - 10) > 1
    overload = city.bench.status().get("overload")
    city.clock.run(80)
    assert city.unbilled() == []
    assert overload["limit"] == "pfcp_rate" and "pfcp_rate is 50" in overload["reason"]
    assert city.bench.status()["settled"] and city.bench.status()["overload"] is None


@pytest.mark.parametrize(("strategy", "count"), [("centralized", 350), ("greedy-average", 300)])
def test_a_flood_of_deletions_keeps_its_usage_for_as_long_as_the_smf_waits(strategy, count):
    city = City(plan={"strategy": strategy})
    city.fill(count)
    city.clock.run(30)
    for vehicle in city.live:
        city.leave_with_usage(vehicle)
    city.clock.run(20)
    assert city.unbilled() == [] and city.busiest_second() <= 1.15 * RATE


def test_usage_that_comes_after_its_session_has_ended_is_logged_and_counted(caplog):
    city = City(plan={"strategy": "centralized"})
    city.fill(1)
    release = city.bench.hold_back(CORE, Msg.DELETION)
    city.leave_with_usage()
    city.clock.run(4)
    release()
    city.clock.run(3)
    assert "100 octets of 10.64.0.1's" in caplog.text and city.bench.status()["octets_unbilled"] == 100


def test_a_fleet_that_keeps_growing_is_capped_before_its_handovers_suffer(caplog):
    """Each vehicle hands over every 8 s, so the pace is enough for 400."""
    city = City(plan={"strategy": "centralized"})
    city.fill(100)
    for _ in range(90):
        city.repeat(city.attach, 5, 1)
        city.repeat(city.hand_over, len(city.live) / 8, 1)
        city.clock.run(1)
    assert 330 <= len(city.live) <= 400 and set(city.fleet.refused_attaches) == {74}
    assert city.median_handover(since=city.clock.now - 20) < 0.3
    assert city.bench.status()["overload"]["limit"] == "pfcp_rate"
    assert "new sessions are refused, because" in caplog.text


def test_an_attach_that_is_refused_before_its_turn_at_the_core_costs_the_core_nothing():
    city = City(plan={"strategy": "centralized"})
    city.fill(300)
    city.clock.run(10)
    for vehicle in city.live:
        city.fleet.hand_over(vehicle, B)
    city.attach()
    city.clock.run(10)
    asked = [len(city.bench.sent_to(CORE, kind)) for kind in (Msg.ESTABLISHMENT, Msg.DELETION)]
    assert (city.fleet.refused_attaches, asked, city.bench.status()["sessions"]) == ([74], [300, 0], 300)


def test_a_core_upf_that_is_slower_than_our_pace_is_named_as_the_limit():
    city = City(rate=500, plan={"strategy": "centralized"})
    city.fill(400, per_second=300)
    at_upf, free_at = city.bench.world._at_upf, [0.0]

    def slowly(datagram, endpoint):
        free_at[0] = max(free_at[0], city.clock.now) + 0.005
        city.clock.at(free_at[0], at_upf, datagram, endpoint)

    city.bench.world._at_upf = slowly
    city.repeat(city.hand_over, 280, 3)
    city.clock.run(3)
    city.attach()
    city.clock.run(0.1)
    assert (city.fleet.refused_attaches, city.bench.status()["overload"]["limit"]) == ([74], "core_upf")
    sent = [message.sequence for message in city.bench.sent_to(CORE, Msg.MODIFICATION)]
    assert len(sent) < 1.01 * len(set(sent))  # It is slow but loses nothing, so repeats would only slow it further.


def test_max_sessions_is_named_as_the_limit():
    city = City(max_sessions=2)
    city.fill(2)
    city.attach()
    city.clock.run(0.1)
    assert (city.fleet.refused_attaches, city.bench.status()["overload"]["limit"]) == ([75], "max_sessions")


# Refusals.


def refuse(bench, site, dnn=b"internet"):
    """Returns the establishments that the UPF at `site` then refuses. Open5GS leaks a session for each."""
    refused, at_upf, endpoint = [], bench.world._at_upf, bench.world.wiring.sites[site].pfcp

    def arrive(datagram, to):
        if to == endpoint and site in bench.world.upfs:
            upf, is_refused = bench.world.upfs[site][0], datagram[1] == Msg.ESTABLISHMENT and dnn in datagram
            upf.limits = upf.limits._replace(sessions=0 if is_refused else 10**6)
            refused.extend(decode(datagram) * is_refused)
        at_upf(datagram, to)

    bench.world._at_upf = arrive
    return refused, lambda: setattr(bench.world, "_at_upf", at_upf)


def test_a_upf_that_lacks_a_dnn_is_not_offered_its_sessions_again_and_again():
    city = City(plan={"strategy": "greedy-average"})
    city.bench.tell(lambda controller: controller.pause(True))
    city.fill(100)
    refused, mend = refuse(city.bench, C)
    city.bench.tell(lambda controller: controller.pause(False))
    city.clock.run(280)
    assert len(refused) <= 10
    assert city.bench.shown(city.live[-1].name)["anchor"] in "abd" and not city.bench.status()["moving"]
    mend()
    city.bench.tell(lambda controller: controller.drain(C, False))
    city.clock.run(10)
    assert city.bench.anchor(C)["ues"] == 100


def test_a_upf_that_refuses_one_dnn_still_gets_the_others():
    bench = Bench(plan={"strategy": "greedy-average"})
    bench.associate()
    refused, _ = refuse(bench, C, b"factory")
    for number in range(1, 21):
        establish(
            bench, address=bytes([10, 64, 9, number]), teid=number, seid=number, dnn=("factory", "ims")[number % 2]
        )
    bench.run(60)
    assert bench.anchor(C)["ues"] == 10 and len(refused) <= 8


# Flapping.


def moves(bench):
    steered = (data for name, data in bench.world.events if name == "relocations" and data["stage"] == "steered")
    return sum(len(data["moves"]) for data in steered)


def link(bench, a, b):
    return next(end for end, far in bench.world.plane.far_end.items() if (end[0], far[0]) == (a, b))


def flap(bench, end, times):
    bench.judge.excused.add("links")
    for up in (False, True) * times:
        bench.world.set_link(end, up)
        bench.run(3)


@pytest.mark.parametrize("has_detour", [True, False])
def test_a_link_that_flaps_is_named_and_soon_moves_no_parked_ue(has_detour):
    bench = Bench(plan={"strategy": "greedy-average"})
    if not has_detour:
        bench.world.set_link(link(bench, C, D), False)
    for cell in (B, C) if has_detour else (B, B, B, C):
        bench.vehicle(cell, seconds=0.1)
    for vehicle in [bench.vehicle(cell, seconds=0.1) for cell in (0, 0, C)] * has_detour:
        assert vehicle.live
    bench.run(3)
    at_first = {one.ue: one.anchor for one in bench.sessions}
    flap(bench, link(bench, B, C), 3)
    before = moves(bench)
    flap(bench, link(bench, B, C), 5)
    assert moves(bench) == before > 0
    assert (bench.status()["links_flapping"], ["b", "c"] in bench.status()["links_down"]) == ([["b", "c"]], False)
    bench.judge.check()  # Every UE is served meanwhile.
    bench.run(65)
    assert bench.status()["links_flapping"] == [] and {one.ue: one.anchor for one in bench.sessions} == at_first


@pytest.mark.parametrize("site", [C, CORE])
def test_a_upf_that_keeps_falling_silent_is_named_and_its_ues_leave_it_in_good_order(site, caplog):
    bench = Bench(plan={"strategy": "greedy-average"})
    vehicle = bench.vehicle(C)
    bench.judge.send(vehicle, 100)
    at_upf, endpoint, clock = bench.world._at_upf, bench.world.wiring.sites[site].pfcp, bench.world.clock
    bench.world._at_upf = lambda data, to: None if to == endpoint and clock.now % 3.4 < 2.4 else at_upf(data, to)
    bench.run(40)
    name = bench.world.wiring.anchor_name(site)
    assert f"the UPF at {name} flaps" in caplog.text and bench.status()["upfs_flapping"] == [name]
    assert (bench.shown(vehicle.name)["anchor"] == "c") == (site == CORE)
    bench.world._at_upf = at_upf
    bench.run(70)
    assert (bench.status()["upfs_flapping"], bench.shown(vehicle.name)["anchor"]) == ([], "c")
    bench.fleet.leave(vehicle)
    bench.run(1)
    assert vehicle.billed == 100
