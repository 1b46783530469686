import gzip
import itertools
import json
import math
import pickle
import random
import subprocess
import sys
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core import InputError, Topology, read_slot, read_topology
from anchor_core.geometry.backhaul import link_stations
from anchor_core.geometry.projection import Projection

LIST = "007 1000.5 2000.25\n7 1400.5 2000.25\n#3 3000.125 2000.25\n"
CSV = "id,x,y\n" + LIST.replace(" ", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "network"
        content = json.dumps(content) if isinstance(content, dict) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_topology(path, **options)

    return read


def graph(*links, nodes="abc", **node_attributes):
    return {
        "nodes": [{"id": name, **node_attributes.get(name, {})} for name in nodes],
        "links": [{"source": a, "target": b, **attributes} for a, b, attributes in links],
    }


def test_cologne_is_the_papers_graph(shared, anchorctl):
    result = anchorctl("topology", shared / "data/cologne/koln_bs.txt", "--json")
    assert (result["nodes"], result["links"], result["diameter"], result["core"]) == (247, 293, 35, "8")
    assert result["mean_distance"] == pytest.approx(15.80, abs=0.005)


@given(st.lists(st.tuples(st.integers(0, 25), st.integers(0, 25)), min_size=1, max_size=14))
def test_linking_equals_the_rule_as_the_paper_words_it(points):
    def squared(pair):
        return sum((a - b) ** 2 for a, b in zip(points[pair[0]], points[pair[1]]))

    expected = nx.empty_graph(len(points))
    expected.add_edges_from(pair for pair in itertools.combinations(expected, 2) if squared(pair) < 25)
    while not nx.is_connected(expected):
        first, second = sorted(nx.connected_components(expected), key=lambda part: (-len(part), min(part)))[:2]
        expected.add_edge(*min(itertools.product(sorted(first), sorted(second)), key=squared))
    assert sorted(link_stations(np.array(points) * 100.0)) == sorted(tuple(sorted(e)) for e in expected.edges)


@pytest.mark.parametrize("seed", range(25))
def test_hops_are_the_fewest_among_paths_of_equal_latency(seed):
    rng, size = random.Random(seed), 12
    pairs = [(i, rng.randrange(i)) for i in range(1, size)] + [rng.sample(range(size), 2) for _ in range(12)]
    links = [(i, j, Fraction(rng.randrange(5), 10)) for i, j in pairs]  # 0.1 + 0.2 must tie with 0.3.
    best = {(i, j): (0, 0) if i == j else (math.inf, 0) for i in range(size) for j in range(size)}
    for i, j, latency in links:
        best[i, j] = best[j, i] = min(best[i, j], (latency, 1))
    for k, i, j in itertools.product(range(size), repeat=3):
        best[i, j] = min(best[i, j], (best[i, k][0] + best[k, j][0], best[i, k][1] + best[k, j][1]))
    topology = Topology(list(map(str, range(size))), [(i, j, float(latency)) for i, j, latency in links])
    for pair, (latency, hops) in best.items():
        assert (topology.latency[pair], topology.hops[pair]) == (pytest.approx(float(latency)), hops)


@pytest.mark.parametrize(
    "content",
    [
        LIST,
        LIST.replace(" ", "\t").rstrip(),
        "Stations 2024\n\n" + LIST.replace(" ", "   "),
        "# id x y\n# surveyed in 2024\n" + LIST,
        LIST.replace(" ", ";").replace(".", ","),
        CSV,
        "\ufeff" + CSV.upper().replace("\n", "\r\n\r\n"),
        "Our stations;;\n;;\n" + CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").encode("utf-16"),
        gzip.compress(CSV.encode(), mtime=0),
        'Y (km),Note,Station ID,X (m)\n2.00025,"Dom,\nKöln",007,1000.5\n2.00025,,7,1400.5\n2.00025,,#3,3000.125',
    ],
)
def test_a_list_reads_the_same_however_it_is_saved(read, content):
    topology = read(content)
    assert topology.ids == ("007", "7", "#3")
    assert topology.xy == pytest.approx(np.array([[1000.5, 2000.25], [1400.5, 2000.25], [3000.125, 2000.25]]))
    assert (topology.links, topology.core) == (((0, 1, 1), (1, 2, 1)), "7")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\ufeff\n\n", "empty"),
        ("id,x,y\n", "empty"),
        (LIST + "7 1 1\n", "line 4: duplicate station id '7', as on line 2"),
        ("0 0 2000 1500\na 900 800\nb 1100 800\n", "line 1: .*line of bounds"),
        ("a NaN 1\nb 2 2\n", "line 1: x is NaN"),
        ("a 1.5 oops\nb 2 2\n", "line 1"),
        ('id,x,y\n"a,1000,0\n"b",1400,0\n', "line 2: a quoted field is never closed"),
        (CSV + "d,5\n", "line 5: 2 fields"),
        (CSV + "d,5,5,6,5\n", "line 5: 5 fields"),
        (CSV + "Total,5401.125,6000.75\n", "line 5: .*sum"),
        ("id;x;y\na;1,5;2\nb;1.500;2\n", "line 3: .*thousands"),
        ("id,east-west,north-south\na,1,2\n", "line 1: cannot read"),
        ("id,lat,lon\na,-122.4,37.7\n", "line 2: .*swapped"),
        ("a 37.71 -122.41\nb 37.72 -122.42\n", "latitude and longitude"),
        ("".join(f"{i} {i * 600} 0\n" for i in range(6000)), "limit of 5,000"),
        ("".join(f"{i} {i % 7} 200\n" for i in range(900)), "limit of 250,000"),
        (b"PK\x03\x04", "workbook"),
        (b"a\n".ljust(257, b"\0") + b"ustar\0", "tar archive"),
        (gzip.compress(LIST.encode(), mtime=0)[:-12], "cut off"),
        ('{"nodes": [\n,]}', "line 2: not valid JSON"),
        (graph(("a", "b", {})), "disconnected.*'c'"),
        (graph(nodes="aa"), "duplicate station id 'a'"),
        (graph(("a", "z", {})), "'z', which is not a node"),
        (graph(("a", "b", {"latency": math.nan}), nodes="ab"), "link a–b: latency is NaN"),
        (graph(("a", "b", {"latency": -1}), nodes="ab"), "link a–b has latency -1"),
        (graph(("a", "b", {"latency": 1}), ("b", "c", {})), "link b–c has no 'latency'"),
        (graph(nodes="a", a={"x": 1, "y": None}), "'a' has only x"),
        ({**graph(nodes="a"), "graph": {"ryu_anchor_version": 2}}, "version 2.*upgrade"),
        ('<graphml><graph><node id="a"/><node id="a"/></graph></graphml>', "duplicate station id 'a'"),
        ("<net/>", "<net>"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_network_is_refused_with_file_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"network.*{message}"):
        read(content)


@pytest.mark.parametrize(
    "names",
    ["Köln Düsseldorf", "Besançon Orléans Sète", "Málaga Logroño", "São_Paulo Évora", "Tromsø Århus", "5°C 3€ 20µs"],
)
def test_windows_1252_opens_and_is_said_to_be_a_guess(read, names):
    text = "".join(f"{name};{1000 + i};900\r\n" for i, name in enumerate(names.split()))
    with pytest.warns(UserWarning, match="read as cp1252.*--encoding"):
        assert read(text.encode("cp1252")).ids == tuple(names.split())


def test_no_break_spaces_are_no_sign_of_another_code_page(read):
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert read("id;x;y\nLa\xa0Gare;1\xa0400,5;900\n".encode("cp1252")).xy.tolist() == [[1400.5, 900]]


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Łódź Kalisz", "cp1250"),
        ("Plzeň Děčín", "cp1250"),
        ("Győr Kőszeg", "cp1250"),
        ("Москва Омск", "cp1251"),
        ("Αθήνα Πάτρα", "cp1253"),
        ("Köln Düsseldorf", "cp850"),
        ("北京 上海", "gbk"),
    ],
)
def test_another_code_page_is_refused_until_it_is_named(read, names, encoding):
    content = "".join(f"{name};{1000 + i};900\r\n" for i, name in enumerate(names.split())).encode(encoding)
    with pytest.raises(InputError, match="--encoding"):
        read(content)
    assert read(content, encoding=encoding).ids == tuple(names.split())


