import pytest

from anchor_core.network.cable_probes import Answer, End
from anchor_core.network.changes import differences, parts_of
from anchor_core.network.inventory_file import read_inventory
from anchor_core.network.proposal import Findings, Hints, Proposal
from anchorctl import cli
from tests.deploy.scenarios import in_namespaces


@pytest.fixture(scope="module")
def seen(need):
    return in_namespaces("tests.deploy.discovered", need)


def test_switches_links_and_hosts_are_found_with_no_inventory(seen, example):
    found, real = seen["first"]["inventory"], read_inventory(example / "inventory.yaml")
    assert seen["first"]["doubts"] == [] and seen["rules left"] == ""
    assert found["switches"].keys() == real.switches.keys()
    assert {frozenset((one["a"], one["b"])) for one in found["links"]} == {
        frozenset((one.a, one.b)) for one in real.links
    }
    assert {(one["switch"], one["mac"], one["address"]) for one in found["gnbs"]} == {
        (one.plug.switch, one.plug.mac, one.address) for one in real.gnbs
    }
    assert [(one["site"], one["mac"]) for one in found["upfs"]] == [
        ("market", real.upfs[0].n3.mac),
        ("east", real.upfs[1].n3.mac),
    ]
    assert (found["core"]["mac"], found["gateway"]["mac"]) == (real.core.n3.mac, real.gateway.plug.mac)
    assert [one["name"] for one in found["hosts"]] == ["smf"]


def test_a_running_controller_names_swapped_links_and_hosts(seen):
    faults = [one["fault"] for one in seen["misplaced"]]
    assert sum(fault.startswith("leads to port") for fault in faults) == 2
    assert {fault.partition(",")[0] for fault in faults if fault.startswith("has")} == {
        "has the gNB of west",
        "has the gNB of west-2",
    }


def test_against_an_inventory_the_swaps_are_what_differs(seen):
    changes = [one for one in seen["recabled"]["changes"] if not one["detail"].startswith("latency")]
    kinds = sorted((one["kind"], one["change"]) for one in changes)
    assert kinds == [("gnb", "changed")] * 2 + [("link", "added")] * 2 + [("link", "removed")] * 2


def findings_of(inventory):
    def end(switch, port):
        return End(inventory.switches[switch], port)

    hosts = [(host.plug, host.address) for host in inventory.named_hosts()]
    hosts += [(upf.n3, upf.pfcp[0]) for upf in (inventory.core, *inventory.upfs)]
    links = {(end(link.a, link.a_port), end(link.b, link.b_port)): link.latency + 0.3 for link in inventory.links}
    answers = {end(plug.switch, plug.port): [Answer(plug.mac, address)] for plug, address in hosts}
    return Findings(dict.fromkeys(inventory.switches.values(), "br0"), links, answers, [], [])


def test_a_silent_host_stays_a_replaced_one_keeps_its_name_and_a_stranger_with_a_taken_address_is_left_out(example):
    old = read_inventory(example / "inventory.yaml")
    found, west = findings_of(old), old.switches["west"]
    del found.answers[End(west, 7)]
    found.answers[End(west, 8)] = [Answer("52:54:00:00:00:01", "192.168.70.12")]
    found.answers[End(west, 9)] = [Answer("52:54:00:00:00:02", "192.168.70.13")]
    proposal = Proposal(found, Hints(), old)
    assert differences(parts_of(old), parts_of(proposal.inventory)) == [
        ("gnb", "market", "changed", "mac from 52:54:00:3c:9e:21 to 52:54:00:00:00:01")
    ]
    assert proposal.doubts == [
        "harbour did not answer, and is kept as listed",
        "port 9 of switch west answers for 192.168.70.13, and is left out: say what it is",
    ]


def test_an_inventory_is_never_overwritten(example, capsys):
    assert cli.main(["discover", "--out", str(example / "inventory.yaml")]) == 2
    assert "exists already" in capsys.readouterr().err
