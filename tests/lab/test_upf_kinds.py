"""The stand-ins for UPFs other than Open5GS. What the standard one does is taken from TS 29.244, 5.2.2 and 6.2.6."""

import itertools
from socket import inet_aton

import pytest

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, find, pack, parse
from anchor_lab import gtpu
from anchor_lab.hosts.ues import udp_packet
from anchor_lab.upf.forwarding import Forwarder
from anchor_lab.upf.habits import UPF_HABITS
from anchor_lab.upf.sessions import SessionTable
from anchor_lab.upf.usage import MEASUREMENT_PERIOD, QUOTA_HOLDING_TIME, Trigger
from tests.lab import test_upf_habits as messages
from tests.lab.test_upf_habits import N3, N4, ONE, SERVER, SMF, create_urr, seconds, update_urr, volume

PEER = (SMF, 8805)
QUERY = [(Ie.QUERY_URR, pack([(Ie.URR_ID, ONE)]))]


class Upf:
    """One UPF on a clock of the test's. `reports` has the time, triggers and octets of each usage report."""

    def __init__(self, kind):
        self.table = SessionTable(N4, N3, 0, habits=UPF_HABITS[kind])
        self.forwarder, self.now, self.reports = Forwarder(self.table), 0.0, []
        self._sequences = itertools.count(1)
        self.associate()

    def ask(self, kind, ies, seid=None, sequence=None):
        request = Message(kind, sequence or next(self._sequences), seid, pack(ies))
        answers = self.table.handle(request.encode(), PEER, self.now)
        self._hear(answers[1:])
        return decode(answers[0][0])[0].ies() if answers else None

    def associate(self, *more):
        self.ask(Msg.ASSOCIATION_SETUP, [values.node_id(SMF), messages.recovery(1000), *more])

    def establish(self, *more):
        return values.read_f_seid(self.ask(Msg.ESTABLISHMENT, messages.session(1, more=more), 0))

    def forwards(self, size=100):
        packet = udp_packet(inet_aton("10.45.0.2"), inet_aton(SERVER), bytes(size - 28))
        self.forwarder.to_n6, self.forwarder.to_n4 = [], []
        self.forwarder.from_n3(gtpu.Packet(gtpu.G_PDU, 7, 0, packet), self.now)
        self._hear(self.forwarder.to_n4)
        return bool(self.forwarder.to_n6)

    def wait(self, duration):
        end = self.now + duration
        while self.table.next_due() <= end:
            self.now = self.table.next_due()
            self._hear(self.table.tick(self.now))
        self.now = end

    def _hear(self, datagrams):
        for (message,) in (decode(datagram) for datagram, _ in datagrams if datagram[1] == Msg.REPORT):
            report = find(message.ies(), Ie.USAGE_IN_REPORT)
            self.reports.append((self.now, messages.triggers(report), messages.volumes(report)[0]))
            self.table.handle(message._replace(type=Msg.REPORT + 1).encode(), PEER, self.now)


def test_a_volume_quota_outlasts_reports_and_stops_traffic_until_the_next_grant():
    upf, limits = Upf("standard"), (volume(Ie.VOLUME_THRESHOLD, 200), volume(Ie.VOLUME_QUOTA, 300))
    seid = upf.establish(create_urr(Trigger.VOLUME_THRESHOLD | Trigger.VOLUME_QUOTA, *limits))
    assert [upf.forwards() for _ in range(4)] == [True, True, True, False]
    assert upf.reports == [(0, Trigger.VOLUME_THRESHOLD, 200), (0, Trigger.VOLUME_QUOTA, 100)]
    upf.ask(Msg.MODIFICATION, update_urr(volume(Ie.VOLUME_QUOTA, 100)), seid)
    assert [upf.forwards() for _ in range(2)] == [True, False]


def test_a_new_quota_is_held_against_what_is_not_yet_reported():
    upf = Upf("standard")
    seid = upf.establish(create_urr(Trigger.VOLUME_QUOTA, volume(Ie.VOLUME_QUOTA, 1000)))
    assert upf.forwards(150)
    upf.ask(Msg.MODIFICATION, update_urr(volume(Ie.VOLUME_QUOTA, 100)), seid)
    assert (upf.reports, upf.forwards()) == ([(0, Trigger.VOLUME_QUOTA, 150)], False)


def test_a_quota_of_zero_stops_traffic_at_once():
    upf = Upf("standard")
    upf.establish(create_urr(Trigger.VOLUME_QUOTA, volume(Ie.VOLUME_QUOTA, 0)))
    assert not upf.forwards()