def test_degrees_are_projected(read):
    # A degree of a meridian is 111.195 km on the mean sphere, and a parallel's shrinks with the cosine.
    topology = read("Name,Latitude,Longitude\na,60,10\nb,60.004,10\nc,60,10.02\n")
    assert np.hypot(*(topology.xy[1:] - topology.xy[0]).T) == pytest.approx([444.78, 1111.95], rel=1e-4)
    assert read("a 10 60\nb 10 60.004\nc 10.02 60\n").xy == pytest.approx(topology.xy)
    assert read("a 10 60\nb 10 60.004\n", units="metres").xy.tolist() == [[10, 60], [10, 60.004]]
    assert read("a 0 0\nb 100 50\n").projection is None


def test_a_city_on_the_date_line_is_one_piece(read):
    topology = read("id,lat,lon\na,0,179.999\nb,0,-179.999\n")
    assert np.hypot(*(topology.xy[1] - topology.xy[0])) == pytest.approx(222.39, rel=1e-4)


@given(st.floats(-80, 80), st.floats(-170, 170), st.floats(-5, 5), st.floats(-5, 5))
def test_the_projection_is_undone(lat, lon, north, east):
    projection = Projection(lat, lon)
    back = projection.to_degrees(projection.to_metres(lat + north, lon + east))
    assert back[0] == pytest.approx([lat + north, lon + east], abs=1e-8)


