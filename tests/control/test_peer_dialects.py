"""Where Huawei's and SD-Core's SMFs, pfcpsim, UPG and SMFs with odd addresses part from the usual."""

import pytest

from anchor_core.network.wiring import CORE
from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import decode, find, find_all, pack, parse, replaced
from tests.control.bench import B, Bench
from tests.control.test_real_smfs import BUFFER, NAME, OTHER_UE, THRESHOLD_OF_100, metered, send
from tests.control.test_smf import GNB_B, ONE, UE, cause, establish, request

USAGE_INFORMATION, BEFORE, AFTER, ENFORCED, UNENFORCED = 90, 1, 2, 4, 8  # TS 29.244, 8.2.60.
MONITORING_TIME, DOWNLINK_FAR = 33, (Ie.FAR_ID, values.octets(2, 4))


@pytest.fixture
def bench():
    bench = Bench(plan={"strategy": "centralized"})
    bench.associate()
    return bench


def usage(*messages):
    return [parse(value) for message in messages for ie, value in message.ies() if ie in (78, 79, 80)]


def parts(*messages):
    return [(values.flags(one, USAGE_INFORMATION), values.read_volumes(find(one, 66))[0]) for one in usage(*messages)]


def at_core(bench):
    return len(bench.world.upfs[CORE][0].sessions)


# Usage.


@pytest.mark.parametrize("method", [b"\1", b"\2"])
@pytest.mark.parametrize("habits", ["open5gs", "oai", "standard"])
def test_every_usage_report_has_its_volumes_even_before_any_copy_has_reported(habits, method):
    bench = Bench(plan={"strategy": "centralized"}, habits=habits)
    bench.associate()
    seid = metered(bench, [(Ie.URR_ID, ONE), (62, method), (37, b"\1\0\0"), (64, values.octets(2, 4))])
    queried = bench.ask(Msg.MODIFICATION, seid, [(Ie.QUERY_URR, pack([(Ie.URR_ID, ONE)]))])
    bench.hold_back(CORE, Msg.MODIFICATION), bench.hold_back(CORE, Msg.DELETION)
    bench.run(5)
    deleted = bench.ask(Msg.DELETION, seid, [], seconds=3.5)
    for message in (queried, bench.reports()[0], deleted):
        assert {tuple(values.read_volumes(find(one, 66) or b"\0")[:3]) for one in usage(message)} == {(0, 0, 0)}


def test_no_message_has_more_usage_reports_than_open5gs_reads(bench):
    urrs = [(Ie.CREATE_URR, pack([(Ie.URR_ID, values.octets(n, 4)), *THRESHOLD_OF_100[1:]])) for n in range(1, 21)]
    deleted = bench.ask(Msg.DELETION, establish(bench, more=urrs), [])
    assert [len(usage(message)) for message in (deleted, *bench.reports())] == [16, 4]


def test_a_upfs_report_that_lacks_what_its_type_promises_is_completed_or_dropped(bench):
    seid = establish(bench)
    bench.ask(Msg.MODIFICATION, seid, BUFFER)
    send(bench, Msg.REPORT, seid, [(Ie.REPORT_TYPE, b"\5")], 9, bench.world.wiring.sites[CORE].pfcp)
    bench.run(0.1)
    assert [report.ies() for report in bench.reports()] == [[(39, b"\1"), (83, pack([(Ie.PDR_ID, b"\0\2")]))]]


class Upg:
    """Sends pairs of reports from the core's address."""

    def __init__(self, bench, threshold, more=()):
        self.bench, self.number, bench.report_cause = bench, 0, lambda _: 1
        self.seid = metered(bench, [*replaced(THRESHOLD_OF_100, [(31, values.volumes([threshold]))]), *more])

    def report(self, *parts):
        ies = [(Ie.REPORT_TYPE, b"\2")]
        for flags, octets in parts:
            fields = [(Ie.URR_ID, ONE), (Ie.UR_SEQN, values.octets(self.number, 4)), (63, b"\2\0\0")]
            fields += [(Ie.END_TIME, values.time_stamp(1_800_000_001)), (66, values.volumes([octets, 0, octets]))]
            ies.append((Ie.USAGE_IN_REPORT, pack(fields + [(USAGE_INFORMATION, bytes([flags]))] * bool(flags))))
            self.number += 1
        send(self.bench, Msg.REPORT, self.seid, ies, self.number, self.bench.world.wiring.sites[CORE].pfcp)
        self.bench.run(0.1)


def test_usage_before_and_after_a_tariff_change_stays_apart_and_both_count_towards_the_threshold(bench):
    upg = Upg(bench, 2000)
    upg.report((BEFORE, 1200), (AFTER, 1000))
    assert parts(*bench.reports()) == [(BEFORE, 1200), (AFTER, 1000)]
    assert [values.number(find(one, Ie.UR_SEQN)) for one in usage(*bench.reports())] == [0, 1]
    upg.report((0, 2000))
    assert parts(*bench.reports()[1:]) == [(0, 2000)]


