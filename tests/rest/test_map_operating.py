"""The live map while an operator acts, or something is wrong. The tests share one controller, on the row s0 to s4."""

import itertools
import json
import re
import socket

import pytest
from playwright.sync_api import expect

from tests.controller.running import Running, line, session, until
from tests.rest.talking import FLEET, QUICK, add, pass_slots, scrape, settle
from tests.rest.test_map import COLOUR, FIND, painted

AMBER, WHITE, VIOLET = [251, 191, 36], [241, 245, 251], [180, 124, 255]
SETTINGS = {"anchors": 2, "strategy": "overhead-aware", "weights": [1, 0, 0], "slot_seconds": 0.2}


@pytest.fixture(scope="module")
def shared(tmp_path_factory, browser):
    """Each browser gets its own, because a controller learns how its UEs move."""
    with Running(tmp_path_factory.mktemp("shared"), **QUICK) as controller:
        yield controller


@pytest.fixture
def controller(shared):
    """With FLEET at rest, and nothing left of the test before."""
    shared.call("POST", "/v1/ues?wait=30", {"delete": sorted(shared.anchors_of_ues().keys() - FLEET.keys())})
    held = shared.get("/v1/anchors")
    undo = [f"ues/{pin['ue']}/pin" for pin in held["pins"]] + [f"sites/{site}/drain" for site in held["drained"]]
    for path in ["pause", *undo]:
        shared.call("DELETE", f"/v1/{path}")
    shared.call("PATCH", "/v1/settings", SETTINGS)
    add(shared, FLEET)
    settle(shared, FLEET)
    until(lambda: len(shared.get("/v1/anchors")["anchors"]) == 2)
    return shared


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def retype(page, label, text):
    """By keys, because in Firefox Playwright's `fill` appends to a number."""
    page.get_by_label(label, exact=True).click()
    page.keyboard.press("Control+a")
    page.keyboard.press("Backspace")
    page.keyboard.type(text)


def fact(page, name):
    return page.locator(f"dt:text-is('{name}') + dd")


def show(page, fragment):
    page.evaluate("fragment => location.hash = fragment", fragment)


def hide(page, hidden):
    """A headless browser never hides a tab, so the page is told that it is hidden."""
    page.evaluate(
        """value => {
          Object.defineProperty(document, "hidden", { value, configurable: true });
          document.dispatchEvent(new Event("visibilitychange"));
        }""",
        hidden,
    )


def open_and_hide(page, controller):
    """Returns once the hidden page has let go of its event stream."""
    with page.expect_response("**/v1/events"):
        page.goto(controller.url)
    with page.expect_event("requestfailed", lambda request: request.url.endswith("/events")):
        hide(page, True)


def test_a_pause_shows_the_real_latency_and_relocations_agree(controller, page):
    before = controller.get("/v1/status")
    page.goto(controller.url)
    press(page, "Pause")
    expect(page.locator("#health")).to_have_text("Paused")
    controller.call("PUT", "/v1/ues/west0", session(0, "s4"))
    captions = page.locator("#charts figcaption")
    expect(captions.first.locator("span")).to_have_text(["p90 4", "p99 4", "planned p90 0"])
    press(page, "Resume")
    settle(controller, {**FLEET, "west0": "s4"})
    expect(captions.first.locator("span")).to_have_text(["p90 0", "p99 0", "planned p90 0"])
    total = before["relocations"]["moved"] + before["relocations"]["to_core"] + 1
    expect(fact(page, "Relocations")).to_have_text(str(total))
    expect(captions.nth(1)).to_contain_text(f"Relocations, {total} in all")
    bars = re.findall(r"Slot (\d+): confirmed (\d+)", page.locator("#charts").text_content())
    assert sum(int(count) for slot, count in bars if int(slot) > before["slot"]) == 1
    show(page, "ue=west0")
    expect(page.locator("#panel h3", has_text="Last move")).to_have_text("Last move: s0 → s4")
    expect(page.locator("#steps dt")).to_have_text([re.compile(step) for step in ("Copying", "Steering", "Draining")])
    readings = [text.rpartition(" ")[2] for text in page.locator("#panel svg title").all_text_contents()]
    assert ("4" in readings, readings[-1]) == (True, "0")


