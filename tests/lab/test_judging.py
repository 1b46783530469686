"""The checks that an emulation makes must be able to fail."""

import itertools
from ipaddress import ip_address
from types import SimpleNamespace

import networkx as nx
import pytest

from anchor_core.errors import InputError
from anchor_core.network.numbering import lab_inventory
from anchor_lab.emulation import audit, prober, wiring
from anchor_lab.emulation.experiment import Experiment
from anchor_lab.emulation.incident import Incident
from anchor_lab.emulation.ledger import Ledger
from anchor_lab.emulation.prober import DATA_NETWORK, EDGE, Probe
from anchor_lab.emulation.verdict import fault_figures, judge, relocation_figures
from anchor_lab.emulation.witness import Relocation
from anchor_lab.hosts.gnbs import Downlink
from anchor_lab.hosts.ues import Handover, Ue, udp_packet
from mininet_topos.layout import Layout


def inventory_of(graph):
    return lab_inventory([str(node) for node in graph], [(a, b, 1) for a, b in graph.edges], 0)


def car():
    return Ue("car", 1, ip_address("10.64.0.2"), 0, gnb=1, teid=0x1234, handovers=[Handover(40, 40.1)])


@pytest.mark.parametrize(
    ("sent", "kind", "carrier", "fate"),
    [
        (5, EDGE, "core", "right"),
        (5, EDGE, "a", "misrouted"),
        (15, EDGE, "a", "right"),
        (15, EDGE, "core", "misrouted"),
        (15, EDGE, "b", "misrouted"),
        (20.5, EDGE, "a", "right"),
        (20.5, EDGE, "b", "right"),
        (20.5, EDGE, "c", "misrouted"),
        (22, EDGE, "a", "misrouted"),
        (22, EDGE, None, "lost"),
        (40.05, EDGE, "core", "misrouted"),
        (40.05, EDGE, "a", "misrouted"),
        (40.05, DATA_NETWORK, "core", "misrouted"),
        (45, EDGE, "core", "misrouted"),
    ],
)
def test_a_ue_placed_on_a_at_10_moved_to_b_at_20_and_handed_over_at_40(sent, kind, carrier, fate):
    ledger, ue = Ledger(), car()
    for start, source, target in ((10, "core", "a"), (20, "a", "b")):
        ledger.open("car", target, start)
        ledger.close("car", source, start + 1)
    probe = Probe(kind, ue, ue if kind == EDGE else None, sent)
    probe.carrier, probe.received = carrier, sent + 0.01
    assert judge(probe, ledger) == fate
    after_a_failure = "via_core" if (fate, carrier) == ("misrouted", "core") else fate
    assert judge(probe, ledger, faulty_from=4) == after_a_failure


@pytest.mark.parametrize(
    ("times", "probed", "covered"),
    [([10.1, 10.5, 11.1], 1, 1), ([10.5, 11.1], 1, 0), ([10.1, 10.5], 1, 0), ([9, 12], 0, 0)],
)
def test_a_relocation_is_covered_only_by_probes_before_during_and_after(times, probed, covered):
    ue = car()
    figures = relocation_figures([Relocation(ue, 10, 11)], [Probe(EDGE, ue, ue, sent) for sent in times], 0.15)
    assert (figures["relocations"], figures["relocations_covered"]) == (probed, covered)


UPLINK = (
    "table=1, priority=200,ip,dl_src=06:00:00:00:12:{},nw_dst=10.200.0.1 actions=set_field:02:00:00:00:{}:02->eth_dst"
)
DOWNLINK = "table=1, priority=190,ip,in_port=4,nw_dst=10.64.0.2 actions=set_field:02:00:00:00:03:02->eth_dst"
AT_THE_CORE = UPLINK.format(34, "03")
RIGHT = {"0": f"{DOWNLINK}\n{AT_THE_CORE}", "1": UPLINK.format(34, "03")}


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({}, None),
        ({"1": ""}, "its rules are"),
        ({"0": DOWNLINK}, "its rules are"),
        ({"2": UPLINK.format(34, "01")}, "its rules are"),
        ({"0": AT_THE_CORE}, "its N6 rules"),
        ({"2": UPLINK.format(35, "03")}, "stray rules for 4661"),
    ],
)
def test_the_audit_finds_missing_wrong_and_stray_rules(change, complaint):
    assignments = {"car": {"anchor": "2"}}
    _, problems = audit.check_rules(inventory_of(nx.path_graph(3)), {"car": car()}, assignments, {**RIGHT, **change})
    assert [complaint in problem for problem in problems] == [True] * bool(complaint)


