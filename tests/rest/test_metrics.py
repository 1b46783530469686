"""The metrics, and the alert rules and dashboard that read them, checked with Prometheus's own tool."""

import json
import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
import yaml

from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.wire import Message, decode
from tests.conftest import ROOT
from tests.controller.running import session, until
from tests.rest.talking import FLEET, scrape, settle

PROMETHEUS = ROOT / "docker/prometheus"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ROOT / "docker/grafana/dashboards/ryu-anchor.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]


@pytest.fixture
def promtool(need):
    need(shutil.which("promtool"), "needs promtool")

    def run(*words, **options):
        done = subprocess.run(["promtool", *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
        assert done.returncode == 0, done.stdout.decode()

    return run


def test_metrics_follow_a_relocation(two_sites):
    before = scrape(two_sites)
    assert (before["anchor_relocations_total placed"], before["anchor_latency max"]) == (8, 0)
    two_sites.call("PUT", "/v1/ues/west0", session(0, "s3"))
    settle(two_sites, {**FLEET, "west0": "s4"})
    until(lambda: scrape(two_sites)["anchor_plan_latency"] == 1)
    after = scrape(two_sites)
    expected = {
        "anchor_ues": 8,
        "anchor_relocations_total moved": 1,
        "anchor_relocations_total abandoned": 0,
        "anchor_latency mean": 1 / 8,
        "anchor_latency p50": 0,
        "anchor_latency p90": 1,
        "anchor_plan_objective": 1 / 4,
        "anchor_upf_ues s0": 3,
        "anchor_upf_ues s4": 5,
        "anchor_upf_up core": 1,
        "anchor_upfs ready": 2,
        "anchor_switches synced": 5,
        "anchor_http_requests_total PUT /v1/ues/{ue} 200": 1,
    }
    assert {name: after[name] for name in expected} == expected
    assert after["anchor_slot_stage_seconds_count plan"] > before["anchor_slot_stage_seconds_count plan"]


def test_the_smfs_wait_the_commits_and_the_queues_are_measured(two_sites):
    with socket.socket(type=socket.SOCK_DGRAM) as smf:
        smf.settimeout(5)
        smf.connect(("127.0.0.1", two_sites.pfcp_port))
        smf.send(Message(Msg.MODIFICATION, 7, 1, b"").encode())
        assert decode(smf.recv(1000))[0].sequence == 7
    found = scrape(two_sites)
    assert [found[f"anchor_pfcp_response_seconds_count {kind}"] for kind in ("modification", "deletion")] == [1, 0]
    assert found["anchor_pfcp_response_seconds_sum modification"] > 0 and found["anchor_commit_seconds_count"] > 0
    assert (found["anchor_upf_queued_requests core"], found["anchor_overloaded pfcp_rate"]) == (0, 0)


def test_promtool_accepts_the_metrics_and_the_configuration(steady, promtool):
    promtool("check", "metrics", input=steady.get("/metrics"))
    promtool("check", "config", "--syntax-only", PROMETHEUS / "prometheus.yml")  # The token's file is not here.
    promtool("check", "rules", PROMETHEUS / "alerts.yml")


def test_each_alert_fires_when_it_should_and_only_then(promtool):
    cases = Path(__file__).with_name("alert_cases.yml")
    promtool("test", "rules", cases)
    assert set(re.findall(r'alertname="(\w+)"', cases.read_text())) == {rule["alert"] for rule in RULES}


def test_every_dashboard_query_is_promql(promtool, tmp_path):
    rules = [{"record": f"q{i}", "expr": query.replace("$__rate_interval", "1m")} for i, query in enumerate(QUERIES)]
    (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")


def test_every_query_and_alert_names_series_that_exist(steady):
    series = [name.split() for name in scrape(steady)]
    series += [[name] for name in re.findall(r"# TYPE (\w+) gauge", steady.get("/metrics").decode())]  # Even if empty.
    for query in [*QUERIES, DASHBOARD["templating"]["list"][1]["query"], *(rule["expr"] for rule in RULES[1:])]:
        selectors = re.findall(r"\b((?:anchor|process)_\w+)(\{[^}]*\})?", query)
        assert selectors, query
        for name, labels in selectors:
            values = set(re.findall(r'"(\w+)"', labels))
            assert any(found[0] == name and values <= set(found) for found in series), query


def test_the_manual_lists_every_metric_and_alert(steady):
    manual = (ROOT / "docs/observability.md").read_text()
    served = set(re.findall(r"# TYPE (anchor_\w+)", steady.get("/metrics").decode()))
    assert set(re.findall(r"`(anchor_\w+)", manual)) == served
    assert set(re.findall(r"`(Anchor\w+)", manual)) == {rule["alert"] for rule in RULES}
