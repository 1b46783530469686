"""Mishaps that lose every packet of a UE while its UPF answers PFCP. `mishaps.py` causes them on real Open vSwitch."""

import pytest

from tests.deploy.scenarios import in_namespaces

HOME = {"harbour": ["market"], "ring-road": ["ring-road"]}
BROKEN = 'anchor_upf_path_broken{site="market"}'


@pytest.fixture(scope="module")
def seen(need):
    report = in_namespaces("tests.deploy.mishaps", need)
    print({name: report[name]["seconds"] for name in ("N3", "N6", "route")})
    return report


def detail(check, site="market"):
    return next(upf["detail"] for upf in check["upfs"] if upf["site"] == site)


def test_a_sound_path_is_shown_as_proven(seen):
    assert "N3 and N6 are proven" in detail(seen["well"]["check"])
    assert (seen["well"]["check"]["status"], seen["well"]["metrics"][BROKEN]) == (0, 0)


@pytest.mark.parametrize(
    ("broken", "said"), [("N3", "its N3 port, 31"), ("N6", "its N6 port, 32"), ("route", "does not come out at N6")]
)
def test_ues_leave_an_anchor_that_carries_nothing_and_no_newcomer_goes_there(seen, broken, said):
    assert said in detail(seen[broken]["check"])
    assert (seen[broken]["check"]["status"], seen[broken]["metrics"][BROKEN]) == (1, 1)
    assert set(seen[broken]["newcomer"]) <= {"core", "ring-road"}


def test_a_site_that_routes_another_pool_is_found_out_before_a_ue_goes_there(seen):
    assert "routes that pool" in detail(seen["another pool"]["check"])
    assert seen["another pool"]["placed"] == 0
    assert set(seen["another pool"]["carriers"]) <= {"core", "ring-road"}


def test_the_ports_of_a_gnb_and_the_gateway_raise_their_alerts(seen):
    metrics, problems = seen["ports"]["metrics"], " ".join(seen["ports"]["check"]["problems"])
    assert (metrics['anchor_ports_down{role="gnb"}'], metrics['anchor_ports_down{role="gateway"}']) == (2, 1)
    assert "harbour (gnb)" in problems and "(gateway)" in problems


def test_sessions_are_repaired_after_a_start_on_another_state(seen):
    assert seen["wrong state"] == HOME


def test_with_a_full_disk_a_dead_upfs_ues_go_to_the_core_and_the_others_stay(seen):
    # `state` is left from the start on another state, which has served the switches since ours was written.
    assert seen["full disk"] == {"errors": ["store", "state"], "others": ["ring-road"]}


def test_a_second_controller_is_fenced_off_and_says_so(seen):
    second = seen["second controller"]
    assert (second["carriers"], second["ready"], second["afterwards"]) == (["market"], [True, False], HOME)
    assert "503" in second["write"] and "fenced off" in second["write"] and "fenced off" in second["log"]


def test_sessions_follow_a_gnb_to_its_new_address_and_an_echo_proves_n3_alone(seen):
    assert seen["new address"]["carriers"] == HOME
    assert "N3 is proven, N6 unproven" in detail(seen["new address"]["check"])