@pytest.mark.parametrize(
    ("change", "problems"),
    [
        ({}, []),
        ({"2": []}, ["anchor 2 lacks the session of TEID 4660"]),
        ({"2": [0x1234, 0x1234]}, ["stray copy of TEID 4660 at anchor 2"]),
        ({"2": 3}, ["anchor 2 holds 3 sessions, not 1"]),
        ({"1": []}, ["stray anchor at 1"]),
    ],
)
def test_the_audit_finds_missing_and_stray_copies_and_anchors(change, problems):
    held = {"core": [0x1234], "2": [0x1234], **change}
    assert audit.check_anchors({"car": car()}, {"car": {"anchor": "2"}}, ["2"], held) == problems


def test_no_path_crosses_64_patch_links():
    assert not wiring.breaks_in_long_paths(inventory_of(nx.path_graph(40)))
    inventory = inventory_of(nx.path_graph(200))
    wired = wiring.breaks_in_long_paths(inventory)
    patched = nx.Graph((link.a, link.b) for link in inventory.links if link not in wired)
    assert max(map(len, nx.connected_components(patched))) < 64
    assert len(wired) == 3


def test_the_link_that_fails_leaves_a_path_and_the_partition_leaves_none():
    graph = nx.lollipop_graph(4, 16)
    inventory, link = inventory_of(graph), wiring.busiest_spare_link(inventory_of(graph))
    assert (link.a, link.b) == ("0", "3")
    assert [(link.a, link.b) for link in wiring.cut(inventory)] == [("17", "18")]
    with pytest.raises(InputError, match="loop"):
        wiring.busiest_spare_link(inventory_of(nx.path_graph(5)))


def test_a_fault_reports_the_probes_that_reached_an_old_gnb_after_it_had_stopped_forwarding():
    probes = [Probe(DATA_NETWORK, car(), None, sent) for sent in (5, 11, 12, 13, 14)]
    for probe, forwarded_for in zip(probes, (3, 0.3, 1.5, 2.5, 0)):
        probe.forwarded_for = forwarded_for
    probes[1].carrier, probes[1].received = "a", 11
    fates = ["lost", "right", "lost", "lost", "lost"]
    (row,) = fault_figures([Incident("controller-kill", None, start=10)], probes, fates)
    assert (row["forwarded_late"], row["longest_forwarding"], row["probes_lost"]) == (2, 2.5, 3)


def test_probing_resumes_soon_after_an_outage_that_lost_every_probe_in_flight(monkeypatch):
    """In simulated time, the network loses everything for its first second, and then echoes each probe at once."""
    clock, echoes, ue = SimpleNamespace(now=0.0, ticks=itertools.count()), [], car()

    def wait(seconds):
        clock.now = next(clock.ticks) * seconds
        if clock.now > 2:
            raise TimeoutError

    def send(ue, packet):
        if clock.now > 1:
            echoes.append(Downlink(ue, udp_packet(packet[16:20], packet[12:16], packet[28:]), 0, True, 0.0))

    monkeypatch.setattr(prober, "time", SimpleNamespace(time=lambda: clock.now))
    gnbs = SimpleNamespace(wait=wait, send=send, receive=lambda: [echoes.pop() for _ in list(echoes)])
    inventory = inventory_of(nx.path_graph(3))
    experiment = Experiment(inventory, {}, {"seed": 0}, (), faults=("core-failure",), probe_rate=250)
    probing = prober.Prober(experiment, Layout(inventory), gnbs, None)
    ue.attached = True
    probing.fill_sample([ue])
    with pytest.raises(TimeoutError):
        probing.run()
    answered = [probe.sent for probe in probing.probes if probe.carrier]
    assert len(answered) > 100 and answered[0] < 1.3
