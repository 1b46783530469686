"""However often a UE moves, its SMF hears what one UPF would have told it. The lab's meter of one UPF is the oracle."""

import itertools
import random

import pytest

from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import decode, find, pack, parse
from anchor_lab.model.vehicles import SMF
from anchor_lab.upf.metering import Open5gsMeter, StandardMeter
from anchor_lab.upf.usage import Trigger
from tests.control.bench import B, Bench, C, D

URR = (Ie.URR_ID, values.octets(1, 4))
PERIOD, HOLDING_TIME, START_AT_ONCE = 64, 71, (100, b"\x08")
SITES = (B, D, C)


def seconds(ie, count):
    return ie, values.octets(count, 4)


def octets(ie, count):
    return ie, values.volumes([count])


class Subscriber:
    """A vehicle with one URR. `reports` has the time, trigger, octets and seconds of each usage report."""

    def __init__(self, habits, triggers, limits, **options):
        self.bench = bench = Bench(habits=habits, **options)
        self.urr = [URR, (Ie.MEASUREMENT_METHOD, b"\3"), (Ie.REPORTING_TRIGGERS, values.octets(triggers, 3)), *limits]
        for site in SITES:  # Their anchors keep running.
            bench.pin(bench.vehicle(C, by_rest=True, seconds=0.1).name, site)
        bench.run(1)
        bench.tell(lambda controller: controller.pause(True))
        bench.fleet._urr = lambda _: self.urr
        self.began, self.reports, self._sites = bench.world.clock.now, [], itertools.cycle(SITES)
        receive = bench.world.peers[SMF]
        bench.world.peers[SMF] = lambda datagram: (self._note(datagram), receive(datagram))
        self.vehicle = bench.vehicle(C, seconds=0.05)

    def move(self):
        self.bench.pin(self.vehicle.name, next(self._sites))

    def send(self, size):
        self.bench.judge.send(self.vehicle, size)

    def drive(self, duration, size=100, move_every=1.3, send_until=1e9):
        """A packet every 0.1 s."""
        for step in range(round(duration * 10)):
            if step % round(move_every * 10) == 3:
                self.move()
            if step / 10 < send_until:
                self.send(size)
            self.bench.run(0.1)

    def ask(self, ies):
        self.bench.fleet.request(Msg.MODIFICATION, self.vehicle.seid, ies, lambda _: None)
        self.bench.run(0.2)

    def _note(self, datagram):
        for ie, value in decode(datagram)[0].ies():
            if ie in (78, 79, 80):
                fields = parse(value)
                total = values.read_volumes(find(fields, 66) or b"\0")[0]
                trigger, duration = (values.number(find(fields, kind) or b"") for kind in (63, 67))
                self.reports.append((self.bench.world.clock.now - self.began, trigger, total or 0, duration))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("habits", ["standard", "open5gs", "free5gc"])
def test_thresholds_and_the_quota_are_reported_at_the_same_octets_as_on_one_upf(habits, seed):
    rng = random.Random(seed)
    limits = [octets(Ie.VOLUME_THRESHOLD, 1000), octets(Ie.VOLUME_QUOTA, 4500)]
    ue = Subscriber(habits, Trigger.VOLUME_THRESHOLD | Trigger.VOLUME_QUOTA, limits)
    one_upf, expected = StandardMeter(URR[1], ue.urr, 0, 0.0), []
    while not one_upf.stopped:
        ue.send(size := rng.randrange(40, 400))
        if trigger := one_upf.count(size, True, 0.0):
            expected.append((trigger, one_upf.counts[0]))
            one_upf.report(trigger, 0.0)
        if rng.random() < 0.6:
            ue.move()
        ue.bench.run(1.5)
    assert [report[1:3] for report in ue.reports] == expected


@pytest.mark.parametrize("habits", ["standard", "free5gc"])
def test_a_used_up_quota_stays_used_up_wherever_the_ue_goes_until_the_next_grant(habits):
    ue = Subscriber(habits, Trigger.VOLUME_QUOTA, [octets(Ie.VOLUME_QUOTA, 5000)])
    ue.drive(12)
    assert [report[1] for report in ue.reports] == [Trigger.VOLUME_QUOTA]
    assert 5000 <= ue.vehicle.carried <= 5100
    ue.ask([(Ie.UPDATE_URR, pack([URR, octets(Ie.VOLUME_QUOTA, 2000)]))])
    ue.drive(6)
    assert 7000 <= ue.vehicle.carried <= 7200