def test_a_drain_is_previewed_then_stands_out_and_is_freed(controller, page):
    page.goto(f"{controller.url}#anchor=s4")
    press(page, "Drain…")
    expect(page.locator("#outcome dd")).to_have_text(["site s3", "site s4", "4 of 8"])
    expect(page.locator("#outcome tr", has_text="p90").locator("td")).to_have_text(["p90", "0", "1"])
    press(page, "Cancel")
    assert (controller.get("/v1/anchors")["drained"], page.evaluate(FIND, AMBER)["count"]) == ([], 0)
    press(page, "Drain…")
    press(page, "Drain")
    expect(page.locator("#health .badge")).to_have_text(["Live", "Site s4 drained"])
    settle(controller, {ue: cell.replace("s4", "s3") for ue, cell in FLEET.items()})
    assert until(lambda: page.evaluate(FIND, AMBER)["count"]) > 50
    show(page, "station=s4")
    press(page, "Free…")
    expect(page.locator("#outcome dd")).to_have_text(["site s4", "site s3", "4 of 8"])
    press(page, "Free")
    settle(controller, FLEET)


def test_a_pinned_ue_is_still_predicted_and_its_neighbour_has_the_true_reason(controller, page):
    page.goto(f"{controller.url}#ue=west0")
    press(page, "Pin…")
    page.select_option("#change select", "s1")
    press(page, "Pin")
    expect(page.locator("#panel .reason")).to_have_text("An operator has pinned it here.")
    assert controller.anchors_of_ues()["west0"] == "s1"
    assert until(lambda: page.evaluate(FIND, AMBER)["count"]) > 50
    controller.call("PUT", "/v1/ues/west0", session(0, "s3"))
    expect(fact(page, "Predicted cell")).to_have_text("s3")

    controller.call("PUT", "/v1/ues/west1", session(1, "s1"))
    show(page, "ue=west1")
    expect(page.locator("#panel .reason")).to_have_text(
        "The anchor at s1 is nearer to its predicted cell, s1, by 1, but it runs only for the UEs that are pinned to "
        "it: the plan has not opened that site."
    )
    show(page, "anchor=s1")
    press(page, "Drain…")
    expect(page.locator("#outcome")).to_contain_text("refused: west0 is pinned to s1; unpin first.")
    press(page, "Cancel")
    show(page, "")
    page.click("#held a:text-is('west0')")
    controller.call("PATCH", "/v1/settings", {"slot_seconds": 2})
    pass_slots(controller, 2)
    press(page, "Unpin")
    expect(page.locator("#panel .reason")).to_have_text("It has been unpinned, and stays here until the next plan.")
    controller.call("PATCH", "/v1/settings", SETTINGS)
    add(controller, FLEET)
    settle(controller, FLEET)


def test_settings_are_previewed_refused_or_applied_and_reasons_follow(controller, page):
    page.goto(controller.url)
    press(page, "Settings…")
    retype(page, "Anchors", "6")
    press(page, "Preview")
    expect(page.locator("#outcome")).to_contain_text("only 5 sites")
    retype(page, "Anchors", "1")
    press(page, "Preview")
    expect(page.locator("#confirm")).to_have_text("Apply")
    page.get_by_label("Strategy").select_option("centralized")
    retype(page, "Relocation weight", "0.5")
    press(page, "Preview")  # An edit takes the old preview, and with it Apply, away.
    expect(page.locator("#outcome dd")).to_have_text(["none", "sites s0, s4", "8 of 8"])
    assert controller.get("/v1/settings").items() >= SETTINGS.items()
    press(page, "Apply")
    expect(fact(page, "Strategy")).to_have_text("centralized")
    wanted = {"anchors": 1, "strategy": "centralized", "weights": [1, 0, 0.5]}
    assert controller.get("/v1/settings").items() >= wanted.items()
    show(page, "ue=east0")
    expect(page.locator("#panel .reason")).to_have_text(
        "The strategy is centralized, which keeps every UE on the core."
    )