def test_what_was_carried_before_a_tariff_change_is_of_the_old_tariff_also_across_a_restart(bench):
    upg = Upg(bench, 10_000)
    upg.report((0, 500))
    upg.report((BEFORE, 1200), (AFTER, 1000))
    bench.world.crash(0.1)
    bench.run(1)
    upg.report((BEFORE, 30), (AFTER, 7))  # As another copy tells of the same change.
    assert parts(bench.ask(Msg.DELETION, upg.seid, [])) == [(BEFORE, 1730), (AFTER, 1007)]


def test_usage_before_enforcement_is_passed_on_and_counts_towards_no_limit(bench):
    upg = Upg(bench, 2000)
    upg.report((UNENFORCED, 1200), (ENFORCED, 1000))
    assert bench.reports() == []
    upg.report((ENFORCED, 1000), (UNENFORCED, 1100))
    assert sorted(parts(*bench.reports())) == [(ENFORCED, 2000), (UNENFORCED, 2300)]


@pytest.mark.parametrize(("seconds", "given"), [(1, False), (1000, True)])
def test_a_new_copy_is_told_only_of_a_tariff_change_that_is_still_to_come(bench, seconds, given):
    Upg(bench, 2000, [(MONITORING_TIME, values.time_stamp(1_800_000_000 + seconds))])
    bench.run(2)
    bench.pin(NAME, B)
    bench.run(1)
    urr = parse(find(bench.sent_to(B, Msg.ESTABLISHMENT)[0].ies(), Ie.CREATE_URR))
    assert bool(find(urr, MONITORING_TIME)) == given


# Placeholders.


@pytest.mark.parametrize("blank", [bytes(4), bytes(16), bytes(15) + b"\1"])
def test_an_address_that_is_left_for_the_upf_to_fill_in_is_refused_and_ends_no_session(bench, blank):
    answers = [bench.ask(Msg.ESTABLISHMENT, 0, request(blank, teid=n, seid=n)) for n in (1, 2)]
    assert [(cause(answer), find(answer.ies(), Ie.OFFENDING_IE)) for answer in answers] == [(76, b"\0\x5d")] * 2
    assert (bench.status()["pfcp"]["orphans_ended"], at_core(bench)) == (0, 0)


def test_sessions_whose_smf_gives_them_all_the_seid_zero_do_not_end_each_other(bench):
    establish(bench, seid=0)
    establish(bench, address=OTHER_UE, teid=5, seid=0)
    assert at_core(bench) == 2


def with_blank_tunnel(action):
    ies = request(gnb=bytes(4))
    far = replaced(parse(find_all(ies, Ie.CREATE_FAR)[1]), [(Ie.APPLY_ACTION, bytes([action]))])
    return [*ies[:-1], (Ie.CREATE_FAR, pack(far))]


@pytest.mark.parametrize("action", [1, 4, 12])
def test_a_far_that_does_not_forward_may_have_the_tunnel_zero_until_the_gnb_is_known(bench, action):
    answer = bench.ask(Msg.ESTABLISHMENT, 0, with_blank_tunnel(action))
    assert cause(answer) == 1 and bench.copy(CORE, 77).downlink_tunnel() is None
    seid = values.read_f_seid(answer.ies())
    assert cause(bench.ask(Msg.MODIFICATION, seid, templates.handover(10, GNB_B))) == 1
    assert bench.copy(CORE, 77).downlink_tunnel() == (10, GNB_B)
    blank = (Ie.UPDATE_FORWARDING_PARAMETERS, pack([(42, b"\0"), values.outer_header(0, bytes(4))]))
    for asked, verdict in (([], 73), ([(Ie.APPLY_ACTION, bytes([action]))], 1)):
        assert (
            cause(bench.ask(Msg.MODIFICATION, seid, [(Ie.UPDATE_FAR, pack([DOWNLINK_FAR, *asked, blank]))])) == verdict
        )


def test_a_far_that_forwards_to_the_tunnel_zero_is_refused(bench):
    assert cause(bench.ask(Msg.ESTABLISHMENT, 0, with_blank_tunnel(2))) == 73


# Cause 64.


@pytest.mark.parametrize("knows_it", [False, True])
def test_cause_64_ends_an_orphan_unless_its_header_shows_that_the_smf_has_the_session(bench, knows_it):
    """SD-Core echoes the SEID that it was asked about, and says nothing about a session that it has."""
    seid = establish(bench)
    bench.associate()
    bench.run(4.5)
    (question,) = bench.reports()
    answer = [values.cause(64), (Ie.SRRSP_FLAGS, b"\1")]
    send(bench, Msg.REPORT + 1, seid if knows_it else question.seid, answer, question.sequence)
    bench.run(1)
    assert at_core(bench) == knows_it


def test_a_copy_is_made_again_that_sd_cores_upf_denies_with_cause_64(bench):
    seid, deliver = establish(bench), bench.world.to_controller
    not_found, rejected = pack([values.cause(65)]), pack([values.cause(64)])
    bench.world.to_controller = lambda datagram, source: deliver(datagram.replace(not_found, rejected), source)
    upf = bench.world.upfs[CORE][0]
    upf._remove(bench.copy(CORE, 77))
    assert cause(bench.ask(Msg.MODIFICATION, seid, templates.handover(10, GNB_B), seconds=3.5)) == 1
    assert bench.copy(CORE, 77).downlink_tunnel() == (10, GNB_B)


