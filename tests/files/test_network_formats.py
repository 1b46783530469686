"""The network formats beyond station lists, and the guesses that are refused."""

import json

import networkx as nx
import numpy as np
import pytest

from anchor_core import InputError, Topology, read_topology

pytestmark = pytest.mark.filterwarnings("error")
PATH = [("a", "b", {"weight": 4.5}), ("b", "c", {"weight": 1.5}), ("b", "d", {"weight": 2.0})]
STATIONS = "id,x,y\na,1000,1000\nb,1400,1000\nc,1800,1000\nd,9000,1000\n"


@pytest.fixture
def read(tmp_path):
    def read(content, links=None, **options):
        (tmp_path / "network").write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
        if links:
            (tmp_path / "links").write_text(links, "utf-8")
        return read_topology(tmp_path / "network", links=links and tmp_path / "links", **options)

    return read


def feature(kind, coordinates, **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}


def placed(points, **more):
    graph = nx.path_graph(len(points))
    nx.set_node_attributes(graph, {i: {"x": x, "y": y, **more} for i, (x, y) in enumerate(points)})
    return nx.node_link_data(graph)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("a b 4.5\nb c 1.5\nb d 2\n", {}),
        ("Our backbone\n# from to ms\na;b;4,5\nb;c;1,5\nb;d;2\n", {}),
        ("Target,Source,Weight,Label\nb,a,4.5,x\nc,b,1.5,y\nd,b,2,z\n", {}),
        ("from\tto\tLatency (ms)\na\tb\t4.5\nb\tc\t1.5\nb\td\t2\n", {}),
        ("\n".join(nx.generate_edgelist(nx.Graph(PATH))), {}),
        ("von,nach,zeit\na,b,4.5\nb,c,1.5\nb,d,2\n", {"columns": "source=von,target=nach,latency=zeit"}),
        ("zeit,von,nach\n4.5,a,b\n1.5,b,c\n2,b,d\n", {"columns": {"source": 2, "target": 3, "latency": 1}}),
        ("\n".join(nx.generate_gml(nx.Graph(PATH))), {"latency_attribute": "weight"}),
    ],
)
def test_weighted_links_read_alike_in_every_form(read, content, options):
    topology = read(content, **options)
    assert (topology.ids, topology.latency[0].tolist()) == (tuple("abcd"), [0, 4.5, 6, 6.5])


def test_numbered_links_are_told_from_numbered_stations(read):
    assert read("0 1 2.5\n0 2 1\n0 3 1\n").latency[1].tolist() == [2.5, 0, 3.5, 3.5]
    assert read("1 2\n2 3\n").max_latency == 2
    assert read("1 1000 400\n2 1400 400\n3 1400 800\n").xy[2].tolist() == [1400, 800]
    with pytest.raises(InputError, match="could be links"):
        read("1 2 4.5\n2 3 1.5\n")
    with pytest.raises(InputError, match="numbers of nodes and links"):
        read("4 5 2\n1 2 30\n2 3 46\n3 4 1\n4 1 28\n1 3 31\n")


def test_a_file_of_links_takes_the_place_of_the_rule(read):
    topology = read(STATIONS, links="source,target,latency,bandwidth\na,d,2,100\nd,b,3,\nd,c,1,\n")
    assert (topology.latency[0].tolist(), topology.bandwidth) == ([0, 5, 3, 2], {(0, 3): 100})
    assert read(STATIONS, links="a b\nb c\nc d\n").max_latency == pytest.approx(8000 / 200_000)
    assert read(STATIONS, links="a b\nb c\nc d\n", bbox="0,0,2000,2000", units="metres").ids == ("a", "b", "c")
    with pytest.raises(InputError, match=r"links: link 2 ends at 'z'"):
        read(STATIONS, links="a b\nb z\n")


def test_columns_are_named_by_title_or_number(read):
    for content, columns in (
        ("mast;nord;ost\na;20;1000\nb;40;1400\n", "id=mast,x=Ost,y=nord"),
        ("mast;nord;ost\na;20;1000\nb;40;1400\n", "id=1,x=3,y=2"),
        ("a 20 1000\nb 40 1400\n", "x=3,y=2"),
    ):
        assert read(content, columns=columns).xy.tolist() == [[1000, 20], [1400, 40]]
    with pytest.raises(InputError, match=r"--topology-columns names \(x=east\)"):
        read(STATIONS, columns="x=east")


