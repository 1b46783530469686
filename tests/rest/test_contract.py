"""The OpenAPI contract is what the controller does."""

import dataclasses
import json
import subprocess
import sys

import jsonschema_rs
import pytest

from anchor_core.mobility.predictors import PREDICTORS
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.strategies import STRATEGIES
from ryu_apps.rest.routes import ROUTES
from tests.conftest import ROOT

CONTRACT = json.loads((ROOT / "ryu_apps/rest/openapi.json").read_text())
OPERATIONS = {
    (method.upper(), path): operation for path, item in CONTRACT["paths"].items() for method, operation in item.items()
}
JSON_READS = [
    path for method, path in OPERATIONS if method == "GET" and path.startswith("/v1") and path != "/v1/events"
]

# Real names now and then, or nearly every request would stop at a 404 or 409.
SCHEMATHESIS_TOML = """
[dictionaries]
ues = {values = ["west0", "west1", "east0", "new"]}
stations = {values = ["s0", "s1", "s2", "s3", "s4", "core"]}
[parameters]
"path.ue" = {dictionary = "ues", probability = 0.6}
"path.site" = {dictionary = "stations", probability = 0.6}
"query.anchor" = {dictionary = "stations", probability = 0.6}
"query.cell" = {dictionary = "stations", probability = 0.6}
"body.cell" = {dictionary = "stations", probability = 0.6}
"body.site" = {dictionary = "stations", probability = 0.6}
"body.ues[*].cell" = {dictionary = "stations", probability = 0.9}
"body.positions[*].ue" = {dictionary = "ues", probability = 0.6}
"""


def closed(schema):
    """The same, but refusing keys that it does not name."""
    if isinstance(schema, list):
        return [closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    return {
        **({"additionalProperties": False} if "properties" in schema else {}),
        **{k: closed(v) for k, v in schema.items()},
    }


def test_the_contract_has_exactly_the_routes_and_knows_which_are_public():
    documented = {key: operation.get("security") == [] for key, operation in OPERATIONS.items()}
    assert documented == {(route.method, route.path): route.public for route in ROUTES}


def test_the_manual_has_every_route():
    manual = (ROOT / "docs/rest.md").read_text()
    assert [route.path for route in ROUTES if f" {route.path}`" not in manual] == []


def test_the_contract_has_exactly_the_settings():
    change = CONTRACT["components"]["schemas"]["SettingsChange"]["properties"]
    assert set(change) == {field.name for field in dataclasses.fields(PlanSettings)}
    assert (set(change["strategy"]["enum"]), set(change["predictor"]["enum"])) == (set(STRATEGIES), set(PREDICTORS))


@pytest.mark.parametrize("path", JSON_READS)
def test_an_answer_has_the_contracts_keys_and_no_others(steady, path):
    schema = OPERATIONS["GET", path]["responses"]["200"]["content"]["application/json"]["schema"]
    whole = closed({**schema, "components": CONTRACT["components"]})
    jsonschema_rs.validate(whole, steady.get(path.format(ue="west0")))


def test_schemathesis_finds_no_server_error_and_no_breach(fresh, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(SCHEMATHESIS_TOML)
    endless = "--exclude-path=/v1/events"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{fresh.url}/openapi.json", "--checks=all", endless]
    options = ["--seed=1", "--max-examples=10", "--phases=examples,coverage,fuzzing", "--generation-database=none"]
    done = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"Tested: {len(ROUTES) - 2}" in done.stdout  # It also leaves out the contract itself.
    assert fresh.get("/healthz") and "Traceback" not in fresh.log.read_text()
