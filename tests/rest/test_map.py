"""The live map, in real browsers against a real controller."""

import itertools
import math
import re
import signal

import networkx as nx
import numpy as np
from playwright.sync_api import expect

from anchor_core.topology import Topology
from tests.controller.running import Running, line, session, until
from tests.rest.talking import FLEET, QUICK, add, bearer, settle

# Where the canvas has a colour: the number of such pixels, and their middle on the page.
FIND = """colour => {
  const canvas = document.querySelector("#map"), box = canvas.getBoundingClientRect();
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0, x = 0, y = 0;
  for (let i = 0; i < data.length; i += 4) {
    if (data[i + 3] < 200 || colour.some((part, j) => Math.abs(part - data[i + j]) > 12)) continue;
    [count, x, y] = [count + 1, x + (i / 4) % canvas.width, y + Math.floor(i / 4 / canvas.width)];
  }
  return { count, x: box.x + x / count, y: box.y + y / count };
}"""
COLOUR = "key => getComputedStyle(key).backgroundColor.match(/\\d+/g).map(Number)"
GREY, RED = "#5b6880", "#f87171"
NOTE_RINGS = """() => {
  const { prototype } = CanvasRenderingContext2D, { stroke } = prototype;
  window.rings = new Set();
  prototype.stroke = function () {
    if (this.lineWidth === 3 && this.globalAlpha < 1) rings.add(this.strokeStyle);
    stroke.call(this);
  };
}"""


def painted(page, site):
    """Where the map has the colour that the list gives this anchor."""
    key = page.locator(f".row[href='#anchor={site}'] .key")
    colour = key.evaluate(COLOUR)
    return until(lambda: (found := page.evaluate(FIND, colour))["count"] and found)


def test_anchors_are_drawn_listed_and_open_to_their_ues(fresh, page):
    add(fresh, {f"west{i}": "s0" for i in range(4, 64)}, first=100)
    page.goto(fresh.url)
    expect(page.locator(".row")).to_have_text(["s064ready", "s44ready", "core0ready"])
    expect(page.locator("#health")).to_have_text("Live")
    expect(page.locator("figcaption h3")).to_have_text(
        ["Actual latency, hops", "Relocations, 0 in all", "Slot time, ms"]
    )
    expect(page.locator("#charts figure").first.locator(".series")).to_have_count(3)
    west, east = painted(page, "s0"), painted(page, "s4")
    assert east["x"] - west["x"] > 500
    assert west["count"] > 3 * east["count"], "a cell with more UEs is larger"
    page.mouse.move(west["x"], west["y"])
    expect(page.locator("#tip")).to_have_text("Anchor s0\n64 UEs, ready")
    add(fresh, {"x": "s0"}, first=99)
    expect(page.locator("#tip")).to_have_text("Anchor s0\n65 UEs, ready")  # The pointer has not moved.
    fresh.call("DELETE", "/v1/ues/x?wait=30")
    page.mouse.click(west["x"], west["y"])
    expect(page.locator("td a")).to_have_count(50)
    page.click("text=Next page")
    expect(page.locator("td a")).to_have_text(sorted(f"west{i}" for i in range(64))[50:])
    page.click("td a >> text=west9")
    expect(page.locator("#panel h2")).to_have_text("west9active")
    page.keyboard.press("Escape")
    page.mouse.move(500, 300)
    page.mouse.down()
    page.mouse.move(500, 200)
    page.mouse.up()
    until(lambda: abs(painted(page, "s0")["y"] - (west["y"] - 100)) < 3)
    page.evaluate(NOTE_RINGS)
    fresh.call("PUT", "/v1/sites/s4/drain")
    expect(page.locator(".log")).to_contain_text("Anchor s3 started")
    expect(page.locator(".log")).to_contain_text("Anchor s4 stopped")
    expect(page.locator(".row")).to_have_text(["s064ready", "s34ready", "core0ready"])
    until(lambda: GREY in page.evaluate("[...rings]"))
    assert RED not in page.evaluate("[...rings]"), "a planned stop is no failure"


def test_a_search_shows_path_prediction_moves_and_reason(two_sites, page):
    name = "<b>007</b> #1/é"
    add(two_sites, {name: "s0"}, first=50)
    settle(two_sites, {**FLEET, name: "s0"})
    two_sites.call("POST", "/v1/ues", {"ues": [{"ue": name, **session(50, "s3")}]})
    page.goto(two_sites.url)
    expect(page.locator("#health")).to_have_text("Live")
    page.keyboard.type("/<b>0")
    expect(page.locator("#matches li")).to_have_text([f"{name}UE"])
    page.keyboard.press("Enter")
    expect(page.locator("#panel h2")).to_have_text(f"{name}active")
    expect(page.locator("#facts dd")).to_have_text(["s4", "1 hop", "s3", "s3", "s3 → s4"])
    expect(page.locator("#sessions")).to_contain_text("10.64.0.51, TEID 51")
    expect(page.locator("#moves li > :last-child").first).to_have_text("s0 → s4")
    expect(page.locator(".reason")).to_have_text("No open anchor is nearer to its predicted cell, s3.")
    expect(page.locator("b")).to_have_count(0)
    page.goto(f"{two_sites.url}#ue=<b>0")
    expect(page.locator("#panel")).to_contain_text("There is no UE “<b>0”")


