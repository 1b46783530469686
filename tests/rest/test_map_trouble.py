"""The live map with a real pair, a real SMF's sessions, and a network that is reloaded and breaks."""

import contextlib
import dataclasses
import signal
import socket
import socketserver
import sys
import threading
import time

import pytest
from playwright.sync_api import expect

from anchor_core.network.wiring import Wiring
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_lab.model.reloads import without
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.smf.requests import Requests
from anchor_lab.upf.sessions import Limits, SessionTable
from tests.controller.running import Running, line, until
from tests.controller.smf import ADDRESS, Smf
from tests.controller.test_standby import nodes, pair, role  # noqa: F401
from tests.rest.talking import FLEET, QUICK, add, scrape, settle
from tests.rest.test_map import COLOUR
from tests.rest.test_map_operating import fact, press, show
from tests.rest.test_reload import write

# The controller, with heartbeats to its SMFs that find a silent one in a second and not in half a minute.
IMPATIENT = (
    "import sys, anchor_core.control.n4.smfs as smfs; smfs.HEARTBEAT_SECONDS = 0.3\n"
    "from anchorctl.cli import main; main(sys.argv[1:])"
)


def badge(page, text):
    return page.locator("#health .badge", has_text=text)


def test_a_pair_tells_the_truth_through_a_silent_core_a_frozen_etcd_and_a_takeover(tmp_path, nodes, page):  # noqa: F811
    with pair(tmp_path, nodes, **QUICK, heartbeat_seconds=0.2, heartbeat_misses=300) as (first, second):
        first.network.connect("127.0.0.1", first.openflow_port)
        add(first, FLEET)
        settle(first, FLEET)
        until(lambda: second.get("/v1/anchors") == first.get("/v1/anchors"))
        assert (second.get("/v1/status")["core"], scrape(second)["anchor_upf_up core"]) == ("ready", 1)
        page.goto(second.url)
        expect(page.locator(".row")).to_have_text(["s04ready", "s44ready", "core0ready"])
        expect(fact(page, "Anchors")).to_have_text("2")
        expect(badge(page, "anchor")).to_have_count(0)
        expect(page.get_by_role("button", name="Pause")).to_be_disabled()
        expect(page.locator("#panel .controls a")).to_have_attribute("href", f"{first.url}/")
        colours = page.locator(".row .key").evaluate_all(f"keys => keys.map({COLOUR})")
        first.network.process.send_signal(signal.SIGSTOP)
        expect(badge(page, "Core")).to_have_text("Core anchor silent")
        first.network.process.send_signal(signal.SIGCONT)
        show(page, "ue=west0")
        expect(page.locator("#panel .reason")).to_contain_text("Only the leader knows why")

        page.goto(first.url)
        expect(page.locator("#health")).to_have_text("Live")
        assert page.locator(".row .key").evaluate_all(f"keys => keys.map({COLOUR})") == colours
        show(page, "station=s1")
        press(page, "Drain…")
        expect(page.get_by_role("button", name="Drain", exact=True)).to_be_enabled()
        nodes.processes[0].send_signal(signal.SIGSTOP)
        press(page, "Drain")
        expect(page.locator("#outcome")).to_contain_text("Not confirmed; it may still take effect.")
        nodes.processes[0].send_signal(signal.SIGCONT)
        until(lambda: second.call("GET", "/v1/anchors")[1].get("drained") == ["s1"])

        page.goto(second.url)
        expect(badge(page, "Standby")).to_have_text("Standby")
        first.kill()
        first.network.connect("127.0.0.1", second.openflow_port)
        expect(page.locator("#health .badge")).to_have_text(["No standby", "Site s1 drained"])
        expect(page.locator(".row")).to_have_text(["s04ready", "s44ready", "core0ready"])
        page.click(".row >> nth=0")
        page.click("td a >> text=west0")
        press(page, "Pin…")
        page.select_option("#change select", "s3")
        press(page, "Pin")
        show(page, "")
        expect(page.locator("#activity")).to_contain_text("This controller is now the leader")
        expect(page.locator("#activity li", has_text="Anchor").first).to_contain_text("Anchor s3 started")
        expect(page.locator("#activity li", has_text="Anchor")).to_have_count(1)