def test_a_box_crops_an_export_that_is_above_the_limit(read):
    rows = "".join(f"LTE,262,1,5,{256 * i},0,{7 + i / 1000},50\n" for i in range(6000))
    assert read(rows, bbox=(6, 49, 7.0025, 51)).ids == ("262-1-0", "262-1-1", "262-1-2")
    with pytest.raises(InputError, match="no station lies inside --bbox"):
        read(rows, bbox=(49, 6, 51, 8))


def test_gml_goes_by_labels_in_any_alphabet(read):
    nodes = 'node [ id 0 label "K&#246;ln" ] node [ id 1 label "Düren" ]'
    assert read(f"graph [ {nodes} edge [ source 0 target 1 ] ]").ids == ("Köln", "Düren")


def test_a_disconnected_graph_offers_its_largest_part(read):
    content = "a b\nc d\nd e\n"
    with pytest.raises(InputError, match="keep 3 of its 5 stations with --largest-part"):
        read(content)
    assert read(content, largest_part=True).ids == ("c", "d", "e")


def test_geojson_has_outlines_lines_and_projections(read):
    mast = feature("Point", [7, 50, 80], name="Mast", ref="a")
    tower = feature("Polygon", [[[7.1, 50], [7.3, 50], [7.3, 50.2], [7.1, 50.2], [7.1, 50]]], name="Mast", ref="b")
    topology = read({"features": [mast, tower, feature("LineString", [[7, 50], [7.2, 50.1]], latency=3)]})
    assert (topology.ids, topology.links) == (("a", "b"), ((0, 1, 3),))
    assert topology.projection.to_degrees(topology.xy)[1] == pytest.approx([50.1, 7.2])
    utm = {"crs": {"properties": {"name": "EPSG:25832"}}, "features": [feature("Point", [356000, 5645000])]}
    assert read(utm).xy.tolist() == [[356000, 5645000]]
    with pytest.raises(InputError, match="where no station is"):
        read({"features": [mast, feature("LineString", [[7, 50], [8, 50]])]})
    with pytest.raises(InputError, match="feature 2 has no usable geometry"):
        read({"features": [mast, {"geometry": None}]})


@pytest.mark.parametrize(
    ("content", "said", "cure"),
    [
        (placed([(120, 40), (300, 85)], r=0, g=0, b=0), "--topology-units pixels", {"units": "pixels"}),
        (placed([(-0.61, 1), (0.27, -0.4)]), "--topology-units pixels", {"units": "pixels"}),
        (placed([(123, 41), (307, 85)]), "could be a drawing's pixels", {"units": "metres"}),
        (placed([(5000, 5000), (5000, 5000)]), "one place only", {"latency_from": "hops"}),
        (nx.node_link_data(nx.Graph(PATH)), "--latency-attribute 'weight'", {"latency_from": "hops"}),
        (nx.node_link_data(nx.Graph([(1, 2, {"avgRTT_ms": 3})])), "--latency-attribute", {"latency_from": "hops"}),
        ("id,x (furlongs),y (furlongs)\na,1000,2\n", "--topology-units", {"units": "metres"}),
        ("id,x,y\na,356000,5645000\nb,356400,5645000\nc,0,0\n", "'c' at 0,0", {"bbox": "1,1,1e6,1e7"}),
        (placed([(12.3, 4.1), (47.8, 31.6)]), "could be metres as well", {"units": "metres"}),
        (placed([(1.23, 0.41), (4.78, 3.16)]), "could be metres as well", {"units": "degrees"}),
        ("1 20 3\n2 20 4\n3 21 1\n", "small whole numbers", {"units": "metres"}),
        ("from,to,length_km\na,b,3\nb,c,70\n", "'length_km', which is not used", {"latency_from": "hops"}),
        ("from,to,metres\na,b,3\nb,c,70\n", "'metres', which is not used", {"latency_from": "hops"}),
        (STATIONS + "e,1000,2000\ntypo,1000,1000000\n", "'typo'.*--bbox", {"bbox": "0,0,10000,10000"}),
    ],
)
def test_a_doubtful_guess_is_refused(read, content, said, cure):
    with pytest.raises(InputError, match=said):
        read(content)
    assert read(content, **cure).ids