def test_the_page_says_when_the_controller_is_gone_or_frozen_and_recovers(fresh, page):
    fresh.options["smf_patience_seconds"] = 1  # From the restart on, so that the freeze counts as an outage.
    fresh.write_config()
    page.goto(fresh.url)
    freeze, thaw = (
        lambda number=number: fresh.process.send_signal(number) for number in (signal.SIGSTOP, signal.SIGCONT)
    )
    for leave, come_back in ((fresh.kill, fresh.start), (freeze, thaw)):
        expect(page.locator("#health")).to_have_text("Live")
        leave()
        expect(page.get_by_role("alert")).to_contain_text("The controller is not answering")
        expect(page.locator("#health")).to_have_text("Disconnected")
        expect(page.get_by_role("button", name="Pause")).to_be_disabled()
        come_back()
        expect(page.locator("#gone")).to_be_hidden()
        expect(page.get_by_role("button", name="Pause")).to_be_enabled()
    until(lambda: fresh.call("GET", "/readyz")[0] == 200)
    fresh.call("PUT", "/v1/ues/west0/pin", {"site": "s1"})
    expect(page.locator('.row[href="#anchor=s1"]')).to_contain_text("ready")
    # The event stream may reconnect only after the start, and the page must then say that it has missed something.
    expect(page.locator("#activity")).to_contain_text(re.compile("Anchor s1 started|events before this were missed"))
    expect(page.locator("#activity li", has_text="Anchor").filter(has_not_text="Anchor s1 started")).to_have_count(0)


def test_a_token_opens_a_graph_with_no_coordinates_and_awkward_ids(tmp_path, page):
    ids = ["7", "007", "7.0", "__proto__", "<i>x"]
    (tmp_path / "read").write_text("read-key")
    (tmp_path / "write").write_text("write-key")
    topology = Topology(ids, [(i, i + 1, 2.5) for i in range(4)])
    with Running(tmp_path, topology, token_file="write", read_token_file="read", **QUICK) as controller:
        page.goto(controller.url)
        for token, refused in (("wrong", False), ("read-key", True)):
            expect(page.locator("#login")).to_be_visible()
            expect(page.locator("#refused")).to_be_visible(visible=refused)
            page.fill("#login input", token)
            page.keyboard.press("Enter")
        expect(page.locator("#health")).to_have_text("Live")
        page.reload()
        add(controller, {"a": "007", "b": "__proto__", "c": "__proto__"}, headers=bearer("write-key"))
        expect(page.locator(".row")).to_have_text(["0071ready", "__proto__2ready", "core0ready"])
        assert abs(painted(page, "007")["x"] - painted(page, "__proto__")["x"]) > 200
        expect(page.get_by_role("button", name="Pause")).to_be_disabled()
        expect(page.locator("#panel")).to_contain_text("The controls are off: this token may only read.")
        page.click("text=Use another token")
        page.fill("#login input", "wrong")
        page.keyboard.press("Enter")
        expect(page.locator("#refused")).to_be_visible()
        page.keyboard.press("Escape")
        page.reload()
        page.click("text=Use another token")  # The good one is still in use.
        page.fill("#login input", "Bearer write-key")
        page.keyboard.press("Enter")
        expect(page.get_by_role("button", name="Pause")).to_be_enabled()
        page.goto(f"{controller.url}#ue=a")
        page.click("text=Pin…")
        page.select_option("#change select", "<i>x")
        page.click("#confirm")
        page.click("text=All anchors")
        expect(page.locator(".log")).to_contain_text("Anchor <i>x started")


