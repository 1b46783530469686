import dataclasses
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.control.options import ControlOptions
from anchor_core.errors import InputError
from anchor_core.placement.settings import PlanSettings
from ryu_apps.configuration.config import read_config, read_network
from ryu_apps.configuration.options import AppOptions, RyuOptions
from tests.deploy.conftest import ROOT

CLEAN = """[DEFAULT]
wsapi_port = 8181
observe_links = false

[anchor]
topology_units = metres
topology = städte/net.json
sites = a, b
anchors = 3
smf_peers = 10.0.0.7, 10.1.0.0/16
start_command = sh -c 'up {site} ; echo 100% # done'
read_counters = yes

[another_app]
seed = 4
"""
PAGE = (ROOT / "docs" / "configuration.md").read_text()


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **flags):
        (tmp_path / "anchor.conf").write_bytes(text.encode(encoding))
        return read_config([str(tmp_path / "anchor.conf")], flags)

    return run


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace("\n", "  ; it's a note\n"), "utf-8"),
        (CLEAN.replace("\n", "\t# a note\n\n# another\n"), "utf-8"),
        (CLEAN.replace("\n", "\n    "), "utf-8"),
        (CLEAN.replace(" = ", ": "), "utf-8"),
        (CLEAN.replace("[anchor]", "[Anchor]").replace("smf_peers", "SMF-Peers"), "utf-8"),
        (CLEAN.replace("städte/net.json", '"städte/net.json"').replace("= 3", "= '3'"), "utf-8"),
        (CLEAN.replace("a, b", "\n    a\n    b,"), "utf-8"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, tmp_path, text, encoding):
    config = read(text, encoding)
    assert config.ryu == RyuOptions(wsapi_port=8181)
    assert config.plan == PlanSettings(anchors=3, react=True)
    assert config.control == ControlOptions(smf_peers=("10.0.0.7/32", "10.1.0.0/16"), read_counters=True)
    assert config.app == AppOptions(
        topology=str(tmp_path / "städte" / "net.json"),
        topology_units="metres",
        state_dir=config.app.state_dir,
        sites=("a", "b"),
        start_command="sh -c 'up {site} ; echo 100% # done'",
    )


def test_a_later_file_wins_and_a_flag_wins_over_all(read, tmp_path):
    read(CLEAN)
    (tmp_path / "more.conf").write_text("[anchor]\nanchors = 4\nseed = 5\n")
    config = read_config([str(tmp_path / "anchor.conf"), str(tmp_path / "more.conf")], {"seed": "6"})
    assert (config.ryu.wsapi_port, config.plan.anchors, config.plan.seed) == (8181, 4, 6)
    with pytest.raises(InputError, match=r"^--pfcp-port: .*65535"):
        read(CLEAN, pfcp_port="70000")