@contextlib.contextmanager
def refusing_upf(n3_address):
    """Gives the endpoint of a UPF that associates, and then refuses every session."""
    table = SessionTable("127.0.0.1", n3_address, time.time(), Limits(sessions=0))

    def handle(request, peer, _):
        for answer in table.handle(request[0], peer, time.monotonic()):
            request[1].sendto(*answer)

    with socketserver.UDPServer(("127.0.0.1", 0), handle) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_address
        server.shutdown()


@pytest.fixture(scope="module")
def with_smf(tmp_path_factory, browser):
    """One UE at s0 has the DNNs internet and ims, and another only internet. Each browser gets a new controller.

    The UPF at s1 never answers, and that at s4 refuses every session.
    """
    controller = Running(tmp_path_factory.mktemp("smf"), command=[sys.executable, "-c", IMPATIENT, "run"], **QUICK)
    inventory = controller.network.inventory
    with socket.socket(type=socket.SOCK_DGRAM) as mute, refusing_upf(inventory.n3_address) as refusing:
        mute.bind(("127.0.0.1", 0))
        changes = {"s1": {"pfcp": mute.getsockname()}, "s3": {"dnns": ("ims",)}, "s4": {"pfcp": refusing}}
        upfs = tuple(dataclasses.replace(upf, **changes.get(upf.site, {})) for upf in inventory.upfs)
        controller.inventory = dataclasses.replace(inventory, upfs=upfs)
        write(controller, line(), controller.inventory)
        with controller, Smf(controller) as controller.smf:
            for number, (imsi, dnn, sst) in enumerate((("01", "internet", 1), ("01", "ims", 2), ("02", "internet", 1))):
                controller.smf.ask(Msg.ESTABLISHMENT, 0, establishment(controller, number + 1, imsi, dnn, sst))
            yield controller


def establishment(controller, number, imsi, dnn, sst, gnb=None):
    wiring = Wiring(controller.network.inventory, controller.topology.ids)
    requests = Requests(SMF_HABITS["open5gs"], ADDRESS, wiring.n3)
    tunnel = number, gnb or wiring.gnb_address[0]
    rules = requests.establishment(number, bytes([10, 64, 0, number]), 0, requests.urr(0, []), tunnel)
    user = b"\x01\x08" + bytes.fromhex("000101000000") + bytes.fromhex(f"{imsi[0]}0f{imsi[1]}")
    names = [(Ie.APN_DNN, bytes([len(dnn)]) + dnn.encode()), (Ie.S_NSSAI, bytes([sst]) + b"\xff\xff\xff")]
    return [*rules, *names, (Ie.USER_ID, user)]


def test_policies_are_set_and_sessions_are_shown_and_filtered(with_smf, page):
    page.goto(with_smf.url)
    page.click("text=Add a policy")
    press(page, "Add…")
    page.get_by_label("DNN").fill("no such thing")
    page.get_by_label("core").check()
    press(page, "Save")
    expect(page.locator("#outcome")).to_contain_text("refused: policy 1, dnn: it is 'no such thing'")
    page.get_by_label("DNN").fill("IMS")
    press(page, "Save")
    expect(page.locator("#policies p")).to_have_text(["1. DNN ims → core"])
    assert with_smf.get("/v1/policies") == {"policies": [{"dnn": "ims", "anchors": ["core"]}]}

    show(page, "list=ues")
    expect(page.locator("td a")).to_have_count(2)
    for dnn, snssai, words in (("", "x", "A slice is an SST"), ("ims", "1", "0 UEs"), ("ims", "2", "1 UE with")):
        page.get_by_label("DNN").first.fill(dnn)
        page.get_by_label("Slice").first.fill(snssai)
        press(page, "Filter")
        expect(page.locator("#matching")).to_contain_text(words)
    page.click("td a")
    cards = page.locator("#sessions .card")
    expect(cards.locator("p:first-child")).to_have_text(["internet, slice 1 on s0", "ims, slice 2 on core"])
    expect(cards.last).to_contain_text("Policy 1 keeps it here.")
    show(page, "list=policies")
    press(page, "Edit…")
    page.get_by_label("core").uncheck()
    page.get_by_label("s3").check()
    press(page, "Save")
    expect(page.locator("#policies p")).to_have_text(["1. DNN ims → s3"])
    show(page, "anchor=s3")
    expect(fact(page, "Serves only")).to_have_text("ims")

    show(page, "list=policies")
    press(page, "Remove…")
    with_smf.call("PUT", "/v1/policies", {"policies": [{"dnn": "ims", "anchors": ["s1"]}]})
    expect(badge(page, "policy")).to_have_text("1 session outside policy")
    assert scrape(with_smf)["anchor_sessions_outside_policy"] == 1
    press(page, "Start again")
    expect(page.locator("#fields")).to_have_text("DNN ims → s1")
    press(page, "Remove")
    expect(page.locator("#policies p")).to_have_count(0)


