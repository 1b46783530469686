import json
import re

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.errors import InputError
from anchor_core.files.topologies import read_topology
from anchor_core.network.inventory import Link, Plug
from anchor_core.network.inventory_file import inventory_document, read_inventory
from anchor_core.network.numbering import lab_inventory
from tests.deploy.conftest import ROOT

EXAMPLE = ROOT / "examples" / "three-gnbs"
CLEAN = (EXAMPLE / "inventory.yaml").read_text()
TOPOLOGY = read_topology(EXAMPLE / "topology.json")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("inventory") / "inventory.yaml"

    def run(text, encoding="utf-8", topology=TOPOLOGY):
        path.write_bytes(text.encode(encoding))
        return read_inventory(path, topology)

    return run


def test_the_example_is_read_as_written(read):
    inventory = read(CLEAN)
    assert inventory.switches["datacentre"] == 0xB8599F11D004
    assert inventory.links[3] == Link("aggregation", 49, "datacentre", 52, 3.0)
    assert inventory.upfs[0].n3 == inventory.upfs[0].n6 == Plug("west", 31, "52:54:00:e0:5b:18")
    assert inventory.core.pfcp == ("172.22.0.20", 8805)
    assert inventory.ue_pools == ("10.45.0.0/16", "2001:db8:cafe::/48")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *(("# Köln\n" + CLEAN, encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        (CLEAN.replace("\n", "  \r\n"), "utf-8"),
        (CLEAN.replace(" ", "\xa0"), "utf-8"),
        (f"---\n{CLEAN}n6_address: ~\n...\n", "utf-8"),
        (re.sub(r'"(52:[^"]*)"', lambda mac: mac[1].upper().replace(":", "-"), CLEAN), "utf-8"),
        (CLEAN.replace("0x00001c34da5e0a01", "00:00:1c:34:da:5e:0a:01").replace("0x0000b8", "0000b8"), "utf-8"),
        (CLEAN.replace("0x00001c34da5e0a01", "31013327473153").replace("172.22.0.20", "172.22.0.20:8805"), "utf-8"),
        (yaml.safe_dump(yaml.safe_load(CLEAN)), "utf-8"),
        (json.dumps(yaml.safe_load(CLEAN), indent="\t"), "utf-16"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, text, encoding):
    assert read(text, encoding) == read(CLEAN)


def test_what_yaml_would_take_for_a_number_stays_text(read):
    text = CLEAN.replace("harbour", "007").replace("market", "no").replace('"52:54:00:a1:10:07"', "52:54:00:12:34:56")
    gnbs = read(text, topology=None).gnbs
    assert (gnbs[0].name, gnbs[1].name, gnbs[0].plug.mac) == ("007", "no", "52:54:00:12:34:56")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("port: 8,", "port: eth8,", "OpenFlow port number"),
        ("port: 8,", "port: 8, vlan: 3,", "unknown key `vlan`"),
        ("port: 8,", "", "needs `port`"),
        ("port: 8,", "port: 8, port: 9,", "given twice"),
        ("port: 8,", "port: 8 ]", "not valid YAML"),
        ("cell: market", "cell: Market", "not a station of the topology"),
        ("site: market, switch: west", "site: market, switch: north", "list it under `switches`"),
        ("52:54:00:3c:9e:21", "06:00:00:3c:9e:21", "marks a TEID"),
        ("52:54:00:3c:9e:21", "5254003c9e21", "write a MAC"),
        ("192.168.70.12", "192.168.70.12/24", "address"),
        ("0x00001c34da5e0b02", "1c34da5e0b02", "datapath id"),
        ("pfcp: 172.22.0.22", "pfcp: 0.0.0.0", "reaches this UPF"),
        ("0.22}", "0.22, profile: acme}", "use one of open5gs"),
        ("port: 8,", "port: [8],", "must be a single value"),
        ('[10.45.0.0/16, "2001:db8:cafe::/48"]', "10.45.0.0/16", "must be a list"),
        ("latency: 3", "latency: -3", "at least 0"),
        ("10.45.0.0/16", "10.45.0.1/16", "host bits"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_cure(read, old, new, said):
    line = CLEAN[: CLEAN.index(old)].count("\n") + 1
    with pytest.raises(InputError) as refusal:
        read(CLEAN.replace(old, new))
    assert f"inventory.yaml, line {line}: " in str(refusal.value) and said in str(refusal.value)


def test_a_upfs_profile_is_optional_and_is_written_back(read):
    inventory = read(CLEAN.replace("0.21}", "0.21, profile: eupf}").replace("0.20}", "0.20, profile: open5gs}"))
    assert [upf.profile for upf in (inventory.core, *inventory.upfs)] == ["open5gs", "eupf", None]
    assert read(json.dumps(inventory_document(inventory))) == inventory


def test_json_gets_lines_too(read):
    text = json.dumps(yaml.safe_load(CLEAN), indent="\t").replace("192.168.70.12", "gnb.example")
    with pytest.raises(InputError, match=f"line {text[: text.index('gnb.example')].count(chr(10)) + 1}: "):
        read(text)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("version: 1", "version: 2", "upgrade"),
        ("port: 8,", "port: 47,", "the port 47 of switch west is given twice"),
        ("3c:9e:21", "a1:10:07", "the MAC address 52:54:00:a1:10:07 is given twice"),
        ("192.168.70.12", "192.168.70.100", "the address 192.168.70.100 is given twice"),
        ("172.22.0.22", "172.22.0.21", "172.22.0.21:8805 is given twice"),
        ("da5e0b02", "da5e0a01", "datapath id"),
        ("b: datacentre", "b: west", "no path"),
        ("b: east", "b: west", "to itself"),
    ],
)
def test_equipment_that_cannot_exist_is_refused(read, old, new, said):
    with pytest.raises(InputError, match=said):
        read(CLEAN.replace(old, new))


@given(
    st.lists(
        st.text("0a7 :#-~'äno", min_size=1, max_size=4).map(str.strip).filter(len), min_size=1, max_size=5, unique=True
    )
)
def test_a_written_inventory_reads_back_whatever_the_stations_are_called(read, ids):
    inventory = lab_inventory(ids, [(i, i + 1, 0.5) for i in range(len(ids) - 1)], 0)
    for dump in (json.dumps, yaml.safe_dump):
        assert read(dump(inventory_document(inventory)), topology=None) == inventory


@given(st.integers(0, len(CLEAN)), st.integers(0, 40), st.text(' \n\t\0[]{}:,-&*!?"a1²', max_size=6))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(read, at, cut, noise):
    try:
        read(CLEAN[:at] + noise + CLEAN[at + cut :])
    except InputError as refusal:
        assert "inventory.yaml" in str(refusal)


def test_the_pages_inventory_is_valid(read):
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / "configuration.md").read_text(), re.DOTALL)
    assert [upf.site for upf in read(text).upfs] == ["market"]


