"""Policies, listed and refused DNNs, and pins that outlast a session, on the model network."""

import dataclasses
import itertools

import pytest

from anchor_core.control.policies import Policy
from anchor_core.errors import Conflict
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import templates
from anchor_core.pfcp.data_network import data_network_of
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import pack
from anchor_lab.model.schedule import ring
from tests.control.bench import A, B, Bench, C, D
from tests.control.test_load import refuse
from tests.control.test_smf import GNB_B, GNB_C, N3, SUPI, UE, cause, establish

NAME, GNB_D = "imsi-001011000000007", bytes([10, 200, 1, 3])
IMS_ON_THE_CORE = Policy(("core",), dnn="ims")


class Network(Bench):
    def __init__(self, *policies, anchors=1, dnns=None):
        topology, inventory = ring()
        upfs = tuple(dataclasses.replace(upf, dnns=(dnns or {}).get(upf.site, ())) for upf in inventory.upfs)
        plan = {"strategy": "greedy-average", "anchors": anchors}
        super().__init__((topology, dataclasses.replace(inventory, upfs=upfs)), plan)
        self._numbers = itertools.count(1)
        self.associate()
        self.set_policies(*policies)

    def set_policies(self, *policies):
        self.tell(lambda controller: controller.set_policies(policies))

    def session(self, dnn, gnb=GNB_C, more=(SUPI,)):
        """Returns its SEID, and its UE's address."""
        number = next(self._numbers)
        address = bytes([10, 64, 9, number])
        return establish(self, address=address, teid=number, seid=number, gnb=gnb, dnn=dnn, more=more), address

    def reached(self, *sessions):
        """The anchor to which the gateway's switch really sends each one's downlink."""
        gateway, wiring, found = self.world.wiring.gateway, self.world.wiring, []
        for _, address in sessions:
            packet = {"eth_src": gateway.mac, "eth_dst": bytes(6), "eth_type": b"\x08\0", "ipv4_dst": address}
            end = self.world.plane.walk(gateway.switch, int.from_bytes(gateway.port, "big"), packet)
            found += [site for site, upf in wiring.sites.items() if upf.n6.mac == end.mac]
        return found

    def hand_over(self, gnb, *sessions):
        for seid, _ in sessions:
            assert cause(self.ask(Msg.MODIFICATION, seid, templates.handover(10, gnb))) == 1


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ([], ("internet", "")),
        ([(Ie.APN_DNN, b"\3IMS"), (Ie.S_NSSAI, bytes.fromhex("01ffffff"))], ("ims", "1")),
        ([(Ie.APN_DNN, b"factory"), (Ie.S_NSSAI, bytes.fromhex("0200000a"))], ("factory", "2-00000a")),
        ([(Ie.APN_DNN, b"\3ims\6mnc001\6mcc001\4gprs")], ("ims", "")),
    ],
)
def test_a_sessions_dnn_and_slice_are_read_in_each_spelling(more, expected):
    assert data_network_of(pack([*templates.session_rules(UE, 1, N3, 9, GNB_C), *more]), UE) == expected


def test_ims_stays_on_the_core_while_internet_follows_the_ue_through_a_restart_and_an_edge_failure():
    network = Network(IMS_ON_THE_CORE)
    both = network.session("ims"), network.session("internet")
    network.run(3)
    assert network.reached(*both) == [CORE, C]
    shown = network.shown(NAME)
    assert [(one["dnn"], one["anchor"]) for one in shown["sessions"]] == [("ims", "core"), ("internet", "c")]
    assert (shown["anchor"], shown["sessions"][0]["reason"]) == ("c", "Policy 1 keeps it here.")
    network.world.crash(0.2)
    network.run(1)
    network.hand_over(GNB_B, *both)
    network.run(3)
    assert network.reached(*both) == [CORE, B]
    network.world.kill_upf(B)
    network.run(10)
    assert network.reached(*both) in ([CORE, A], [CORE, C])
    assert not any(b"\3ims" in m.body for site in (A, B, C, D) for m in network.sent_to(site, Msg.ESTABLISHMENT))