def test_the_keyboard_searches_pans_and_pages_and_keeps_its_focus(controller, page):
    names = [f"car{i:03}" for i in range(110)]
    add(controller, dict.fromkeys([*names, "bus-S3"], "s0"), first=100)
    settle(controller, {**FLEET, **dict.fromkeys([*names, "bus-S3"], "s0")})
    page.goto(controller.url)
    west = painted(page, "s0")
    page.focus("#map")
    page.keyboard.press("ArrowLeft")
    until(lambda: abs(painted(page, "s0")["x"] - (west["x"] + 60)) < 5)
    page.keyboard.type("/s3")
    expect(page.locator("#matches li")).to_have_text(["s3station", "bus-S3UE"])
    page.keyboard.press("Enter")
    expect(page.locator("#panel h2")).to_have_text("Station s3")
    page.keyboard.type("/10.64.0.2\n")
    expect(page.locator("#panel h2")).to_have_text("west1active")

    show(page, "anchor=s0")
    first = page.locator("td a").first
    for key, name in (("next", "car049"), ("next", "car099"), ("previous", "car049"), ("previous", "bus-S3")):
        page.press(f"[data-key={key}]", "Enter")
        expect(first).to_have_text(name)
    page.focus("td a:text-is('car007')")
    controller.call("DELETE", "/v1/ues/bus-S3")
    expect(first).to_have_text("car000")
    expect(page.locator(":focus")).to_have_text("car007")


def test_nothing_is_cut_or_covered_at_1024_pixels(controller, page):
    add(controller, {"a" * 200: "s0"}, first=100)
    controller.call("PUT", "/v1/ues/west0/pin", {"site": "s2"})  # The core's own station.
    page.set_viewport_size({"width": 1024, "height": 768})
    page.goto(f"{controller.url}#anchor=s0")
    expect(page.locator("td a").first).to_have_text("a" * 200)
    cut = "nodes => nodes.filter(node => node.scrollWidth > node.clientWidth).map(node => node.outerHTML)"
    assert page.locator("html, #panel, figure, figcaption, td").evaluate_all(cut) == []
    assert page.locator("td:last-child").first.bounding_box()["width"] > 40
    show(page, "")
    expect(page.locator(".row", has_text="s2")).to_contain_text("ready")
    box = page.locator("#map").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    for offset, anchor in ((0, "s2"), (21, "core")):
        page.mouse.move(x + offset, y + offset)
        expect(page.locator("#tip")).to_contain_text(f"Anchor {anchor}")
    pixel = "([x, y]) => [...document.querySelector('#map').getContext('2d').getImageData(x, y, 1, 1).data]"
    until(lambda: page.evaluate(pixel, [box["width"] / 2 + 21, box["height"] / 2 + 21])[:3] == WHITE)


@pytest.mark.parametrize("browser", ["chromium"], indirect=True)  # Only Chromium can be given fingers.
def test_a_phone_pinches_and_scrolls_past_the_map(controller, browser):
    with browser.new_context(viewport={"width": 390, "height": 700}, has_touch=True, is_mobile=True) as phone:
        page = phone.new_page()
        screen = phone.new_cdp_session(page)

        def swipe(*fingers):
            """Each finger is (x, y, dx, dy)."""
            for step in range(9):
                points = [{"x": x + dx * step / 8, "y": y + dy * step / 8} for x, y, dx, dy in fingers]
                kind = "touchMove" if step else "touchStart"
                screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

        def span():
            return painted(page, "s4")["x"] - painted(page, "s0")["x"]

        page.goto(controller.url)
        before, y = span(), painted(page, "s0")["y"]
        swipe((95, y, 40, 0), (295, y, -40, 0))
        until(lambda: abs(span() / before - 0.6) < 0.05)
        assert page.evaluate("[scrollY, document.documentElement.scrollWidth]") == [0, 390]
        swipe((195, y + 100, 0, -150))
        until(lambda: page.evaluate("scrollY") > 100)
        page.tap(".row >> nth=0")
        expect(page.locator("#panel h2", has_text="Anchor s0")).to_be_in_viewport()


