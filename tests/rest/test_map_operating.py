"""The live map while an operator acts, or something is wrong. The tests share one controller, on the row s0 to s4."""

import json
import re
import socket

import pytest
from playwright.sync_api import expect

from tests.controller.running import Running, line, session, until
from tests.rest.talking import FLEET, QUICK, add, pass_slots, settle
from tests.rest.test_map import FIND, painted

AMBER, WHITE = [251, 191, 36], [241, 245, 251]
SETTINGS = {"anchors": 2, "strategy": "overhead-aware", "weights": [1, 0, 0]}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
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


def fact(page, name):
    return page.locator(f"dt:text-is('{name}') + dd")


def show(page, fragment):
    page.evaluate("fragment => location.hash = fragment", fragment)


def hide(page, hidden):
    """Headless Chromium never hides a tab, so the page is told that it is hidden."""
    page.evaluate(
        """value => {
          Object.defineProperty(document, "hidden", { value, configurable: true });
          document.dispatchEvent(new Event("visibilitychange"));
        }""",
        hidden,
    )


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
    assert until(lambda: page.evaluate(FIND, AMBER)["count"]) > 100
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
    expect(page.locator("#outcome")).to_contain_text("refused: site: west0 is pinned to s1; unpin first.")
    press(page, "Cancel")
    show(page, "")
    page.click("#held a:text-is('west0')")
    press(page, "Unpin")
    add(controller, FLEET)
    settle(controller, FLEET)


def test_settings_are_previewed_refused_or_applied_and_reasons_follow(controller, page):
    page.goto(controller.url)
    press(page, "Settings…")
    page.get_by_label("Anchors", exact=True).fill("6")
    press(page, "Preview")
    expect(page.locator("#outcome")).to_contain_text("only 5 sites")
    page.get_by_label("Anchors", exact=True).fill("1")
    press(page, "Preview")
    expect(page.locator("#confirm")).to_have_text("Apply")
    page.get_by_label("Strategy").select_option("centralized")
    page.get_by_label("Relocation weight").fill("0.5")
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


def test_a_phone_pinches_scrolls_past_the_map_and_shows_the_legend(controller, browser):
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
        expect(page.locator(".legend")).to_be_visible()
        before, y = span(), painted(page, "s0")["y"]
        swipe((95, y, 40, 0), (295, y, -40, 0))
        until(lambda: abs(span() / before - 0.6) < 0.05)
        assert page.evaluate("[scrollY, document.documentElement.scrollWidth]") == [0, 390]
        swipe((195, y + 100, 0, -150))
        until(lambda: page.evaluate("scrollY") > 100)


def test_a_hidden_tab_catches_up_on_activity(controller, page):
    page.goto(controller.url)
    with page.expect_event("requestfailed", lambda request: request.url.endswith("/events")):  # It lets go.
        until(lambda: page.wait_for_timeout(50) or page.locator("#health").inner_text() == "Live")
        page.wait_for_timeout(300)
        hide(page, True)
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
        page.goto(controller.url)
        expect(page.locator("#health")).to_have_text("Live")
        expect(fact(page, "Role")).to_contain_text("leader")
        hide(page, True)
        page.wait_for_timeout(300)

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
        expect(page.locator("#panel")).to_contain_text("None since the controller started at")


def test_what_the_status_reports_of_smfs_and_sessions_is_shown(controller, page):
    """These troubles take an SMF, a bug or a later release, so they are written into the real status on its way."""

    def troubled(route):
        trouble = {
            "smfs": ["192.0.2.1", "192.0.2.2"],
            "smfs_silent": ["192.0.2.2"],
            "cut_off": [{"ue": "west0", "reason": "It woke.", "advice": "Release it."}],
            "sessions_set_aside": 1,
            "set_aside": [{"ue": "east0", "error": "KeyError: 7"}],
            "gadgets_overheated": ["g1", "g2"],
            "errors": {"gadget": "It is too hot."},
            "pfcp": {"sent_in_vain": 3, "lost": 0},
        }
        route.fulfill(json={**controller.get("/v1/status"), **trouble})

    page.route("**/v1/status", troubled)
    page.goto(controller.url)
    known = ["SMF 192.0.2.2 silent", "UE west0 cut off", "Session of east0 set aside"]
    badges = ["The gadget is failing", *known, "Gadgets overheated: g1, g2"]
    expect(page.locator("#health .badge")).to_have_text(badges)
    details = ["It is too hot.", "west0: It woke. Release it.", "east0: KeyError: 7", "g1", "g2"]
    expect(page.locator("#troubles p")).to_have_text(details)
    expect(page.locator("#mishaps dt", has_text="PFCP")).to_have_text(["PFCP: sent in vain"])
    expect(fact(page, "SMFs").locator("p")).to_have_text(["192.0.2.1 associated", "192.0.2.2 silent"])


def test_a_standby_names_its_leader_and_has_controls_only_while_it_leads(controller, page):
    """The roles are written into the real status on its way."""
    roles = {"a": "leader", "b": "standby"}

    def as_b(route):
        controllers = [{"name": name, "role": role, "url": f"http://{name}.invalid"} for name, role in roles.items()]
        route.fulfill(json={**controller.get("/v1/status"), "role": roles["b"], "controllers": controllers})

    page.route("**/v1/status", as_b)
    page.goto(controller.url)
    expect(page.locator("#health .badge")).to_have_text(["Standby"])
    expect(fact(page, "Controllers").locator("p")).to_have_text(["a leader", "b standby"])
    expect(page.get_by_role("button", name="Pause")).to_be_disabled()
    expect(page.locator("#panel .controls a")).to_have_attribute("href", "http://a.invalid/")
    del roles["a"]
    expect(page.locator("#health .badge")).to_have_text(["Standby, with no leader"])
    roles["b"] = "leader"
    expect(page.locator("#activity")).to_contain_text("This controller is now the leader")

    # It loses the lead between a reading and a click.
    for answer, words in (
        ({"status": 307, "headers": {"Location": f"{controller.url}/healthz"}}, "only the leader takes changes"),
        ({"status": 503, "json": {"detail": "there is no leader"}}, "refused: there is no leader."),
    ):
        page.route("**/v1/pause", lambda route, _, answer=answer: route.fulfill(**answer))
        press(page, "Pause")
        expect(page.locator("#notice")).to_contain_text(words)
