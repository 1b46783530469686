import pytest

from anchorctl import cli
from tests.deploy.scenarios import in_namespaces

CROSSINGS = {
    "harbour to the gateway": ["market"],
    "the gateway to harbour": ["market"],
    "ring-road to the gateway": ["ring-road"],
    "the gateway to ring-road": ["ring-road"],
    "UE to UE": ["market", "ring-road"],
}


@pytest.fixture(scope="module")
def applied(need):
    """What edge_network.py saw. With OPEN5GS_UPFD set, the UPFs are real."""
    return in_namespaces("tests.deploy.edge_network", need)


@pytest.fixture(scope="module")
def source_macs(need):
    return in_namespaces("tests.deploy.tagged_frames", need)


@pytest.mark.parametrize("framing", ["plain", "802.1Q"])
@pytest.mark.parametrize("place", ["switch", "gnb"])
def test_whole_gtpu_packets_are_tagged_and_no_fragment_is(source_macs, place, framing):
    """Untagged, all fragments of a packet meet at the core UPF."""
    tagged, own = "06:00:ab:cd:00:22", "52:54:00:a1:10:07"
    assert source_macs[f"{place}, {framing}"] == {
        "whole": tagged,
        "not to be fragmented": tagged,
        "first fragment": own,
        "middle fragment": own,
        "last fragment": own,
        "another port": own,
        "GTP version 2": own,
    }


def test_uplink_is_steered_with_the_rule_at_the_switch_or_at_the_gnb_and_the_routes_bring_it_back(applied):
    assert applied["first"] == CROSSINGS
    assert "via fe80::1 dev eth0" in applied["IPv6 route"]


def test_a_packet_that_the_gnb_had_to_fragment_arrives_through_the_core(applied):
    assert applied["in fragments"] == {"harbour": ["core"], "ring-road": ["core"]}


def test_a_server_on_the_gateway_reaches_ues_while_the_controller_is_away(applied):
    assert applied["from a second address"] == ["market"]


def test_applying_again_and_checking_keep_every_rule_and_session(applied):
    assert applied["after all that"] == CROSSINGS


def test_check_hears_open_vswitch_and_finds_the_two_ports_that_were_not_cabled(applied):
    assert applied["check with a controller"]["status"] == 0
    alone = applied["check without one"]
    assert all(item["answers"] for item in alone["switches"] + alone["upfs"])
    assert {item["switch"]: item["detail"] for item in alone["switches"] if not item["ok"]} == {
        "west": "port 8, the gNB of 'market', is missing",
        "datacentre": "port 35, the host 'smf', is missing",
    }


def test_a_new_gnb_needs_nothing_at_the_sites_and_one_out_of_reach_is_named_without_condemning_the_site(applied):
    said = applied["a gNB out of reach"]
    assert said["status"] == 1 and all(upf["ok"] for upf in said["upfs"])
    assert [problem.partition(":")[0] for problem in said["problems"]] == [
        "the UPF at market does not reach the gNB of depot"
    ]


def test_a_site_is_set_up_again_at_boot_and_answers_pings_to_each_pools_first_address(applied):
    assert applied["after a boot"] == {"same routes": True, "pings": {"10.45.0.1": True, "2001:db8:cafe::1": True}}


def test_a_failed_step_is_named(applied):
    status, said = applied["on the wrong machine"]
    assert status == 2 and "eth0 is not 52:54:00:e0:5b:18" in said
    status, said = applied["a missing device"]
    assert status == 2 and "ip link set absent" in said and "Cannot find device" in said


@pytest.fixture
def edge(example, capsys):
    def run(line, status=0):
        assert cli.main(["edge", *line.split(" "), "--config-file", str(example / "anchor.conf")]) == status
        return capsys.readouterr()[bool(status)]

    return run


def test_a_name_cannot_become_a_command(example, edge):
    path = example / "inventory.yaml"
    path.write_text(path.read_text().replace("cell: harbour", r'cell: "harbour\nreboot"'))
    assert "\nreboot" not in edge("switch west --port 7=eth1")


def test_the_switch_is_pointed_at_the_configured_port_with_tls_if_there_is_a_certificate(example, edge):
    assert '"tcp:[fd00::1]:6653"' in edge("switch west --controller fd00::1")
    with (example / "anchor.conf").open("a") as config:
        config.write(
            "[DEFAULT]\nofp_listen_host = 0.0.0.0\nofp_ssl_listen_port = 7000\nctl_cert = a\nctl_privkey = b\n"
        )
    assert '"ssl:ctl.example:7000"' in edge("switch west --controller ctl.example")
    assert "--controller" in edge("switch west", 2)


def test_every_mtu_follows_the_ues(example, edge):
    with (example / "inventory.yaml").open("a") as inventory:
        inventory.write("ue_mtu: 1400\n")
    site = edge("site market --device eth0").splitlines()
    assert {"ip link set eth0 up mtu 1500", "ip link set ogstun up mtu 1400"} <= set(site)
    assert "10.45.0.0/16 via 192.168.70.100 dev eth0 onlink mtu 1400" in edge("gateway --device eth0")
    assert "1444 to 65535" in edge("gateway --device eth0 --mtu 1400", 2)


def test_a_site_with_its_own_n6_port_reaches_the_gateway_through_it(example, edge):
    path = example / "inventory.yaml"
    n6 = 'pfcp: 172.22.0.21, n6: {switch: west, port: 32, mac: "52:54:00:00:00:06"}'
    path.write_text(path.read_text().replace("pfcp: 172.22.0.21", n6) + "n6_address: 192.168.71.100\n")
    assert "--n6-device" in edge("site market --device n3", 2)
    assert {
        "ip address replace 192.168.71.100/32 dev n6",
        "ip route replace default dev n3 table 2154",
        "ip route replace 0.0.0.0/0 table 2152 via 192.168.70.1 dev n6 onlink",
    } <= set(edge("site market --device n3 --n6-device n6").splitlines())


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("switch", "name a switch: west, east"),
        ("switch north", "no switch 'north'"),
        ("switch west --port 9=eth1", "7, 8, 31, 47, 48"),
        ("switch west --port 7=eth1 --port 8=eth1", "once"),
        ("switch west --port 7=a;b", "interface's name"),
        ("switch west --controller host:6653", "address alone"),
        ("gnb harbour", "--device"),
        ("site harbour --device eth0", "core, market, ring-road"),
    ],
)
def test_mistakes_are_named(edge, line, said):
    assert said in edge(line, 2)