def test_a_phones_screen_shows_the_legend_a_chosen_ue_and_an_outage(controller, page):
    page.set_viewport_size({"width": 390, "height": 700})
    page.goto(controller.url)
    expect(page.locator(".legend")).to_be_in_viewport()
    page.click(".row >> nth=0")
    page.click("td a >> text=west3")
    expect(page.locator("#panel h2", has_text="west3")).to_be_in_viewport()
    expect(page.locator("#panel .reason")).to_be_in_viewport()
    page.route("**/v1/status", lambda route: route.abort())
    expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)


def test_a_hidden_tab_catches_up_on_activity(controller, page):
    open_and_hide(page, controller)
    controller.call("PUT", "/v1/sites/s4/drain")
    until(lambda: [anchor["site"] for anchor in controller.get("/v1/anchors")["anchors"]] == ["s0", "s3"])
    hide(page, False)
    expect(page.locator("#activity li > :last-child")).to_have_text(["Anchor s4 stopped", "Anchor s3 started"])


def test_a_restart_behind_a_hidden_tab_and_every_fault_are_told(tmp_path, page):
    with (
        Running(tmp_path, **QUICK, start_timeout_seconds=3) as controller,
        socket.socket(type=socket.SOCK_DGRAM) as mute,
    ):
        add(controller, FLEET)
        settle(controller, FLEET)
        open_and_hide(page, controller)
        expect(fact(page, "Role")).to_contain_text("leader")

        # It comes back with the stations in a column, a switch that never connects, and a UPF that never answers.
        controller.kill()
        topology, inventory = line().to_node_link(), json.loads((tmp_path / "inventory.json").read_text())
        for node in topology["nodes"]:
            node["x"], node["y"] = node["y"], node["x"]
        mute.bind(("127.0.0.1", 0))
        inventory["switches"]["s3"] = "0x99"
        inventory["upfs"][1]["pfcp"] = "{}:{}".format(*mute.getsockname())
        (tmp_path / "topology.json").write_text(json.dumps(topology))
        (tmp_path / "inventory.json").write_text(json.dumps(inventory))
        controller.start()
        controller.call("PUT", "/v1/pause")
        controller.call("PUT", "/v1/ues/west0/pin", {"site": "s1"})
        pass_slots(controller, 1)
        hide(page, False)
        expect(page.locator("#activity")).to_contain_text("The controller restarted")
        expect(page.locator("#activity")).to_contain_text("Some events before this were missed")
        until(lambda: painted(page, "s0")["y"] - painted(page, "s4")["y"] > 200)
        expect(page.locator("#health .badge")).to_have_text(["Anchor s1 failed", "Switch s3 down", "Paused"])
        show(page, "ue=west1")
        press(page, "Pin…")
        expect(page.locator("#change option")).to_have_text(["core", "s0", "s4", "s2", "s3"])
        press(page, "Cancel")
        expect(page.locator("#panel")).to_contain_text("None since the controller started at")