def test_the_layout_follows_hop_counts(steady, page):
    page.goto(f"{steady.url}/healthz")
    lay_out = "async ([count, links]) => (await import('/static/layout.js')).layOut(count, links)"
    for shape in (nx.cycle_graph(30), nx.grid_2d_graph(12, 12), nx.grid_2d_graph(40, 25)):
        graph = nx.convert_node_labels_to_integers(shape)
        xy = [(p["x"], p["y"]) for p in page.evaluate(lay_out, [len(graph), [list(link) for link in graph.edges]])]
        pairs = list(itertools.combinations(range(0, len(graph), len(graph) // 30), 2))
        drawn = [math.dist(xy[a], xy[b]) for a, b in pairs]
        assert np.corrcoef(drawn, [nx.shortest_path_length(graph, a, b) for a, b in pairs])[0, 1] > 0.95
        assert min(math.dist(xy[a], xy[b]) for a, b in graph.edges) > 0.3
    assert len(page.evaluate(lay_out, [1, []])) == 1


def oklab(colour):
    """Björn Ottosson's colour space, times 100. In it, an eye just notices a distance of about 2."""
    to_cones = [[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]]
    to_lab = [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
    light = ((np.array(list(bytes.fromhex(colour[1:]))) / 255 + 0.055) / 1.055) ** 2.4
    return 100 * np.dot(to_lab, np.cbrt(np.dot(to_cones, light)))


def test_neighbouring_sites_differ_in_colour_and_running_anchors_in_colour_or_stripes(steady, page):
    page.goto(f"{steady.url}/healthz")
    looks = """async ([places, sets]) => {
      const { colourSites, colourOf, stripesOf } = await import("/static/colours.js");
      const geometry = { stations: new Map(places.map(([x, y], id) => [id, { id, x, y, site: true }])) };
      colourSites(geometry);
      const stripes = sets.map(running => running.map(id => `${stripesOf(geometry, new Set(running)).get(id)}`));
      return [places.map((_, id) => colourOf(id)), colourOf("core"), stripes];
    }"""
    rng = np.random.default_rng(1)
    places = rng.permutation(list(itertools.product(range(16), repeat=2))).tolist()
    sets = [rng.choice(len(places), count, replace=False).tolist() for count in (5, 10, 25) * 20]
    colours, core, stripes = page.evaluate(looks, [places, sets])
    assert all(math.dist(oklab(a), oklab(b)) > 11 for a, b in itertools.combinations({*colours, core}, 2))
    for (a, here), (b, there) in itertools.combinations(zip(places, colours), 2):
        assert math.dist(a, b) > 1.5 or here != there
    for running, patterns in zip(sets, stripes):
        assert len({(colours[site], pattern) for site, pattern in zip(running, patterns)}) == len(running)
        assert patterns.count("") == len({colours[site] for site in running}), "one of each colour stays plain"


def test_of_two_regions_with_one_colour_one_is_striped(tmp_path, page):
    """There are 20 colours, so the two ends of a row of 21 sites share one."""
    fleet = {"west": "s0", "east": "s20"}
    with Running(tmp_path, line(21), **QUICK) as controller:
        add(controller, fleet)
        settle(controller, fleet)
        page.goto(controller.url)
        expect(page.locator(".row")).to_have_text(["s01ready", "s201ready", "core0ready"])
        west, east = page.locator(".row .key.anchor").evaluate_all(f"keys => keys.map({COLOUR})")
        assert west == east
        # Along a line beneath the stations, how often the regions' tint steps down on each half of the canvas.
        bands = """() => {
          const canvas = document.querySelector("#map"), { width, height } = canvas;
          const { data } = canvas.getContext("2d").getImageData(0, height / 2 + 31, width, 1);
          const alphas = data.filter((_, i) => i % 4 === 3), isBand = (alpha, x) => alpha > 100 && alphas[x + 1] <= 100;
          const xs = [...alphas.keys()].filter(x => isBand(alphas[x], x) && alphas[x + 3] > 60);
          return [xs.filter(x => x < width / 2).length, xs.filter(x => x > width / 2).length];
        }"""
        plain, striped = until(lambda: (found := page.evaluate(bands))[1] >= 5 and found)
        assert plain <= 2 < striped


def test_a_long_name_keeps_its_end(tmp_path, page):
    west, east = (f"cologne-ehrenfeld-rooftop-sector-{number}" for number in (217, 218))
    with Running(tmp_path, Topology([west, "middle", east], [(0, 1, 1), (1, 2, 1)]), **QUICK) as controller:
        add(controller, {"a": west, "b": east})
        page.goto(controller.url)
        expect(page.locator(".row [title]")).to_have_text(["cologne-e…sector-217", "cologne-e…sector-218", "core"])
        page.goto(f"{controller.url}#ue=a")
        page.click("text=Pin…")
        page.select_option("#change select", label="cologne-ehr…p-sector-218")
        expect(page.locator("#fields p")).to_have_text(east)


def test_a_missed_latency_target_is_shown(fresh, page):
    assert fresh.call("PATCH", "/v1/settings", {"target_latency": 0, "anchors": 1})[0] == 200
    page.goto(fresh.url)
    expect(page.locator("#health")).to_contain_text("Latency target missed")
    expect(page.locator("#figures")).to_contain_text("On target")
