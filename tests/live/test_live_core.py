"""The controller, on its defaults, between a live Open5GS core and its UPFs. docs/live-core.md says how to run this."""

import functools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from anchor_lab.emulation.launch import UNSHARE, check_machine, environment
from anchor_lab.live import builds
from tests.live.network import ROOT
from tests.live.relocations import RATE, THRESHOLD
from tests.live.suites import SETTINGS

ROUNDS = int(os.environ.get("LIVE_ROUNDS", "1"))
UES, RELOCATIONS = 50, 1000

# These skip in CI too, unlike tests that use the `need` fixture: the builds are the user's own.
pytestmark = [
    pytest.mark.skipif(not builds.OPEN5GS, reason="needs OPEN5GS_BUILD: see docs/live-core.md"),
    pytest.mark.timeout(1200),
]
needs_ueransim = pytest.mark.skipif(not builds.UERANSIM, reason="needs UERANSIM_BUILD: see docs/live-core.md")


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    """scenario(name, *arguments): its report. It runs once for each `round`, and its logs and N4 capture are kept."""
    check_machine()
    assert builds.MONGOD, "needs mongod: put it on the PATH, or name it in LIVE_MONGOD"

    @functools.cache
    def run(*words, round=1):
        kept = tmp_path_factory.mktemp("-".join(map(str, words)) + "-")
        with tempfile.TemporaryDirectory() as folder:  # A short path, for Open vSwitch's sockets.
            command = [*UNSHARE, sys.executable, "-m", "tests.live", folder, *map(str, words)]
            try:
                done = subprocess.run(command, cwd=ROOT, env=environment(), capture_output=True, text=True)
            finally:
                for path in filter(Path.is_file, Path(folder).iterdir()):
                    shutil.copy(path, kept)
        assert done.returncode == 0, f"{done.stderr}\nThe logs are in {kept}"
        report = json.loads((kept / "report.json").read_text())
        print(f"{kept}: {report}")
        return report

    return run


@pytest.mark.parametrize("suite", SETTINGS)
@pytest.mark.parametrize("round", range(1, ROUNDS + 1))
def test_what_passes_with_open5gs_s_own_upf_passes_through_the_controller(scenario, suite, round):
    direct, through = scenario("directly", suite), scenario("through", suite, round=round)
    passing = [name for name, passed in direct["tests"].items() if passed]
    assert passing, "no test passes even without the controller: see the build's needs in docs/live-core.md"
    assert [name for name in passing if not through["tests"].get(name)] == []
    assert set(through["oddities"]) <= set(direct["oddities"])
    assert through["relocations"]["placed"] > 0


@pytest.fixture
def moved(scenario):
    return scenario("relocations", UES, RELOCATIONS)


@needs_ueransim
def test_relocations_lose_nothing(moved):
    assert moved["relocations"] >= RELOCATIONS
    assert moved["pings"]["lost"] == {}
    assert moved["transfer"]["intact"]
    for direction in ("uplink octets", "downlink octets"):
        assert moved[direction]["arrived"] == moved[direction]["sent"]
    assert moved["left behind"] == {}


@needs_ueransim
def test_idle_ues_are_paged_at_edge_anchors(moved):
    assert moved["paging"] == {"market": UES, "ring-road": UES}


@needs_ueransim
def test_the_smf_is_told_of_exactly_the_octets_that_each_ue_received(moved):
    assert moved["billed"] == moved["carried"]


@needs_ueransim
def test_a_ue_that_moves_in_every_slot_is_reported_at_its_volume_threshold(moved):
    """A copy tells what it has counted when it is deleted, so the report may be late by what one slot carries."""
    first, *later = moved["reports of the transfer"]
    assert later, "the SMF heard of the usage only at the session's end"
    assert THRESHOLD <= first <= THRESHOLD + RATE * moved["slot seconds"]


@needs_ueransim
@pytest.mark.parametrize("seconds", [1, 8, 20, 120])
def test_the_core_carries_on_after_an_outage(scenario, seconds):
    after = scenario("outage", seconds)
    assert after["pings"]["lost"] == {}
    assert after["first attach"]
    assert max(after["association requests"].values()) <= 3
    assert {after["wake"], after["page"]} <= {"recovered", "named as cut off"}
    assert after["left behind"] == {}


@needs_ueransim
def test_no_peer_notices_that_a_standby_takes_over(scenario):
    after = scenario("takeover", 20)
    assert after["first attach"]
    assert (after["moves finished"], after["paged"]) == (20, 21)
    assert after["pings"]["lost"] == after["association requests"] == after["left behind"] == {}
    assert after["billed"] == after["carried"]


@needs_ueransim
def test_ims_stays_on_the_core_while_internet_follows_through_a_restart_and_an_edge_failure(scenario):
    follows = {
        "attached": "ring-road",
        "in another cell": "market",
        "after a restart": "market",
        "back again": "ring-road",
        "after an edge failure": "market",
    }
    assert scenario("policies") == {step: {"internet": [site], "ims": ["core"]} for step, site in follows.items()}


@needs_ueransim
def test_at_the_prompt_a_ue_pings_and_changes_cell(anchorctl):
    inventory = ROOT / "examples/three-gnbs/inventory.yaml"
    typed = "ping 1\nmove 1 ring-road\nping 1\nping 1 10.45.0.1\nanchorctl status\n"
    said = anchorctl("emulate", "--core", "open5gs", "--inventory", inventory, "--ues", 1, input=typed).stdout
    assert said.index("cell market") < said.index("cell ring-road")
    assert said.count(" ms\n") >= 15 and "no answer" not in said


@needs_ueransim
def test_the_guides_lines_lead_to_a_first_move(scenario):
    seen = scenario("guide")
    assert (seen["anchor"], seen["pings"]) == ("ring-road", True)
    assert len(seen["lines"]) <= 15
    assert not re.search(r"(:[0-9a-f]{2}){5}|0x|\d=eth", " ".join(seen["lines"]))