def test_a_graph_that_would_fit_on_a_screen_is_in_metres_if_it_is_round_or_its_lengths_agree(read):
    assert read(placed([(100, 80), (500, 80)])).max_latency == 400 / 200_000
    measured = nx.Graph([(0, 1, {"weight": 400}), (1, 2, {"weight": 300})])
    nx.set_node_attributes(measured, {0: (101, 83), 1: (501, 83), 2: (501, 383)}, "pos")
    assert read(nx.node_link_data(measured)).max_latency == pytest.approx(700 / 200_000)
    measured.edges[0, 1]["weight"] = 2
    with pytest.raises(InputError, match="'weight', which is not used"):
        read(nx.node_link_data(measured))


@pytest.mark.parametrize("name", ["Bru\u0308cke", "Br\xfccke", "Am\xa0Dom", "12.0"])
def test_an_id_stays_as_it_is_written_and_is_found_in_any_spelling(read, name):
    """Stored states and inventories name stations as the last release read them."""
    other = {"Bru\u0308cke": "Br\xfccke", "Br\xfccke": "Bru\u0308cke", "Am\xa0Dom": "Am Dom", "12.0": "12"}[name]
    stations = f"id,x,y\n{name},1000,1000\n7,1400,1000\n"
    graph = {"nodes": [{"id": name}, {"id": "7"}], "links": [{"source": other, "target": "7"}]}
    graphml = f'<graphml><graph><node id="{name}"/><node id="7"/><edge source="{other}" target="7"/></graph></graphml>'
    graphml = graphml.replace("<graphml>", '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">')
    for content, links in ((stations, None), (stations, f"from,to\n{other},7\n"), (f"from,to\n{name},7\n", None)):
        topology = read(content, links, core=other)
        assert (topology.ids, topology.core) == ((name, "7"), name)
    assert read(graph).ids == read(graphml).ids == (name, "7")


def test_two_spellings_of_a_name_are_not_two_stations(read):
    with pytest.raises(InputError, match=r"line 3: duplicate station id"):
        read("id,x,y\nBru\u0308cke,1000,1000\nBr\xfccke,1400,1000\n")
    with pytest.raises(InputError, match="duplicate station id"):
        read({"nodes": [{"id": "Bru\u0308cke"}, {"id": "Br\xfccke"}], "links": []})


def test_check_refuses_what_other_commands_refuse(anchorctl, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(nx.node_link_data(nx.Graph([("a", "b", {"delay": 3})]))))
    said = anchorctl("check", "--topology", tmp_path / "net.json", "--anchors", 1, "--offline", status=2).stderr
    assert "--latency-attribute 'delay'" in said


def test_links_follow_the_rules_of_station_lists(read):
    assert read("from;to;latency\na;b;0,5\nb;c;1.502,25\n").max_latency == 1502.75
    with pytest.warns(UserWarning, match="line 3: it has no station at one end, and 1 of 3 rows"):
        assert read("from,to\n1,2.0\n2,\n2,3.0\n").ids == ("1", "2", "3")
    with pytest.raises(InputError, match="'Markt' and 'markt' seem to be one station"):
        read("from,to\nMarkt,Ring\nRing,markt\n")


def test_a_length_is_refused_only_if_it_differs_from_the_distance(read):
    stations = "id,x,y\na,1000,1000\nb,4000,5000\n"
    assert read(stations, links="from,to,km\na,b,5\n").max_latency == 0.025
    with pytest.raises(InputError, match="'km', which is not used"):
        read(stations, links="from,to,km\na,b,9\n")


def test_a_networkx_graph_is_a_topology():
    grid = nx.grid_2d_graph(2, 2)
    nx.set_node_attributes(grid, {node: np.array(node) * 2000.0 for node in grid}, "pos")
    topology = Topology.from_networkx(grid, core="1-1", latency_from="hops")
    assert (topology.ids, topology.core, topology.max_latency) == (("0-0", "0-1", "1-0", "1-1"), "1-1", 2)
    assert topology.xy[1].tolist() == [0, 2000]

    assert Topology.from_networkx(nx.DiGraph(PATH), latency_attribute="weight").max_latency == 6.5