def test_troubles_that_the_page_does_not_know_are_shown(controller, page):
    """These take a bug or a later release, so they are written into the real status on its way."""

    def troubled(route):
        trouble = {
            "relocations": {"placed": 0, "moved": 0, "to_core": 0, "abandoned": 7},
            "sessions_set_aside": 1,
            "set_aside": [{"ue": "east0", "error": "KeyError: 7"}],
            "gadgets_overheated": ["g1", "g2"],
            "errors": {"gadget": "It is too hot."},
            "pfcp": {"sent_in_vain": 3, "lost": 0},
        }
        route.fulfill(json={**controller.get("/v1/status"), **trouble})

    page.route("**/v1/status", troubled)
    page.goto(controller.url)
    known = ["Session of east0 set aside"]
    badges = ["The gadget is failing", *known, "Gadgets overheated: g1, g2"]
    expect(page.locator("#health .badge")).to_have_text(badges)
    details = ["It is too hot.", "east0: KeyError: 7", "g1", "g2"]
    expect(page.locator("#troubles p")).to_have_text(details)
    expect(page.locator("#mishaps dt", has_text=re.compile("PFCP|Moves"))).to_have_text(["PFCP: sent in vain"])
    expect(fact(page, "Moves called off")).to_have_text("7")


def test_no_stray_key_or_click_pauses_resumes_or_applies(controller, page):
    writes = []
    page.on("request", lambda one: one.url.endswith("/v1/pause") and writes.append(one.method))
    page.goto(f"{controller.url}#ue=west0")
    page.get_by_role("button", name="Pin…").focus()
    page.keyboard.press("Escape")
    expect(page.locator(".row")).to_have_count(3)
    page.keyboard.press("Space")
    expect(page.locator(":focus")).to_have_id("panel")
    page.get_by_role("button", name="Pause").dblclick(delay=120)
    expect(page.get_by_role("button", name="Resume")).to_be_enabled()
    assert (writes, controller.get("/v1/status")["paused"]) == (["PUT"], True)

    press(page, "Settings…")
    retype(page, "Anchors", "1")
    page.keyboard.press("Enter")
    expect(page.locator("#confirm")).to_be_enabled()
    expect(page.locator("#confirm")).to_have_text("Apply")
    page.keyboard.press("Enter")  # In a field.
    retype(page, "Anchors", "3")
    page.press("#confirm", "Enter")
    until(lambda: page.inner_text("#confirm") == "Apply")
    page.keyboard.press("Enter")  # On the button, as soon as the preview is there.
    expect(page.locator("#confirm")).to_be_enabled()
    assert controller.get("/v1/settings")["anchors"] == 2


def test_a_refusal_covers_no_control_and_fades_into_the_activity(controller, page):
    """The controller loses the lead between a reading and a click, so its answer is written in."""
    page.clock.install()
    page.route("**/v1/pause", lambda route: route.fulfill(status=307, headers={"Location": controller.url}))
    page.goto(controller.url)
    press(page, "Pause")
    expect(page.locator("#notice")).to_contain_text("only the leader takes changes")
    notice, charts = (page.locator(part).bounding_box() for part in ("#notice", "#charts"))
    assert notice["y"] > charts["y"] and notice["x"] + notice["width"] < charts["width"]
    page.clock.fast_forward(15_000)
    assert page.locator("#notice").is_hidden()
    expect(page.locator("#activity")).to_contain_text("only the leader takes changes")


def test_settings_that_have_changed_elsewhere_are_not_written_over(controller, page):
    page.goto(controller.url)
    press(page, "Settings…")
    press(page, "Preview")
    expect(page.locator("#outcome")).to_have_text("These are the present settings. Change one first.")
    controller.call("PATCH", "/v1/settings", {"strategy": "swap"})
    expect(page.locator("#outcome")).to_contain_text("The settings have changed since this was opened")
    press(page, "Start again")
    expect(page.get_by_label("Strategy")).to_have_value("swap")
    retype(page, "Anchors", "")
    press(page, "Preview")
    expect(page.locator("#outcome")).to_have_text(
        "The controller refused: give the number of anchors, or a latency target."
    )
    retype(page, "Anchors", "1")
    press(page, "Preview")
    expect(page.get_by_role("button", name="Apply")).to_be_enabled()
    old = page.request.get(
        f"{controller.url}/v1/settings"
    )  # The page goes on reading these, so only If-Match can tell.
    page.route("**/v1/settings", lambda to: to.fulfill(response=old) if to.request.method == "GET" else to.continue_())
    controller.call("PATCH", "/v1/settings", {"anchors": 3})
    with page.expect_response(lambda answer: answer.status == 412):
        press(page, "Apply")
    expect(page.locator("#confirm")).to_have_text("Start again")
    assert controller.get("/v1/settings")["anchors"] == 3