# Addresses.


class Smf:
    """One that answers heartbeats and reports, until it is `gone`."""

    def __init__(self, bench, node, endpoint, stamp):
        self.bench, self.node, self.endpoint, self.stamp = (
            bench,
            values.node_id(node),
            endpoint,
            (96, bytes([stamp]) * 4),
        )
        self.heard, self.gone, self._sequence = [], False, 0
        bench.world.peers[endpoint] = self._hear
        assert cause(self.ask(Msg.ASSOCIATION_SETUP, None, [self.node, self.stamp])) == 1

    def ask(self, kind, seid, ies, source=None, again=False):
        source, before, self._sequence = source or self.endpoint, len(self.heard), self._sequence + (not again)
        self.bench.world.peers[source] = self._hear
        send(self.bench, kind, seid, ies, self._sequence, source)
        self.bench.run(0.3)
        return next(message for message in self.heard[before:] if message.type == kind + 1)

    def establish(self, address, teid, **how):
        ies = [self.node, values.f_seid(teid, bytes([10, 244, 0, 1])), *request(address, teid)[2:]]
        answer = self.ask(Msg.ESTABLISHMENT, 0, ies, **how)
        return values.read_f_seid(answer.ies()) if cause(answer) == 1 else None

    def hand_over(self, seid, **how):
        return cause(self.ask(Msg.MODIFICATION, seid, templates.handover(10, GNB_B), **how))

    def _hear(self, datagram):
        for message in decode(datagram):
            self.heard.append(message)
            if message.type == Msg.HEARTBEAT and not self.gone:
                send(self.bench, Msg.HEARTBEAT + 1, None, [self.stamp], message.sequence, self.endpoint)


FIRST, SECOND, NAT = ("127.0.0.20", 8805), ("127.0.0.21", 8805), "127.0.0.30"


def test_one_smf_may_send_from_two_addresses_also_after_our_restart(bench):
    smf = Smf(bench, "10.244.0.1", FIRST, 1)
    seids = smf.establish(UE, 1), smf.establish(OTHER_UE, 2, source=SECOND)
    assert smf.establish(OTHER_UE, 2, again=True) == seids[1]  # A repeat from the other address is not run twice.
    smf.establish(bytes([10, 64, 9, 11]), 3, source=SECOND)
    for _ in range(2):
        assert [smf.hand_over(seid, source=source) for seid in seids for source in (FIRST, SECOND)] == [1] * 4
        bench.world.crash(0.1)
        bench.run(1)
    assert smf.hand_over(seids[0], source=("127.0.0.22", 8805)) == 72


def test_an_smf_may_send_from_an_address_that_it_has_only_named(bench):
    smf = Smf(bench, "10.244.0.1", FIRST, 1)
    smf.ask(Msg.ASSOCIATION_UPDATE, None, [smf.node, (178, bytes([2, 127, 0, 0, 21]))])
    assert smf.hand_over(smf.establish(UE, 1), source=SECOND) == 1


def test_a_report_reaches_an_smf_that_does_not_listen_on_its_second_address(bench):
    smf = Smf(bench, "10.244.0.1", FIRST, 1)
    smf.ask(Msg.MODIFICATION, smf.establish(UE, 1, source=SECOND), BUFFER)
    bench.world.peers[SECOND] = lambda _: None
    bench.downlink(CORE, UE)
    bench.run(3.5)
    assert [message.seid for message in smf.heard if message.type == Msg.REPORT] == [1]


def test_two_smfs_behind_one_address_keep_their_own_sessions(bench):
    first = Smf(bench, "10.244.0.1", (NAT, 8805), 1)
    own = first.establish(UE, 1)
    send(bench, Msg.HEARTBEAT, None, [(96, b"\2" * 4)], 99, (NAT, 31000))  # Before the second has associated.
    second = Smf(bench, "10.244.0.2", (NAT, 31000), 2)
    assert first.establish(UE, 1, again=True) == own
    other = second.establish(OTHER_UE, 2)
    bench.world.crash(0.1)
    bench.run(60)
    assert (first.hand_over(own), second.hand_over(other), at_core(bench)) == (1, 1, 2)
    assert NAT not in bench.status()["smfs_silent"]
    assert second.establish(UE, 3) is None  # That address is the first one's.
    Smf(bench, "10.244.0.2", (NAT, 31001), 3)  # The second restarts.
    bench.run(60)
    assert (first.hand_over(own), at_core(bench)) == (1, 1)


@pytest.mark.parametrize(("port", "seconds"), [(8805, 1), (31000, 31)])
def test_the_sessions_of_an_smf_end_once_another_has_clearly_taken_its_place(bench, port, seconds):
    first = Smf(bench, "10.244.0.1", (NAT, 8805), 1)
    first.establish(UE, 1)
    first.gone = True
    second = Smf(bench, "10.244.0.2", (NAT, port), 2)
    bench.run(seconds)
    assert at_core(bench) == 0 and second.establish(UE, 1)
