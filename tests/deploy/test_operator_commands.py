import json
import re
import shlex

import pytest

from anchorctl import cli
from anchorctl.commands import assignments
from tests.controller.running import Running, free_port, session, until

NAMES = ["007", "a/b c?", "köln", *(f"ue{number}" for number in range(4))]


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    """Three UEs at the west end, and four at the east."""
    with Running(tmp_path_factory.mktemp("controller"), weights="1,0,0") as running:
        ues = [{"ue": name, **session(i, "s0" if i < 3 else "s4")} for i, name in enumerate(NAMES)]
        running.call("POST", "/v1/ues", {"ues": ues})
        until(lambda: running.anchors_of_ues() == {ue["ue"]: ue["cell"] for ue in ues})
        until(lambda: running.get("/v1/status")["settled"] and len(running.get("/v1/anchors")["anchors"]) == 2)
        yield running


def rows(text):
    return [re.split(r" {2,}", line) for line in text.splitlines()]


def test_status_is_a_table_or_the_apis_object(controller, anchorctl):
    shown = dict(rows(anchorctl("status", "--url", controller.url).stdout))
    assert shown["controller"] == shown["core UPF"] == "ready"
    assert shown["UEs"] == "7 with 7 sessions, 0 moving"
    assert shown["switches"] == "5 of 5 connected, 5 in sync"
    assert shown["last slot"].startswith("2 anchors, p90 latency 0, 0 relocations")
    assert anchorctl("status", "--url", controller.url, "--json")["ues"] == 7


def test_anchors_lists_the_edge_and_then_the_core(controller, anchorctl):
    assert [row[:4] for row in rows(anchorctl("anchors", "--url", controller.url).stdout)] == [
        ["SITE", "STATE", "UES", "SESSIONS"],
        ["s0", "ready", "3", "3"],
        ["s4", "ready", "4", "4"],
        ["core", "ready", "0", "7"],
    ]


def test_assignments_are_gathered_over_pages_and_filtered(controller, monkeypatch, capsys):
    def listed(*words):
        assert cli.main(["assignments", "--url", controller.url, *words]) == 0
        return [row[0] for row in rows(capsys.readouterr().out)[1:]]

    monkeypatch.setattr(assignments, "_PAGE", 2)
    assert listed() == NAMES
    assert listed("--limit", "3") == [*NAMES[:3], "3 of 7 UEs"]
    assert listed("--anchor", "s0") == NAMES[:3]
    assert listed("--cell", "s4", "--limit", "4") == NAMES[3:]
    assert listed("--anchor", "core") == []


@pytest.mark.parametrize("name", NAMES[:3])
def test_one_ue_is_shown_with_its_reason(controller, anchorctl, name):
    shown = dict(rows(anchorctl("assignments", name, "--url", controller.url).stdout))
    assert (shown["ue"], shown["anchor"], shown["path"]) == (name, "s0", "s0")
    assert "No open anchor is nearer" in shown["reason"]


def test_mistakes_are_named(controller, anchorctl):
    assert "no UE 'nobody'" in anchorctl("assignments", "nobody", "--url", controller.url, status=2).stderr
    assert "'s9'" in anchorctl("assignments", "--cell", "s9", "--url", controller.url, status=2).stderr
    assert "--limit" in anchorctl("assignments", "--limit", "0", "--url", controller.url, status=2).stderr
    assert "no controller answers" in anchorctl("status", "--url", f"127.0.0.1:{free_port()}", status=2).stderr


@pytest.mark.parametrize("command", [None, *cli.COMMANDS])
def test_every_help_ends_in_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit) as ended:
        cli.main([command, "--help"] if command else ["--help"])
    assert ended.value.code == 0
    examples = capsys.readouterr().out.partition("\nexample:\n")[2].replace("\\\n", "").splitlines()
    examples = [words for words in map(shlex.split, examples) if "anchorctl" in words]
    assert examples
    for words in examples:
        words = words[words.index("anchorctl") + 1 :]
        assert cli.parse(words).command == (command or "demo")


@pytest.mark.parametrize("line", ["add --dnn ims a core", "add a core --dnn ims", "--dnn ims add a core"])
def test_a_policys_sites_may_stand_before_or_after_its_options(line):
    args = cli.parse(["policies", *line.split()])
    assert (args.action, args.dnn, args.anchors) == ("add", "ims", ["a", "core"])


def test_policies_are_added_and_removed_with_the_url_before_or_after_the_action(controller, capsys):
    def policies(line):
        assert cli.main(["policies", *line.format(url=controller.url).split()]) == 0
        return capsys.readouterr().out

    policies("--url {url} add --dnn ims core")
    assert rows(policies("add s0 s4 --ue nobody --first --url {url}"))[1:] == [
        ["1", "*", "*", "nobody", "s0 s4"],
        ["2", "ims", "*", "*", "core"],
    ]
    left = json.loads(policies("--json remove 1 --url {url}"))
    assert left == {"policies": [{"dnn": "ims", "anchors": ["core"]}]}
    assert json.loads(policies("clear --url {url} --json")) == {"policies": []}