@pytest.mark.parametrize("header", ["radio,mcc,net,area,cell,unit,lon,lat\n", ""])
def test_opencellid_cells_merge_into_their_operators_sites(read, header):
    rows = "LTE,262,1,5,513,0,7.000,50\nLTE,262,1,6,514,0,7.002,50\nLTE,262,2,5,513,0,7.01,50\nGSM,262,1,5,21,0,7,50\n"
    topology = read(header + rows)
    assert topology.ids == ("262-1-2", "262-2-2", "262-1-GSM-5-2")
    assert topology.projection.to_degrees(topology.xy)[0] == pytest.approx([50, 7.001], abs=1e-6)


def test_latency_comes_from_an_attribute_from_distance_or_from_hops(read, tmp_path):
    made = nx.MultiGraph([("a", "b", {"Delay": 7.0}), ("a", "b", {"Delay": 3.0}), ("b", "c", {"Delay": 0.5})])
    for name, x in zip("abc", (0, 200_000, 600_000)):
        made.add_node(name, x=x, y=0)
    graphml = "\n".join(nx.generate_graphml(made))
    wide = f'<?xml version="1.0" encoding="UTF-16"?>{graphml}'.encode("utf-16")
    for content in (graphml, wide, nx.node_link_data(made)):
        assert read(content, latency_attribute="delay").latency[0].tolist() == [0, 3, 3.5]
        assert read(content, latency_from="distance").latency[0].tolist() == [0, 1, 3]
        with pytest.raises(InputError, match="--latency-attribute 'delay'"):
            read(content)
        assert read(content, latency_from="hops").latency[0].tolist() == [0, 1, 2]
    with pytest.raises(InputError, match=r"no 'rtt' .*delay"):
        read(graphml, latency_attribute="rtt")


def test_a_node_without_coordinates_forwards_but_is_no_cell(read):
    content = graph(("a", "b", {}), ("b", "c", {}), a={"x": 0, "y": 0}, c={"x": 4000, "y": 0})
    with pytest.warns(UserWarning, match="'b'"):
        topology = read(content)
    assert (topology.xy[1].tolist(), topology.is_cell.tolist()) == ([2000, 0], [True, False, True])


def test_real_backbones_are_read(shared):
    path = shared / "data/topologies/germany50.json"
    published, computed = read_topology(path, latency_attribute="dist"), read_topology(path)
    assert computed.latency * 200 == pytest.approx(published.latency, rel=0.01)
    assert len(read_topology(shared / "data/topologies/Rediris.graphml").ids) == 19


def test_sites_and_core_are_chosen_and_survive_an_export(anchorctl, tmp_path):
    source, out, sites = tmp_path / "in.json", tmp_path / "out.json", tmp_path / "sites"
    places = {name: {"lat": 50 + i / 100, "lon": 7} for i, name in enumerate("abc")}
    places["a"].update(capacity=40, throughput=2.5, cell=False)
    source.write_text(
        json.dumps(graph(("a", "b", {"latency": 0.1, "bandwidth": 10}), ("b", "c", {"latency": 2}), **places))
    )
    sites.write_bytes(b"\xef\xbb\xbfa\r\nc\r\n")
    anchorctl("topology", source, "--core", "c", "--sites", f"@{sites}", "--export", out)
    topology = pickle.loads(pickle.dumps(read_topology(out)))
    assert (topology.core, topology.bandwidth, topology.links) == ("c", {(0, 1): 10}, ((0, 1, 0.1), (1, 2, 2)))
    assert (topology.is_site.tolist(), topology.is_cell.tolist()) == ([True, False, True], [False, True, True])
    assert (topology.site_capacity.tolist(), topology.site_throughput[0]) == ([40, math.inf, math.inf], 2.5)
    assert topology.projection.to_degrees(topology.xy)[2] == pytest.approx([50.02, 7])
    assert "'z' is not a station" in anchorctl("topology", source, "--sites", "a,z", status=2).stderr
    assert "being read" in anchorctl("topology", source, "--export", source, status=2).stderr


def test_the_controller_reads_a_json_topology_without_pyarrow(tmp_path):
    (tmp_path / "stations").write_text(json.dumps(graph(("a", "b", {}), nodes="ab")))
    script = "import sys, anchor_core, anchorctl.commands.run, ryu_apps.anchor; anchor_core.read_topology(sys.argv[1])"
    loaded = subprocess.check_output([sys.executable, "-c", f"{script}; print(*sys.modules)", tmp_path / "stations"])
    assert b"anchor_core.files.topologies" in loaded and b"pyarrow" not in loaded


def test_a_slots_version_in_quotes_is_not_told_to_upgrade(read, tmp_path):
    (tmp_path / "slot").write_text('{"version": "1", "deployed": [], "groups": []}')
    with pytest.raises(InputError, match=r"with no quotes$"):
        read_slot(tmp_path / "slot", read(LIST))