def test_on_the_default_timers_a_prepaid_ue_that_moves_every_slot_is_reported_within_one_report_of_its_quota():
    limits = [octets(Ie.VOLUME_THRESHOLD, 8000), octets(Ie.VOLUME_QUOTA, 30_000)]
    ue = Subscriber("open5gs", Trigger.VOLUME_THRESHOLD | Trigger.VOLUME_QUOTA, limits, drain_seconds=1.5)
    while not any(report[1] & Trigger.VOLUME_QUOTA for report in ue.reports):
        ue.drive(5, move_every=5)
        assert ue.vehicle.carried < 50_000
    when = next(report[0] for report in ue.reports if report[1] & Trigger.VOLUME_QUOTA)
    assert 29.8 <= when <= 31.5  # It sends 1,000 octets a second.


@pytest.mark.parametrize("habits", ["standard", "open5gs"])
@pytest.mark.parametrize(("trigger", "ie"), [(Trigger.PERIODIC, PERIOD), (Trigger.TIME_THRESHOLD, Ie.TIME_THRESHOLD)])
def test_timed_reports_come_on_time_with_all_that_was_carried_until_then(habits, trigger, ie):
    ue = Subscriber(habits, trigger, [seconds(ie, 6), START_AT_ONCE])
    ue.drive(20)
    lag = 1000 if habits == "open5gs" else 100  # Open5GS takes a second to read, and the UE may move meanwhile.
    assert [(round(when), got, duration) for when, got, _, duration in ue.reports] == [
        (t, trigger, 6) for t in (6, 12, 18)
    ]
    assert [report[2] for report in ue.reports] == pytest.approx([6000] * 3, abs=lag)


def test_a_time_quota_runs_from_the_first_packet_at_any_anchor_and_then_stops_the_ue_everywhere():
    ue = Subscriber("standard", Trigger.TIME_QUOTA, [seconds(Ie.TIME_QUOTA, 8)])
    ue.drive(3, send_until=0)
    ue.drive(16)
    ((when, trigger, _, duration),) = ue.reports
    assert (when, trigger, duration) == (pytest.approx(11, abs=0.8), Trigger.TIME_QUOTA, 8)
    assert ue.vehicle.carried == pytest.approx(8000, abs=800)


@pytest.mark.parametrize("habits", ["standard", "open5gs"])
def test_the_holding_time_ends_only_after_a_gap_at_every_anchor(habits):
    ue = Subscriber(habits, Trigger.HOLDING_TIME, [octets(Ie.VOLUME_QUOTA, 10**9), seconds(HOLDING_TIME, 4)])
    ue.drive(25, send_until=12)
    ((when, trigger, total, _),) = ue.reports
    assert (trigger, total) == (Trigger.HOLDING_TIME, 12_000)
    assert 15.9 <= when <= 19.5


def test_timers_and_counts_outlast_a_restart():
    ue = Subscriber("standard", Trigger.PERIODIC, [seconds(PERIOD, 10), START_AT_ONCE])
    ue.drive(4)
    ue.bench.world.crash(1)
    ue.bench.run(1.5)
    ue.drive(6)
    assert [(round(when), total) for when, _, total, _ in ue.reports] == [(10, pytest.approx(8500, abs=100))]


def test_the_query_all_flag_brings_what_the_serving_upf_has_counted():
    ue = Subscriber("free5gc", 0, [])
    ue.drive(3)
    ue.ask([(Ie.SMREQ_FLAGS, b"\4")])
    assert [report[1:3] for report in ue.reports] == [(Trigger.IMMEDIATE, 3000)]


def test_a_reading_that_never_comes_is_given_up(caplog, monkeypatch):
    monkeypatch.setattr(Open5gsMeter, "create_again", lambda *_: None)
    ue = Subscriber("open5gs", Trigger.VOLUME_THRESHOLD, [octets(Ie.VOLUME_THRESHOLD, 1000)])
    ue.move()
    ue.bench.run(8)
    assert ue.bench.status()["settled"] and "is its profile right" in caplog.text