def test_when_the_core_fails_no_edge_takes_a_session_that_is_permitted_only_there():
    network = Network(IMS_ON_THE_CORE)
    both = network.session("ims"), network.session("internet")
    network.run(3)
    network.world.kill_upf(CORE)
    network.run(10)
    assert network.reached(*both) == [CORE, C] and network.anchor(C)["sessions"] == 1


def test_only_sessions_that_may_move_are_demand():
    network = Network(IMS_ON_THE_CORE)
    for _ in range(5):
        network.session("ims", GNB_C, more=())
    free = network.session("internet", GNB_B, more=())
    network.run(4)
    last_slot = network.status()["last_slot"]
    assert (network.reached(free), last_slot["sites"], last_slot["placements"]) == ([B], ["b"], 0)


def test_a_site_runs_for_as_long_as_a_session_is_kept_there_and_cannot_be_drained():
    network = Network(Policy(("d",), dnn="factory"))
    free, kept = network.session("internet"), network.session("factory")
    network.run(3)
    network.hand_over(GNB_B, free, kept)
    network.world.crash(0.2)
    network.run(4)
    assert network.reached(free, kept) == [B, D] and network.world.stops[D] == 0
    with pytest.raises(Conflict, match="last anchor of policy 1"):
        network.world.controller.drain(D, True)
    network.ask(Msg.DELETION, kept[0], [], seconds=3)
    assert D not in network.world.upfs


def test_a_failover_goes_to_another_listed_site_and_to_the_core_only_as_the_last_resort():
    network = Network(Policy(("b", "d"), dnn="factory"))
    free, kept = network.session("internet"), network.session("factory")
    network.run(3)
    _, first = network.reached(free, kept)
    network.world.kill_upf(first)
    network.run(8)
    assert network.reached(free, kept) == [C, B + D - first] and network.status()["outside_policy"] == 0
    network.world.kill_upf(B + D - first)
    network.run(8)
    assert network.reached(kept) == [CORE] and network.status()["outside_policy"] == 1
    assert "last resort" in network.shown(NAME)["sessions"][1]["reason"]
    network.world.start_upf(first)
    network.tell(lambda controller: controller.drain(first, False))
    network.run(2)
    assert network.reached(kept) == [first]


def test_the_first_policy_that_matches_by_slice_or_name_counts_and_a_change_applies_while_paused():
    network = Network()
    slices = [network.session("internet", more=[(Ie.S_NSSAI, bytes.fromhex(one))]) for one in ("01000001", "02000001")]
    named = network.session("internet")
    network.run(3)
    network.tell(lambda controller: controller.pause(True))
    network.set_policies(Policy(("b",), snssai="1"), Policy(("d",), ue="00101*7"), Policy(("core",)))
    network.run(3)
    assert network.reached(*slices, named) == [B, CORE, D]
    queries = network.world.controller.queries
    assert [one["ue"] for one in queries.assignments(queries.choose(snssai="2"), None, 9)["assignments"]] == [
        "10.64.9.2"
    ]


@pytest.mark.parametrize("listed", [True, False])
def test_a_session_goes_to_another_site_when_the_nearest_lacks_its_dnn(listed):
    network = Network(anchors=2, dnns={"c": ("internet",)} if listed else None)
    refused, _ = refuse(network, C, b"factory")
    network.session("internet", GNB_D, more=())
    both = network.session("internet"), network.session("factory")
    network.run(8)
    assert network.reached(*both) == [C, D] and bool(refused) != listed
    assert not network.status()["moving"] and network.status()["last_slot"]["complete"]


def test_a_pin_can_come_before_the_attach_and_outlasts_a_detach_and_a_restart():
    network = Network()
    network.pin(NAME, D)
    for _ in range(2):
        network.run(2)
        session = network.session("internet")
        assert network.reached(session) == [D]
        network.ask(Msg.DELETION, session[0], [])
        network.world.crash(0.2)
    network.run(1)
    with pytest.raises(Conflict, match=f"{NAME} is pinned"):
        network.world.controller.drain(D, True)


def test_the_status_names_a_gnb_that_is_not_listed():
    network = Network()
    seid, _ = network.session("internet")
    assert cause(network.ask(Msg.MODIFICATION, seid, templates.handover(10, bytes([10, 200, 9, 9])))) != 1
    assert network.status()["unlisted_gnbs"] == [{"address": "10.200.9.9", "ue": NAME}]