@pytest.mark.parametrize("query", [QUERY, [(Ie.SMREQ_FLAGS, b"\4")]])
def test_a_query_is_answered_and_leaves_the_threshold_running(query):
    upf = Upf("standard")
    seid = upf.establish()
    upf.forwards(60)
    report = find(upf.ask(Msg.MODIFICATION, query, seid), Ie.USAGE_IN_MODIFICATION)
    assert (messages.triggers(report), messages.volumes(report)[0]) == (Trigger.IMMEDIATE, 60)
    upf.forwards(40)
    assert upf.reports == [(0, Trigger.VOLUME_THRESHOLD, 40)]


def test_time_runs_from_the_first_packet_and_its_quota_stops_traffic():
    upf, limits = Upf("standard"), (seconds(Ie.TIME_THRESHOLD, 4), seconds(Ie.TIME_QUOTA, 10))
    upf.establish(create_urr(Trigger.TIME_THRESHOLD | Trigger.TIME_QUOTA, *limits))
    upf.wait(100)
    assert upf.forwards()
    upf.wait(11)
    assert upf.reports == [
        (104, Trigger.TIME_THRESHOLD, 100),
        (108, Trigger.TIME_THRESHOLD, 0),
        (110, Trigger.TIME_QUOTA, 0),
    ]
    assert not upf.forwards()


def test_periods_run_without_traffic_and_the_holding_time_from_the_last_packet():
    upf, limits = Upf("standard"), (seconds(MEASUREMENT_PERIOD, 5), seconds(QUOTA_HOLDING_TIME, 4))
    upf.establish(create_urr(Trigger.PERIODIC | Trigger.HOLDING_TIME, *limits))
    upf.wait(3)
    assert upf.forwards()
    upf.wait(8)
    assert upf.reports == [(5, Trigger.PERIODIC, 100), (7, Trigger.HOLDING_TIME, 0), (10, Trigger.PERIODIC, 0)]
    assert not upf.forwards()


@pytest.mark.parametrize(
    ("kind", "kept", "kept_on_request"), [("standard", False, True), ("free5gc", False, False), ("open5gs", True, True)]
)
def test_what_a_new_association_does_to_sessions(kind, kept, kept_on_request):
    upf = Upf(kind)
    upf.establish()
    upf.associate(values.retain_sessions(SMF))
    assert upf.forwards() == kept_on_request
    upf.associate()
    assert upf.forwards() == kept


def test_a_refused_modification_changes_nothing():
    upf = Upf("standard")
    removals = [(Ie.REMOVE_PDR, pack([(Ie.PDR_ID, bytes([0, number]))])) for number in (1, 9)]
    assert values.read_cause(upf.ask(Msg.MODIFICATION, removals, upf.establish())) == 73
    assert upf.forwards()


def test_oai_takes_only_the_short_ies_of_release_15_and_repeats_no_response():
    upf = Upf("oai")
    urr = (Ie.CREATE_URR, pack([(Ie.URR_ID, ONE), (Ie.MEASUREMENT_METHOD, b"\2"), (Ie.REPORTING_TRIGGERS, b"\2\0")]))
    assert upf.ask(Msg.ESTABLISHMENT, messages.session(1, more=[urr]), 0) is None
    assert upf.ask(Msg.ESTABLISHMENT, messages.session(1, action=b"\2", down=b"\2"), 0) is None
    short = messages.session(1, action=b"\2", down=b"\2", more=[urr])
    assert values.read_cause(upf.ask(Msg.ESTABLISHMENT, short, 0, sequence=50)) == 1
    assert upf.ask(Msg.ESTABLISHMENT, short, 0, sequence=50) is None


def test_eupf_drops_its_sessions_after_a_silence_and_says_that_it_has_no_association():
    upf = Upf("eupf")
    seid = upf.establish()
    upf.wait(19)
    assert upf.forwards(40)
    upf.wait(2)
    assert not upf.forwards(40)
    assert values.read_cause(upf.ask(Msg.MODIFICATION, [], seid)) == 72


def test_eupf_runs_a_repeated_request_again_counts_reports_from_1_and_reads_1500_octets():
    upf = Upf("eupf")
    seid = upf.establish()
    assert upf.ask(Msg.MODIFICATION, [(0x8001, bytes(1490))], seid) is None
    first, second = (upf.ask(Msg.DELETION, [], seid, sequence=50) for _ in range(2))
    assert find(parse(find(first, Ie.USAGE_IN_DELETION)), Ie.UR_SEQN) == ONE
    assert values.read_cause(second) == 65