def test_a_dnn_that_a_upf_lacks_is_shown_until_its_site_is_freed(with_smf, page):
    page.goto(with_smf.url)
    gnb = Wiring(with_smf.inventory, with_smf.topology.ids).gnb_address[4]
    for number in range(4, 8):
        with_smf.smf.ask(Msg.ESTABLISHMENT, 0, establishment(with_smf, number, f"0{number}", "factory", 1, gnb))
    expect(badge(page, "DNN")).to_have_text("UPF at s4 refusing a DNN")
    assert {one["site"]: one["dnns_refused"] for one in with_smf.get("/v1/anchors")["anchors"]}["s4"] == ["factory"]
    with_smf.call("PATCH", "/v1/settings", {"strategy": "centralized"})
    expect(page.locator(".row")).to_have_count(1)  # The finding outlasts the anchor.
    expect(page.locator("#troubles")).to_contain_text("s4: Its UPF lacks the DNN factory.")
    show(page, "anchor=s4")
    expect(fact(page, "DNNs refused")).to_have_text("factory")
    press(page, "Free…")
    press(page, "Free")
    expect(badge(page, "DNN")).to_have_count(0)
    expect(fact(page, "DNNs refused")).to_have_count(0)
    with_smf.call("PATCH", "/v1/settings", {"strategy": "steady"})


def test_a_silent_smf_an_unlisted_gnb_a_failed_link_and_a_cut_off_ue_have_badges(with_smf, page):
    page.goto(with_smf.url)
    with pytest.raises(AssertionError):  # It is refused.
        with_smf.smf.ask(Msg.ESTABLISHMENT, 0, establishment(with_smf, 9, "09", "ims", 1, bytes([192, 0, 2, 7])))
    expect(badge(page, "gNB")).to_have_text("gNB 192.0.2.7 not in the inventory")
    assert scrape(with_smf)["anchor_gnbs_unlisted"] == 1
    expect(badge(page, "SMF")).to_have_text(f"SMF {ADDRESS} silent")

    # The last link is given a port that its switch lacks, and the gNB at s0 another address.
    inventory = with_smf.inventory
    links = (*inventory.links[:-1], dataclasses.replace(inventory.links[-1], b_port=77))
    gnbs = (dataclasses.replace(inventory.gnbs[0], address="192.0.2.8"), *inventory.gnbs[1:])
    with_smf.kill()
    write(with_smf, line(), dataclasses.replace(inventory, links=links, gnbs=gnbs))
    with_smf.start()
    expect(badge(page, "Link")).to_have_text("Link s3 – s4 down")
    expect(badge(page, "cut off")).to_contain_text("UEs imsi-")
    expect(page.locator("#troubles")).to_contain_text("a gNB address that is no longer in the inventory")


def test_a_reload_shows_what_it_waits_for_and_redraws_the_map(fresh, page):
    page.goto(fresh.url)
    expect(page.locator("#health")).to_have_text("Live")
    write(fresh, line().restricted(sites=["s1", "s2", "s3", "s4"]), without(fresh.network.inventory, sites=["s0"]))
    fresh.network.process.send_signal(signal.SIGSTOP)  # So the anchor at s0 cannot be emptied.
    assert fresh.call("POST", "/v1/reload")[0] == 200
    expect(badge(page, "Reload")).to_have_text("Reload under way")
    fresh.network.process.send_signal(signal.SIGCONT)
    expect(page.locator("#health")).to_have_text("Live")
    expect(page.locator("#activity")).to_contain_text("A reload has changed the network")
    show(page, "station=s0")
    expect(fact(page, "Anchor")).to_have_text("it is not a site")