@pytest.mark.parametrize(
    ("old", "new", "line", "said"),
    [
        ("anchors = 3", "anchors = three", 9, "anchors"),
        ("anchors = 3", "anchros = 3", 9, "did you mean `anchors`"),
        ("anchors = 3", "anchors 3", 9, "option = value"),
        ("anchors = 3", "  anchors = 3", 8, "`anchors` is indented"),
        ("anchors = 3", "Sites = c", 9, "twice"),
        ("anchors = 3", "version = 2", 9, "upgrade"),
        ("anchors = 3", "wsapi_host = ::", 9, "under [DEFAULT]"),
        ("anchors = 3", "drain_seconds = 0,5", 9, "number"),
        ("anchors = 3", "drain_seconds = nan", 9, "number"),
        ("anchors = 3", "heartbeat_misses = 2.5", 9, "whole number"),
        ("anchors = 3", "pfcp_rate = 0", 9, "above 0"),
        ("anchors = 3", "log_format = xml", 9, "text or json"),
        ("anchors = 3", "pfcp_host = smf.example", 9, "address"),
        ("= yes", "= sure", 12, "true or false"),
        ("10.1.0.0/16", "10.1.0.5/16", 10, "host bits"),
        ("[anchor]", "[anchors]", 6, "under [anchor]"),
        ("[anchor]", "[ryu-anchor]", 6, "under [anchor]"),
        ("[anchor]", "", 6, "under [anchor]"),
        ("[DEFAULT]", "", 2, "[anchor] above"),
        ("wsapi_port", "wsapi_prot", 2, "did you mean `wsapi_port`"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_cure(read, old, new, line, said):
    with pytest.raises(InputError) as refusal:
        read(CLEAN.replace(old, new))
    assert f"anchor.conf, line {line}: " in str(refusal.value) and said in str(refusal.value)


def test_ryus_other_options_pass(read):
    names = "verbose log_file app_lists ciphers socket_timeout echo_request_interval ofp_switch_address_list pid_file"
    assert read("[DEFAULT]\n" + "".join(f"{name} = 1\n" for name in names.split())).ryu == RyuOptions()


def test_listening_everywhere_needs_an_address_to_name(read):
    with pytest.raises(InputError, match="set pfcp_address"):
        read("[anchor]\npfcp_host = 0.0.0.0\n")
    assert read("[anchor]\npfcp_host = 10.0.0.1\n").control.pfcp_address == "10.0.0.1"


@given(st.integers(0, len(CLEAN)), st.integers(0, 20), st.text(" \n\t\0[]=:#;'\"%a1,", max_size=8))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path_factory, at, cut, noise):
    path = tmp_path_factory.getbasetemp() / "damaged.conf"
    path.write_text(CLEAN[:at] + noise + CLEAN[at + cut :])
    try:
        read_config([str(path)])
    except InputError as refusal:
        assert re.search(r"damaged\.conf, line [1-9]", str(refusal))


def test_the_page_lists_every_option_with_its_default(read):
    listed = dict(re.findall(r"^\| `(\w+)` \|([^|]*)\|", PAGE.partition("## The inventory")[0], re.MULTILINE))
    kinds = (RyuOptions, AppOptions, ControlOptions, PlanSettings)
    assert listed.keys() == {"version"} | {field.name for kind in kinds for field in dataclasses.fields(kind)}
    written = {key: text.strip(" `") for key, text in listed.items() if text.strip().startswith("`")}
    assert written.keys() >= {
        field.name for kind in kinds for field in dataclasses.fields(kind) if field.default not in ("", (), None)
    } - {"pfcp_address"}
    ryus = [f"{key} = {written.pop(key)}" for key in list(written) if hasattr(RyuOptions, key)]
    config = read("\n".join(["[DEFAULT]", *ryus, "[anchor]", *(f"{key} = {text}" for key, text in written.items())]))
    assert (config.ryu, config.app, config.control) == tuple(kind() for kind in kinds[:3])
    assert config.plan == PlanSettings(react=True)


@pytest.mark.parametrize("page", ["configuration", "deploying"])
def test_the_ini_examples_of_the_docs_are_valid(read, page):
    examples = re.findall(r"```ini\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL)
    assert examples
    for example in examples:
        config = read(example)
        assert (config.ryu, config.app, config.control) != (RyuOptions(), AppOptions(), ControlOptions())


def test_only_equipped_stations_are_cells_and_sites(example):
    topology, _ = read_network(read_config([str(example / "anchor.conf")]))
    assert [name for name, is_site in zip(topology.ids, topology.is_site) if is_site] == ["market", "ring-road"]
    assert topology.is_cell.tolist() == [True, True, True, False]


def test_etcd_takes_the_place_of_the_state_folder(read, tmp_path):
    assert read("[anchor]\netcd = 10.0.0.1:2379, https://b:2379/\n").app.etcd == (
        "http://10.0.0.1:2379",
        "https://b:2379",
    )
    for text, said in (
        ("etcd = a:1\nstate_dir = s", "only one of them"),
        ("n4_interface = eth0", "needs `etcd`"),
        ("etcd = http://user:secret@a:1", "no password"),
        ("etcd = a:port", "etcd is"),
    ):
        with pytest.raises(InputError, match=said):
            read(f"[anchor]\n{text}\n")
    (tmp_path / "one.conf").write_text("[anchor]\nstate_dir = s\n")
    assert read_config([str(tmp_path / "one.conf")], {"etcd": "a:1"}).app.state_dir == ""


def test_adding_a_topology_to_an_inventory_keeps_the_state_folder():
    alone = read_config([], {"inventory": "inventory.yaml"}).app.state_dir
    assert read_config([], {"inventory": "inventory.yaml", "topology": "city.json"}).app.state_dir == alone
    assert read_config([], {"inventory": "another.yaml"}).app.state_dir != alone