def test_a_preview_keeps_up_and_a_drain_while_paused_promises_nothing(controller, page):
    controller.call("PUT", "/v1/pause")
    page.goto(f"{controller.url}#anchor=s4")
    press(page, "Drain…")
    expect(page.locator("#outcome h3")).to_contain_text("An estimate")
    expect(page.locator("#anyway")).to_have_text("Without it, the plan would do none of this.")
    add(controller, {f"west{i}": "s1" for i in range(4)})
    expect(page.locator("#anyway")).to_have_text(
        "With or without it, the plan would open site s1, and close site s0, and move 4 more."
    )
    expect(page.locator("#outcome dd")).to_have_text(["site s3", "site s4", "4 of 8"])
    press(page, "Drain")
    expect(page.locator("#notice")).to_have_text("Site s4 is drained. Its UEs leave once relocations resume.")
    show(page, "ue=east0")
    expect(page.locator("#panel .reason")).to_have_text("Its site is drained, but relocations are paused.")
    press(page, "Pin…")
    expect(page.locator("#change option")).to_have_text(["core", "s0", "s1", "s2", "s3"])


def test_a_ue_is_pinned_before_it_attaches(controller, page):
    page.goto(f"{controller.url}#ue=later")
    press(page, "Pin…")
    page.select_option("#change select", "core")
    press(page, "Pin")
    expect(page.locator("#panel")).to_contain_text("When it attaches, it is pinned to the core.")
    show(page, "")
    expect(page.locator("#held p")).to_have_text(["later to the core, not attached"])


def test_a_choice_comes_into_view_and_back_keeps_ones_place(controller, page):
    add(controller, {f"car{i:02}": "s0" for i in range(45)}, first=100)
    page.goto(controller.url)
    before = painted(page, "s4")
    page.focus("#map")
    page.keyboard.type("++++")
    colour = page.locator(".row .key").nth(1).evaluate(COLOUR)
    until(lambda: not page.evaluate(FIND, colour)["count"])
    page.click(".row[href='#anchor=s4']")
    until(lambda: page.evaluate(FIND, colour)["count"] and page.evaluate(FIND, colour)["x"] < before["x"] - 200)
    page.keyboard.type("/car")
    expect(page.locator("#matches li").last).to_have_text("There are more matches: go on typing.")
    page.fill("#search input", "Station s0")
    expect(page.locator("#matches li")).to_have_text(["s0station"])
    page.keyboard.press("Enter")
    last, top = page.locator("td a", has_text="car44"), "document.querySelector('#panel').scrollTop"
    last.scroll_into_view_if_needed()
    place = page.evaluate(top)
    last.click()
    expect(page.locator("#panel h2")).to_contain_text("car44")
    page.evaluate("history.back()")
    expect(page.locator("#panel h2")).to_have_text("Station s0")
    assert page.evaluate(top) == place > 300


def test_an_expected_site_is_shown(controller, page):
    """Vehicles go to and fro until the controller has learned that they do."""
    page.goto(f"{controller.url}#ue=car0")
    cells = itertools.cycle(["s0", "s4"])

    def shown():
        add(controller, dict.fromkeys([f"car{i}" for i in range(30)], cell := next(cells)), first=100)
        pass_slots(controller, 4)
        return (expected := controller.get("/v1/assignments/car0")["expected"]) and (cell, expected)

    cell, expected = until(shown)
    assert {cell, expected} == {"s0", "s4"}
    assert scrape(controller)["anchor_ues_prepared"] >= 30
    controller.call("PATCH", "/v1/settings", {"slot_seconds": 3})  # The expectation then lasts while we look.
    expect(fact(page, "Expected next")).to_have_text(expected)
    assert until(lambda: page.evaluate(FIND, VIOLET)["count"]) > 100