def test_the_repeat_of_an_earlier_readings_report_does_not_end_the_next_reading():
    ue = Subscriber("open5gs", Trigger.VOLUME_THRESHOLD, [octets(Ie.VOLUME_THRESHOLD, 1000)])
    bench, world, lost = ue.bench, ue.bench.world, []
    to_controller, core = world.to_controller, world.wiring.sites[CORE].pfcp

    def lose_the_cores_first_report(datagram, source):
        if (datagram[1], source) == (Msg.REPORT, core) and lost in ([], [datagram]):
            lost[:] = [datagram]
        else:
            to_controller(datagram, source)

    world.to_controller = lose_the_cores_first_report
    for size, seconds_after in ((200, 2.5), (300, 0.5)):  # The core's copy is read each time that the UE leaves it.
        bench.pin(ue.vehicle.name, CORE)
        bench.run(0.3)
        ue.send(size)
        bench.pin(ue.vehicle.name, B)
        bench.run(seconds_after)
    to_controller(lost[0], core)
    bench.run(1)
    ue.send(600)
    bench.run(0.1)
    assert [report[1:3] for report in ue.reports] == [(Trigger.VOLUME_THRESHOLD, 1100)]


def test_placing_many_sessions_sets_few_of_the_cores_reading_timers_at_once():
    """Each reports every second until it is put back, so thousands at once would bury an Open5GS UPF."""
    bench = Bench(pfcp_rate=20, smf_patience_seconds=60)
    bench.tell(lambda controller: controller.pause(True))
    bench.fleet._urr = lambda _: [
        URR,
        (Ie.MEASUREMENT_METHOD, b"\2"),
        (Ie.REPORTING_TRIGGERS, b"\2\0\0"),
        octets(31, 10**6),
    ]
    for _ in range(60):
        bench.vehicle(C, seconds=0.1)
    bench.tell(lambda controller: controller.pause(False))
    bench.run(20)
    reports = len(bench.sent_to(-1, Msg.REPORT + 1))
    assert bench.status()["settled"] and 60 <= reports <= 80


@pytest.mark.parametrize("absence", ["crash", "freeze"])
@pytest.mark.parametrize("habits", ["standard", "free5gc"])
def test_a_ue_that_its_upf_stopped_unheard_in_an_outage_goes_on_until_the_smf_is_told(habits, absence):
    ue = Subscriber(habits, Trigger.VOLUME_QUOTA, [octets(Ie.VOLUME_QUOTA, 1000)])
    ue.bench.run(2)
    getattr(ue.bench.world, absence)(20)
    ue.bench.world.loss = 1.0  # A frozen controller's socket would keep the report.
    for _ in range(15):
        ue.send(100)
    ue.bench.run(19)
    ue.bench.world.loss = 0.0
    ue.bench.run(5)
    assert (ue.vehicle.carried, ue.reports) == (1000, [])
    for _ in range(15):
        ue.send(100)
    ue.bench.run(1)
    assert [report[1:3] for report in ue.reports] == [(Trigger.VOLUME_QUOTA, 1000)]
    assert ue.vehicle.carried == 2000


@pytest.mark.parametrize("habits", ["standard", "free5gc"])
def test_a_ue_goes_on_when_every_repeat_of_its_upfs_quota_report_is_lost(habits):
    ue = Subscriber(habits, Trigger.VOLUME_QUOTA, [octets(Ie.VOLUME_QUOTA, 1000)])
    world, deliver = ue.bench.world, ue.bench.world.to_controller
    world.to_controller = lambda datagram, source: datagram[1] == Msg.REPORT or deliver(datagram, source)
    ue.drive(2, move_every=1e6)
    ue.bench.run(8)
    world.to_controller = deliver
    assert ue.reports == []
    ue.bench.run(25)
    for _ in range(30):
        ue.send(100)
    ue.bench.run(1)
    assert [report[1] for report in ue.reports] == [Trigger.VOLUME_QUOTA]


def test_the_smf_hears_of_a_quotas_end_though_every_repeat_of_our_report_is_lost():
    ue = Subscriber("standard", Trigger.VOLUME_QUOTA, [octets(Ie.VOLUME_QUOTA, 1000)])
    peers, receive = ue.bench.world.peers, ue.bench.world.peers[SMF]
    peers[SMF] = lambda datagram: datagram[1] == Msg.REPORT or receive(datagram)
    ue.drive(13)
    peers[SMF] = receive
    ue.bench.run(90)
    assert [report[1:3] for report in ue.reports] == [(Trigger.VOLUME_QUOTA, ue.vehicle.carried)]


def test_giving_a_quota_again_and_again_lets_nobody_pass_it():
    ue = Subscriber("standard", Trigger.VOLUME_QUOTA, [octets(Ie.VOLUME_QUOTA, 1000)])
    for _ in range(15):
        ue.send(100)
        ue.bench.run(9)
    assert (ue.vehicle.carried, [report[1:3] for report in ue.reports]) == (1000, [(Trigger.VOLUME_QUOTA, 1000)])
