"""The static and command orchestrators, under a real controller."""

import contextlib
import json
import os
import shlex
import sys
from pathlib import Path

import pytest

from anchor_core.errors import InputError
from anchor_core.network.inventory import Plug, Upf
from anchor_core.network.numbering import lab_inventory
from ryu_apps.configuration.config import read_config
from ryu_apps.orchestrators import OrchestratorError, create_orchestrator
from ryu_apps.orchestrators.command import Command
from tests.controller.running import Running, session, until

ENDS = {"ues": [{"ue": "west", **session(0, "s0")}, {"ue": "east", **session(1, "s4")}]}


def commands(folder, start_of_s4):
    """Each call adds a line to the file `calls`."""
    script = folder / "upf.sh"
    script.write_text(f'echo "$@" >> {folder}/calls\nif [ "$1 $2" = "start s4" ]; then {start_of_s4}; fi\n')
    lines = {f"{action}_command": f"sh {script} {action} {{site}} {{address}}:{{port}}" for action in ("start", "stop")}
    return {"orchestrator": "command", "weights": "1,0,0", **lines}


def states(controller):
    return {anchor["site"]: anchor["state"] for anchor in controller.get("/v1/anchors")["anchors"]}


def test_static_avoids_a_site_whose_upf_is_not_there_and_tries_it_again_later(tmp_path):
    controller = Running(tmp_path, weights="1,0,0", start_timeout_seconds=2, avoid_seconds=4)
    inventory = json.loads((tmp_path / "inventory.json").read_text())
    inventory["upfs"][4]["pfcp"] = f"127.0.0.2:{controller.pfcp_port}"
    (tmp_path / "inventory.json").write_text(json.dumps(inventory))
    with controller:
        controller.call("POST", "/v1/ues", ENDS)
        until(lambda: controller.anchors_of_ues() == {"west": "s0", "east": "s3"})
        assert states(controller)["s4"] == "failed"
        until(lambda: states(controller).get("s4") == "starting")


def test_a_slow_start_delays_no_other_ue_and_ends_well(tmp_path):
    with Running(tmp_path, **commands(tmp_path, f"until [ -e {tmp_path}/go ]; do sleep 0.05; done")) as controller:
        try:
            controller.call("POST", "/v1/ues", ENDS)
            until(lambda: controller.anchors_of_ues()["west"] == "s0" and states(controller).get("s4") == "starting")
            # While it hangs, another UE hands over, a new anchor starts for it, and its old one stops.
            controller.call("PUT", "/v1/ues/west", session(0, "s1"))
            until(lambda: controller.anchors_of_ues()["west"] == "s1" and "s0" not in states(controller))
            assert states(controller)["s4"] == "starting"
            assert controller.anchors_of_ues()["east"] != "s4"
        finally:
            (tmp_path / "go").touch()
        until(lambda: controller.anchors_of_ues() == {"west": "s1", "east": "s4"})
        endpoint = "{}:{}".format(*controller.network.inventory.upfs[0].pfcp)
        calls = (tmp_path / "calls").read_text().splitlines()
        assert [call for call in calls if " s0 " in call][-2:] == [f"start s0 {endpoint}", f"stop s0 {endpoint}"]


@pytest.mark.parametrize(
    ("start", "logged"),
    [("echo $$ > pid; exec sleep 60", "within 2 s"), ("echo no such image >&2; exit 3", "status 3: no such image")],
)
def test_a_site_that_never_starts_is_stopped_and_avoided(tmp_path, start, logged):
    with Running(tmp_path, start_timeout_seconds=2, **commands(tmp_path, f"cd {tmp_path}; {start}")) as controller:
        controller.call("POST", "/v1/ues", ENDS)
        until(lambda: controller.anchors_of_ues() == {"west": "s0", "east": "s3"})
        until(lambda: "stop s4" in (tmp_path / "calls").read_text())
        slot = controller.get("/v1/status")["slot"]
        until(lambda: controller.get("/v1/status")["slot"] > slot + 2)
        assert states(controller)["s4"] == "failed"
        assert (tmp_path / "calls").read_text().count("start s4") == 1
        assert logged in controller.log.read_text()
        if "pid" in start:
            with pytest.raises(ProcessLookupError):
                os.kill(int((tmp_path / "pid").read_text()), 0)


def upf(site):
    plug = Plug("a", 1, "02:00:00:00:00:01")
    return Upf(site, plug, plug, ("127.0.0.1", 8805))


@pytest.mark.parametrize("site", ["two words", "$(echo a); b", 'it\'s "here"', "{port}", "Köln\\1"])
def test_a_value_is_one_argument_whatever_it_holds(tmp_path, site):
    code = "import json, sys; json.dump(sys.argv[2:], open(sys.argv[1], 'w'))"
    line = shlex.join([sys.executable, "-c", code, str(tmp_path / "got")]) + " {site} --mac={mac} '${HOME}' '&&'"
    Command(line, line, 30).start(upf(site))
    assert json.loads((tmp_path / "got").read_text()) == [site, "--mac=02:00:00:00:00:01", "${HOME}", "&&"]


def test_a_upf_left_in_the_background_does_not_hold_the_command_up(tmp_path):
    line = f"sh -c 'sleep 60 & echo $! > {tmp_path}/pid'"
    Command(line, "true", 30).start(upf("a"))
    pid = int((tmp_path / "pid").read_text())
    assert Path(f"/proc/{pid}/cmdline").read_bytes()  # The command has returned while the UPF still runs.
    os.kill(pid, 9)
    with pytest.raises(OrchestratorError, match="status 1"):
        Command("true", "false", 30).stop(upf("a"))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "needs start_command"),
        ("true 'open", "quotation"),
        ("true {sight}", "no placeholder {sight}"),
        ("no-such-program {site}", "not found"),
        ("true {site} && true", "no shell"),
        ("true {site} > log", "no shell"),
    ],
)
def test_a_bad_command_is_refused_at_the_start(line, said):
    with pytest.raises(InputError) as refusal:
        Command(line, "true", 1)
    assert said in str(refusal.value)


@pytest.mark.parametrize(
    ("line", "is_safe"),
    [
        ("env ssh {address} up {site}", False),
        ("sh -c 'up {site}'", False),
        ("sh -c 'up \"$0\"' {site}", True),
        ("sh up.sh --site={site}", True),
        ("env ssh {address} up", True),
    ],
)
def test_a_sites_name_that_a_shell_would_run_is_refused_at_the_start(line, is_safe):
    """Nothing is run."""
    config = read_config([], {"orchestrator": "command", "start_command": "true", "stop_command": line})
    inventory = lab_inventory(["a", "St John's; b"], [(0, 1, 1.0)], 0)
    with contextlib.nullcontext() if is_safe else pytest.raises(InputError, match=r"stop_command: a shell .*St John"):
        create_orchestrator(config, inventory)