ROUTED = {
    "b_port: 52, latency: 3}": "b_port: 52, latency: 3, vxlan: {a: 100.64.1.2, b: 100.64.2.2, vni: 7}}",
    "pfcp: 172.22.0.21": "pfcp: 172.22.0.21, server: 192.168.80.1",
    "gateway: {": "ue_mtu: 1400\ngateways:\n"
    '  - {name: a, switch: west, port: 34, mac: "52:54:00:00:00:09", address: 1.2.3.4}\n  - {name: b, ',
}


def routed(example, old="", new=""):
    path = example / "inventory.yaml"
    text = path.read_text()
    for before, after in ROUTED.items():
        text = text.replace(before, after)
    path.write_text(text.replace(old, new))
    return read_inventory(path)


def test_tunnels_gateways_and_servers_are_read_and_written_again(example):
    inventory = routed(example)
    assert (inventory.links[3].vxlan.vni, inventory.ue_mtu, list(inventory.servers())) == (7, 1400, ["192.168.80.1"])
    assert [gateway.name for gateway in inventory.gateways] == ["a", "b"]
    (example / "again.json").write_text(json.dumps(inventory_document(inventory)))
    assert read_inventory(example / "again.json") == inventory


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("vni: 7", "vni: 0", "a VNI is"),
        ("name: b", "name: a", "the gateway a is given twice"),
        ("192.168.80.1", "10.45.0.9", "outside `ue_pools`"),
        ("192.168.80.1", "192.168.70.11", "given twice"),
    ],
)
def test_their_mistakes_are_named(example, old, new, said):
    with pytest.raises(InputError, match=said):
        routed(example, old, new)
