"""Routers, several gateways, the kernel's datapath and TCP: each a scenario of its own, with real packets."""

import itertools
import re
import shutil

import pytest

from tests.deploy.real_kernel import KERNEL
from tests.deploy.scenarios import in_namespaces


@pytest.fixture(scope="module")
def routed(need):
    report = in_namespaces("tests.deploy.routed", need)
    print(report["gateway"])
    return report


def test_check_finds_a_tunnel_whose_path_is_too_narrow(routed):
    link = ["aggregation", "datacentre"]
    assert routed["narrow"]["tunnels"] == [{"link": link, "largest_packet": 1400}]
    assert "an MTU of 1594" in routed["narrow"]["check"]["problems"][0]
    assert routed["wide"]["tunnels"] == [{"link": link, "largest_packet": 1500}]
    assert (routed["narrow"]["check"]["status"], routed["wide"]["check"]["status"]) == (1, 0)


def test_traffic_leaves_by_the_nearest_gateway_that_is_alive(routed):
    gateway = routed["gateway"]
    assert (gateway["before"], gateway["meanwhile"], gateway["down"]) == ("near", "far", ["near"])
    assert gateway["full size"] == ["market"]


def test_a_move_does_not_wait_for_the_dead_switch_of_one_gateway(routed):
    assert routed["switch"] == {"carriers": ["ring-road"], "gateway": "far"}


def test_no_handover_takes_a_tcp_connection_to_another_server(need):
    """A reset would end the scenario with an error."""
    assert in_namespaces("tests.deploy.connections", need) == {"handovers": 1000, "foreseen": 500, "market": 1000}


def test_a_relocation_loses_nothing_on_the_kernels_datapath(need):
    need(KERNEL.is_dir() and shutil.which("qemu-system-x86_64"), "needs QEMU and a kernel: run `make tools` as root")
    seen = in_namespaces("tests.deploy.real_kernel", need)
    assert [site for site, _ in itertools.groupby(seen["carriers"])] == ["market", "ring-road"]
    assert seen["tunnels"][0]["largest_packet"] == 1500
    assert "system@ovs-system" in seen["guest"] and "src=06:00:00:00:00:01" in seen["guest"]
    assert re.search(r"qdisc netem.*\s+Sent [1-9]", seen["guest"]), seen["guest"]
