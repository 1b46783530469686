"""What `emulate` says when it cannot run."""

import os
import re
import resource

import pytest

from anchor_core.errors import InputError
from anchor_lab.emulation import launch

CITY = ("--stations", 8, "--ues", 30, "--anchors", 2)


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        (("--fault", "meteor"), "link-down"),
        (("--fault", "upf-death:0"), "NAME:TIMES"),
        (("--predictor", "oracle"), "velocity"),
        (("--open5gs", "/nowhere/upfd"), "not an executable"),
        (("--plot", "rtt.png"), "--link-delay"),
        (("--plot", "rtt.doc", "--link-delay", 1), ".png"),
        (("--capture", "/nowhere/all.pcapng"), "folder that exists"),
        (("--logs", os.path.dirname(__file__)), "new or empty"),
        (("--inventory", "site.yaml"), "--topology"),
        (("--anchors", 9), "only 8 sites"),
        (("--set", "drain=1"), "drain_seconds"),
        (("--set", "pfcp_rate=fast"), "pfcp_rate is 'fast'"),
        (("--smf", "oai", "--sessions", "rest"), "leave out --sessions"),
        (("--upf", "oai", "--open5gs", "true"), "leave out --upf"),
        (("--slots", 0), "whole number"),
    ],
)
def test_a_bad_option_is_refused_with_its_cure(anchorctl, words, cure):
    assert cure in anchorctl("emulate", *CITY, *words, status=2).stderr


def test_faults_need_room_in_the_run(lab, anchorctl):
    assert "--slots 6" in anchorctl("emulate", *CITY, "--fault", "upf-death:2", "--slots", 5, status=2).stderr


def test_a_low_limit_on_open_files_is_refused_with_one_that_is_enough(lab, anchorctl, tmp_path):
    def emulate(limit, status):
        options = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))}
        quick = ("--slots", 1, "--slot-seconds", 1, "--predictor", "last")
        return anchorctl(
            "emulate", *CITY, *quick, status=status, env={**os.environ, "TMPDIR": str(tmp_path)}, **options
        )

    _which_city, message = emulate(64, status=2).stderr.splitlines()
    assert not list(tmp_path.iterdir())
    emulate(int(re.search(r"ulimit -n (\d+)", message)[1]), status=0)


def test_without_root_it_says_what_to_do(lab, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(InputError, match=r"sudo .* emulate.*anchorctl demo"):
        launch.check_machine()


def test_without_a_program_it_names_the_package(monkeypatch, tmp_path):
    monkeypatch.setattr(launch, "environment", lambda: {"PATH": str(tmp_path)})
    with pytest.raises(InputError, match=r"ovs-vswitchd.*apt install .*mininet.*openvswitch-switch"):
        launch.check_machine()


def test_a_upf_that_will_not_start_is_quoted(lab, anchorctl, tmp_path):
    upf = tmp_path / "open5gs-upfd"
    upf.write_text("#!/bin/sh\necho libogscore.so.2 not found\n")
    upf.chmod(0o755)
    assert "libogscore.so.2 not found" in anchorctl("emulate", *CITY, "--open5gs", upf, status=2).stderr


def test_a_live_core_says_what_to_install(anchorctl, monkeypatch):
    monkeypatch.delenv("OPEN5GS_BUILD", raising=False)
    assert "set OPEN5GS_BUILD" in anchorctl("emulate", "--core", "open5gs", status=2).stderr
